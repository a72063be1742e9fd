"""Maps as programs really write them: with holes, other columns and other units."""

import json

import numpy as np
import pytest
from PIL import Image

from indexsvc.errors import FormatError
from indexsvc_client import MapGrid, open_scan, read_map
from indexsvc_client.io.vendor_maps.matching import matching_points
from tests.helpers import run
from tests.vendor_files import ang_text, ctf_text, hdf5_map, up_bytes, write_hdf5

SHAPE = (6, 8)
EULER = np.random.default_rng(0).uniform(0.1, 3, (48, 3))
PATTERNS = np.random.default_rng(1).integers(1, 255, (48, 6, 8), dtype=np.uint8)
ROW, COL = np.divmod(np.arange(48), 8)
HOLES = {
    "inside": [5, 17, 18, 30],
    "corners": [0, 7, 40, 47],
    "first row": range(8),
    "first and last column": [*range(0, 48, 8), *range(7, 48, 8)],
    "last row and more": [*range(10, 16), *range(40, 48)],
    "chessboard": np.flatnonzero((ROW + COL) % 2),
    "every other column": np.flatnonzero(COL % 2),
}


def map_text(suffix, kept=slice(None), grid=None):
    grid = grid or MapGrid.full(SHAPE, (0.5, 0.5))
    x, y = (values[kept] for values in grid.coordinates())
    euler = EULER[: len(grid)][kept]
    x_step, y_step = grid.step_um
    if suffix == "ctf":
        return ctf_text(x, y, euler, SHAPE).replace("JobMode", f"XStep\t{x_step}\nYStep\t{y_step}\nJobMode")
    more = f"# XSTEP: {x_step}\n# YSTEP: {y_step}\n# NCOLS_ODD: 8\n# NCOLS_EVEN: {8 - grid.hexagonal}\n# NROWS: 6\n"
    return ang_text(x, y, euler, hexagonal=grid.hexagonal, more=more)


def written(folder, text, name="map"):
    (folder / name).write_text(text, encoding="utf-8")
    return read_map(folder / name)


def assert_reference_at_each_point(scan, kept):
    theirs = scan.metadata.reference
    partner = matching_points(scan.grid, theirs)
    assert np.flatnonzero(partner >= 0).tolist() == list(kept)
    np.testing.assert_allclose(theirs.euler_rad[partner[kept]], EULER[kept], atol=1e-5)


@pytest.mark.parametrize("suffix", ["ang", "ctf"])
@pytest.mark.parametrize("holes", HOLES)
def test_holes_anywhere_keep_every_point_in_its_place(tmp_path, suffix, holes):
    kept = np.setdiff1d(np.arange(48), HOLES[holes])
    found = written(tmp_path, map_text(suffix, kept), f"s.{suffix}")
    assert (found.grid.row.tolist(), found.grid.col.tolist()) == (ROW[kept].tolist(), COL[kept].tolist())
    assert (found.map_shape, found.grid.hexagonal, found.warnings) == (SHAPE, False, ())
    summary = json.loads(run("info", tmp_path / f"s.{suffix}", "--json").stdout)
    assert (summary["points"], summary["map_shape"]) == (len(kept), [6, 8])

    np.save(tmp_path / "s.npy", PATTERNS)
    (tmp_path / "s.up1").write_bytes(up_bytes(PATTERNS))
    (tmp_path / "s.up2").write_bytes(up_bytes(PATTERNS.astype("<u2"), SHAPE))
    for name in ("s.npy", "s.up1", "s.up2"):
        with open_scan(tmp_path / name) as scan:
            assert (scan.grid.shape, len(scan)) == (SHAPE, 48)
            assert_reference_at_each_point(scan, kept)


@pytest.mark.parametrize("suffix", ["ang", "ctf"])
def test_holes_in_a_hexagonal_map(tmp_path, suffix):
    grid = MapGrid.staggered(SHAPE).with_step(0.5)
    kept = np.setdiff1d(np.arange(45), [0, 9, 20, 44])
    written(tmp_path, map_text(suffix, kept, grid), f"s.{suffix}")
    np.save(tmp_path / "s.npy", PATTERNS[:45])
    with open_scan(tmp_path / "s.npy") as scan:
        assert scan.grid.hexagonal
        assert_reference_at_each_point(scan, kept)


@pytest.mark.parametrize("suffix", ["ang", "ctf"])
def test_a_map_that_is_cut_short_is_reported_with_or_without_holes(tmp_path, suffix):
    with pytest.raises(FormatError, match="truncated: it has 43 points, and its header promises 48"):
        written(tmp_path, map_text(suffix, slice(43)))
    (warning,) = written(tmp_path, map_text(suffix, np.setdiff1d(np.arange(29), [3, 12]))).warnings
    assert "may be truncated: the last 19 points" in warning


@pytest.mark.parametrize("suffix", ["ang", "ctf"])
def test_a_crop_with_the_whole_maps_header_suits_the_whole_scan_and_the_cropped_one(tmp_path, suffix):
    kept = np.flatnonzero((ROW >= 1) & (ROW < 3) & (COL >= 2) & (COL < 6))
    assert written(tmp_path, map_text(suffix, kept), f"s.{suffix}").warnings == ()
    for patterns in (PATTERNS[kept], PATTERNS[kept].reshape(2, 4, 6, 8)):
        np.save(tmp_path / "s.npy", patterns)
        with open_scan(tmp_path / "s.npy") as scan:
            theirs = scan.metadata.reference
            assert scan.grid.shape == (2, 4)
            np.testing.assert_allclose(theirs.euler_rad[matching_points(scan.grid, theirs)], EULER[kept], atol=1e-5)


def with_columns(text, order):
    lines = (line if line[0] == "#" else " ".join(line.split()[n] for n in order) for line in text.splitlines())
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("count", [5, 6, 7, 8, 9])
def test_an_ang_with_fewer_columns(tmp_path, count):
    found = written(tmp_path, with_columns(map_text("ang"), range(count)))
    assert (found.phase == 1).all() and (found.confidence is None) == (count < 7) and not found.warnings
    np.testing.assert_allclose(found.euler_rad, EULER, atol=1e-5)


@pytest.mark.parametrize(
    ("order", "titles"),
    [
        ([0, 1, 2, 3, 4, 5, 6, 9, 7], ""),
        ([0, 1, 2, 3, 4, 5, 6, 9, 7, 8], ""),
        ([0, 1, 2, 3, 4, 8, 5, 9, 6, 7], "# COLUMN_HEADERS: phi1, PHI, phi2, x, y, SEM, IQ, Fit, CI, Phase index\n"),
        ([3, 4, 0, 1, 2, 7], "# Column names: x, y, phi1, Phi, phi2, phase_id\n"),
    ],
)
def test_an_ang_with_reordered_columns(tmp_path, order, titles):
    phase = 1 + np.arange(48) % 2
    header = "# Phase 2\n# MaterialName Iron\n# Phase 1\n# MaterialName Nickel\n"
    rows = (
        f"{a} {b} {c} {x} {y} 50 0.9 {p} 1 0.5\n" for (a, b, c), x, y, p in zip(EULER, COL, ROW, phase, strict=True)
    )
    found = written(tmp_path, titles + with_columns(header + "".join(rows), order))
    assert (found.phase.tolist(), found.grid.shape, found.warnings) == (phase.tolist(), SHAPE, ())
    np.testing.assert_allclose(found.euler_rad, EULER)
    lacking = written(tmp_path, with_columns(header + "1 2 3 0 0 50 0.9\n", range(7)))
    assert "no column of phases" in lacking.warnings[0]


@pytest.mark.parametrize(
    ("row", "is_read"),
    [
        ("8 0 10 20 30 0.4 120", True),
        ("8 0 10 20 30", True),
        ("8 0 10 20 30 0.4 1 2 3", True),
        ("0 1.5 2 3 0.4 1 2", False),
    ],
)
def test_a_ctf_with_more_or_fewer_columns_than_titles(tmp_path, row, is_read):
    text = f"Channel Text File\nPhase X Y Bands Error Euler1 Euler2 Euler3 MAD BC BS\n1 0 0 {row}\n1 1 0 {row}\n"
    if is_read:
        np.testing.assert_allclose(np.degrees(written(tmp_path, text).euler_rad), [[10, 20, 30]] * 2)
    else:
        with pytest.raises(FormatError, match="11 column titles, but 10 columns"):
            written(tmp_path, text)


def test_a_ctf_in_radians(tmp_path):
    found = written(tmp_path, ctf_text(COL, ROW, np.radians(EULER), SHAPE))
    np.testing.assert_allclose(found.euler_rad, EULER, atol=1e-4)
    assert ["taken as radians" in text for text in found.warnings] == [True]
    typed = written(tmp_path, ctf_text(COL, ROW, np.radians([[0, 0, 5]] * 48), SHAPE))
    assert typed.warnings == () and np.degrees(typed.euler_rad[0, 2]) == pytest.approx(5)


@pytest.mark.parametrize(("vendor", "wrong"), [("bruker", np.radians), ("oxford", np.degrees), ("edax", np.degrees)])
def test_an_hdf5_map_in_the_other_unit(tmp_path, vendor, wrong):
    found = read_map(write_hdf5(tmp_path / "m.h5", hdf5_map(vendor, wrong(EULER), SHAPE, (8, 8), (0.5, 0.3, 0.6))))
    np.testing.assert_allclose(found.euler_rad, EULER)
    assert (found.phase >= 0).all() and ["should be in" in text for text in found.warnings] == [True]


def test_a_ctf_of_picked_points_is_a_list(tmp_path):
    x, y = np.random.default_rng(2).uniform(0, 90, (2, 5))
    text = ctf_text(x, y, EULER[:5], (0, 0)).replace("Grid\nXCells\t0\nYCells\t0", "Interactive\nNoMeas\t5")
    assert written(tmp_path, text, "s.ctf").grid.shape == (1, 5)
    np.save(tmp_path / "s.npy", PATTERNS[:5])
    with open_scan(tmp_path / "s.npy") as scan:
        assert not scan.mapped
        assert_reference_at_each_point(scan, np.arange(5))
    with pytest.raises(FormatError, match="truncated"):
        written(tmp_path, text.replace("NoMeas\t5", "NoMeas\t6"))


def test_coordinates_that_count_down_do_not_mirror_the_map(tmp_path):
    found = written(tmp_path, ctf_text(-0.5 * COL, 0.5 * ROW, EULER, SHAPE))
    assert (found.grid.col.tolist(), found.grid.row.tolist()) == (COL.tolist(), ROW.tolist())


def test_astars_positions_are_in_nanometres(tmp_path):
    found = written(tmp_path, ang_text(20 * COL, 20 * ROW, EULER, more="# File created from ACOM RES results\n"))
    assert found.grid.step_um == pytest.approx((0.02, 0.02))


@pytest.mark.parametrize(
    ("names", "indexed", "unindexed"),
    [
        (1, {"Phase": 1}, {"Phase": 0, "CI": 0, "Fit": 180, "Phi1": 0, "Phi": 0, "Phi2": 0}),  # PyEBSDIndex
        (2, {"Phase": 1}, {"Phase": 0, "CI": 0, "Phi1": 0, "Phi": 0, "Phi2": 0}),
        (1, {"Phase": 0}, {"CI": 0, "Fit": 180}),
        (1, {"Phase": 0}, {"CI": -1}),
        (1, {"Phase": 0}, {"Phase": 255}),
        (2, {"Phase": 2}, {"Phi1": 4 * np.pi}),
    ],
)
def test_every_mark_of_an_unindexed_point_in_an_oh5(tmp_path, names, indexed, unindexed):
    datasets = hdf5_map("edax", EULER.copy(), SHAPE, (8, 8), (0.5, 0.3, 0.6)) | {"1/EBSD/Data/Fit": np.full(48, 0.5)}
    datasets |= {"1/EBSD/Header/Phase/2/MaterialName": "Iron"} if names == 2 else {}
    datasets["1/EBSD/Data/Phase"][:] = indexed["Phase"]
    for name, value in unindexed.items():
        datasets[f"1/EBSD/Data/{name}"][3::12] = value
    summary = json.loads(run("info", write_hdf5(tmp_path / "m.oh5", datasets), "--json").stdout)
    assert summary["phases"] == [{"name": "Iron" if indexed["Phase"] == 2 else "Nickel", "points": 44}]
    assert summary["warnings"] == []


def image_folder(folder):
    folder.mkdir()
    for number, pattern in enumerate(PATTERNS):
        Image.fromarray(pattern).save(folder / f"p_{number}.png")
    return folder


@pytest.mark.parametrize("name", ["Map 1.ctf", "steel.ang", "Map 1_Images/steel.ctf"])
def test_a_folder_takes_its_map_under_another_name(tmp_path, name):
    folder = image_folder(tmp_path / "Map 1_Images")
    written(tmp_path, map_text(name[-3:]), name)
    written(tmp_path, ctf_text(COL[:16], ROW[:16], EULER[:16], (2, 8)), "smaller.ctf")
    with open_scan(folder) as scan:
        assert (scan.grid.shape, scan.grid.step_um) == (SHAPE, (0.5, 0.5))
        assert_reference_at_each_point(scan, np.arange(48))


def test_a_folder_takes_no_map_that_may_be_anothers(tmp_path):
    folder = image_folder(tmp_path / "Map 12_Images")
    for name in ("Map 1.ctf", "Map 2.ctf"):
        written(tmp_path, map_text("ctf"), name)
    with open_scan(folder) as scan:
        assert scan.metadata.reference is None and "Any of Map 1.ctf, Map 2.ctf" in scan.metadata.notes[0]
    for name in ("Map 1.ebsp", "Map 2.up1"):
        (tmp_path / name).touch()
    with open_scan(folder) as scan:
        assert scan.metadata.reference is None and not scan.metadata.notes
