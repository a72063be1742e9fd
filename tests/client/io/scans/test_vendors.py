"""Scans in the vendors' formats and TIFF stacks, checked against kikuchipy and files written to the layouts."""

import os
import shutil

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

from indexsvc.errors import FormatError
from indexsvc_client import ScanOptions, open_scan
from tests.oracles import KIKUCHIPY_DATA, NICKEL_MASTER
from tests.vendor_files import ang_text, ebsp_bytes, hdf5_map, under, up_bytes, write_hdf5

RNG = np.random.default_rng(0)
PATTERNS = RNG.integers(1, 255, (12, 40, 44), dtype=np.uint8)
EULER = RNG.uniform(0, 3, (12, 3))
ROW, COL = np.divmod(np.arange(12), 4)


def by_position(path, options=None):
    """A scan's patterns by their (row, column)."""
    with open_scan(path, options) as scan:
        places = zip(scan.grid.row.tolist(), scan.grid.col.tolist(), strict=True)
        return dict(zip(places, (scan.read(n, 1)[0] for n in range(len(scan))), strict=True))


def assert_points(path, points=range(12), patterns=PATTERNS, options=None):
    """Check that a scan holds exactly these points of a 3×4 map, each with its own pattern."""
    found = by_position(path, options)
    assert set(found) == {divmod(point, 4) for point in points}
    for point in points:
        np.testing.assert_array_equal(found[divmod(point, 4)], patterns[point])


@pytest.mark.parametrize(
    "name",
    [
        "edax_binary/edax_binary.up1",
        "oxford_binary/patterns.ebsp",
        "nordif/Pattern.dat",
        "edax_h5ebsd/patterns.h5",
        "emsoft_ebsd/simulated_ebsd.h5",
    ],
)
def test_real_files_read_as_in_kikuchipy(name):
    import kikuchipy

    theirs = kikuchipy.load(KIKUCHIPY_DATA / name).data
    ours = [pattern for _, pattern in sorted(by_position(KIKUCHIPY_DATA / name).items())]
    np.testing.assert_array_equal(ours, theirs.reshape(-1, *theirs.shape[-2:]))


@pytest.mark.parametrize("version", range(7))
@pytest.mark.parametrize("dtype", ["u1", "<u2"])
def test_ebsp_of_every_version_out_of_order_and_with_holes(tmp_path, version, dtype):
    order = [0, 11, 3, 2, 7, 1, 8, 4, 10]
    patterns = PATTERNS.astype(dtype)
    (tmp_path / "renamed").write_bytes(ebsp_bytes(patterns, (3, 4), version, order))
    assert_points(tmp_path / "renamed", order, patterns, ScanOptions(map_shape=(3, 4)) if version == 0 else None)


@pytest.mark.parametrize("version", [1, 2, 4, 5])
def test_kikuchipy_agrees_on_the_ebsp_layout(tmp_path, version):
    import kikuchipy

    patterns = PATTERNS.repeat(2, axis=1)  # kikuchipy needs them larger to find the end of the table.
    (tmp_path / "p.ebsp").write_bytes(ebsp_bytes(patterns, (3, 4), version))
    np.testing.assert_array_equal(kikuchipy.load(tmp_path / "p.ebsp").data.reshape(patterns.shape), patterns)


@pytest.mark.parametrize("version", range(1, 7))
@pytest.mark.parametrize("step", [(0.5, -0.25), (0.5, 0.25), (-0.5, 0.25)])
@pytest.mark.parametrize("stored", [range(12), [5, 6, 7, 10, 11], [3, 4, 5, 8]])
def test_an_ebsp_table_starts_at_the_top_left_and_the_beam_gives_the_step(tmp_path, version, step, stored):
    (tmp_path / "p.ebsp").write_bytes(ebsp_bytes(PATTERNS, (3, 4), version, stored, step=step))
    assert_points(tmp_path / "p.ebsp", stored)
    for options in (None, ScanOptions(map_shape=(3, 4))):
        with open_scan(tmp_path / "p.ebsp", options) as scan:
            assert scan.grid.step_um == (0.5, 0.25)


def test_ebsp_without_positions_is_a_line(tmp_path):
    (tmp_path / "p.uebsp").write_bytes(ebsp_bytes(PATTERNS, (3, 4), 4, beam=False))
    assert set(by_position(tmp_path / "p.uebsp")) == {(0, n) for n in range(12)}


def test_up2_with_its_map_and_a_renamed_one(tmp_path):
    wide = 200 * PATTERNS.astype("<u2")
    for name in ("s.UP2", "s.bin"):
        (tmp_path / name).write_bytes(up_bytes(wide, (3, 4)))
        assert_points(tmp_path / name, patterns=wide)


@pytest.mark.parametrize("version", [1, 3])
def test_hexagonal_up1_with_the_ang_beside_it(tmp_path, version):
    kept = np.delete(np.arange(12), 7)
    (tmp_path / "s.up1").write_bytes(
        up_bytes(PATTERNS[kept], (3, 4) if version == 3 else None, True, step=(0.2, 0.17321))
    )
    x, y = 0.2 * (COL + ROW % 2 / 2), 0.17321 * ROW
    shuffle = RNG.permutation(kept)
    text = ang_text(x[shuffle], y[shuffle], EULER[shuffle], hexagonal=True, more="# CameraElevationAngle 8,5\n")
    (tmp_path / "S.ANG").write_text(text, encoding="cp1252")
    assert_points(tmp_path / "s.up1", kept)
    with open_scan(tmp_path / "s.up1") as scan:
        assert scan.grid.hexagonal and scan.grid.step_um == (0.2, 0.17321)
        assert scan.metadata.geometry == {"pc": pytest.approx((0.5, 0.3, 0.6)), "camera_tilt_deg": 8.5}
        assert len(scan.metadata.reference.grid) == 11


def h5oina(**more):
    """The datasets of a 3×4 `.h5oina` file, with `more` added or replaced."""
    data = {"Processed Patterns": PATTERNS, "Phase": np.ones((12, 1), "u1"), "Euler": EULER, "X": 1.0 * COL}
    data |= {
        "Pattern Center X": np.full(12, 0.5),
        "Pattern Center Y": np.full(12, 0.6),
        "Detector Distance": np.full(12, 0.7),
    }
    header = {"X Cells": [4], "Y Cells": [3], "X Step": [0.25], "Y Step": [0.25], "Tilt Angle": [1.2]}
    header |= {"Detector Orientation Euler": [[0.02, 1.7, 6.25]], "Pattern Height": [40], "Pattern Width": [44]}
    root = {"Manufacturer": "Oxford Instruments", "Format Version": "7.0"}
    return root | under("1/EBSD/Data", data) | under("1/EBSD/Header", header) | more


def test_h5oina_geometry_matches_kikuchipy(tmp_path):
    import kikuchipy

    path = write_hdf5(tmp_path / "s.h5oina", h5oina())
    theirs = kikuchipy.load(path).detector
    with open_scan(path) as scan:
        ours = scan.detector
        assert (scan.grid.step_um, scan.metadata.reference.frame) == ((0.25, 0.25), "oxford")
    np.testing.assert_allclose(ours.pc, theirs.pc_average, atol=1e-3)
    angles = ours.sample_tilt_deg, ours.camera_tilt_deg, ours.azimuth_deg, ours.twist_deg
    np.testing.assert_allclose(angles, [theirs.sample_tilt, theirs.tilt, theirs.azimuthal, theirs.twist], atol=1e-3)


def test_h5oina_with_both_sets_an_irregular_area_and_odd_metadata(tmp_path):
    raw = PATTERNS.astype("i2") + 5
    outside = np.isin(np.arange(12), [3, 6])
    more = {"1/EBSD/Data/Unprocessed Patterns": raw, "1/EBSD/Header/Unprocessed Static Background": raw[0]}
    more |= {
        "1/EBSD/Data/X": np.where(outside, np.nan, COL),
        "1/EBSD/Header/Tilt Angle": "steep",
        "1/EBSD/Header/New/Thing": 1,
    }
    path = write_hdf5(tmp_path / "s.h5oina", h5oina(**more))
    assert_points(path, np.flatnonzero(~outside), raw)
    assert_points(path, np.flatnonzero(~outside), options=ScanOptions(name="1/EBSD/Data/Processed Patterns"))
    with open_scan(path) as scan:
        np.testing.assert_array_equal(scan.metadata.reference.euler_rad, EULER[~outside])
        assert scan.metadata.static_background is not None and "sample_tilt_deg" not in scan.metadata.geometry


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "euler", [(np.pi / 2, np.pi / 2, 0.1), (-np.pi / 2, np.pi / 2, 2), (1.5707, 1.5708, 0.1), (1, 2, 3)]
)
def test_h5oina_camera_angles_give_back_the_detectors_orientation(tmp_path, euler, dtype):
    more = {"1/EBSD/Header/Detector Orientation Euler": np.array([euler], dtype)}
    with open_scan(write_hdf5(tmp_path / "s.h5oina", h5oina(**more))) as scan:
        found = scan.detector
    angles = [90 + found.camera_tilt_deg, -found.azimuth_deg, -found.twist_deg]
    difference = Rotation.from_euler("XYZ", angles, degrees=True).inv() * Rotation.from_euler("ZXZ", euler)
    assert np.degrees(difference.magnitude()) < 1e-3


def test_h5oina_reports_a_specimen_orientation_and_a_lens_distortion(tmp_path):
    header = {"Specimen Orientation Euler": np.radians([[-90, 90, 0]]), "Lens Distortion": -0.02}
    with open_scan(write_hdf5(tmp_path / "s.h5oina", h5oina(**under("1/EBSD/Header", header)))) as scan:
        assert "specimen orientation of (-90°, 90°, 0°)" in scan.metadata.warnings[0]
        assert "lens distortion of -0.02" in scan.metadata.notes[0]
        assert scan.metadata.reference.specimen_euler_rad is None  # Its angles refer to the surface already.
    header = {"Specimen Orientation Euler": [[0, 0, 2 * np.pi]], "Lens Distortion": 0}
    with open_scan(write_hdf5(tmp_path / "s.h5oina", h5oina(**under("1/EBSD/Header", header)))) as scan:
        assert scan.metadata.warnings == scan.metadata.notes == []


@pytest.mark.parametrize(
    "background", [PATTERNS[0], PATTERNS[:1], PATTERNS[0, :, :, None], PATTERNS[:2], np.ones((80, 88))]
)
def test_a_background_is_used_or_reported(tmp_path, background):
    datasets = hdf5_map("bruker", EULER, (3, 4), (40, 44), (0.5, 0.3, 0.6))
    datasets |= {"1/EBSD/Data/RawPatterns": PATTERNS, "1/EBSD/Header/StaticBackground": background}
    with open_scan(write_hdf5(tmp_path / "s.h5", datasets)) as scan:
        if background.size == PATTERNS[0].size:
            np.testing.assert_array_equal(scan.metadata.static_background, PATTERNS[0])
        else:
            assert scan.metadata.static_background is None and "background is not used" in scan.metadata.notes[0]


def test_bruker_region_of_interest_in_any_order(tmp_path):
    order = np.array([9, 0, 5, 3, 4, 11, 6])
    data = {"RawPatterns": PATTERNS[order], "PCX": [0.5, np.nan] + [0.5] * 5, "PCY": [0.3] * 7, "DD": [0.6] * 7}
    datasets = under("Data", data) | under("SEM", {"IX": COL[order] + 50, "IY": ROW[order] + 20})
    datasets |= under("Header", {"NROWS": 100, "NCOLS": 200, "CameraTilt": 4.5, "XSTEP": 2})
    path = write_hdf5(tmp_path / "s.h5", under("Map 2/EBSD", datasets) | under("Map 10/EBSD", datasets))
    assert_points(path, order)
    with open_scan(path) as scan:
        assert scan.metadata.geometry == {"pc": pytest.approx((0.5, 0.3, 0.6)), "camera_tilt_deg": 4.5}
        assert "Reading 'Map 2'" in scan.metadata.notes[0]


def test_edax_hdf5_on_a_hexagonal_grid_with_a_point_left_out(tmp_path):
    x, y = COL + ROW % 2 / 2, 0.866 * ROW
    x[7] = y[7] = -1111111
    datasets = under("Data", {"Pattern": PATTERNS, "X Position": x, "Y Position": y}) | {"Header/Grid Type": "HexGrid"}
    path = write_hdf5(tmp_path / "s.oh5", under("Project/Area 1/Map/EBSD", datasets))
    assert_points(path, np.delete(np.arange(12), 7))


def test_any_dataset_by_name_and_files_without_patterns(tmp_path):
    path = write_hdf5(tmp_path / "mine.h5", {"run/frames": PATTERNS.reshape(3, 4, 40, 44)})
    assert_points(path, options=ScanOptions(name="run/frames"))
    bare = write_hdf5(tmp_path / "s.oh5", {"Scan/EBSD/Data/CI": [1]})
    for file, cause in (
        (path, "`ScanOptions.name`, such as '/run/frames'"),
        (bare, "expected in .*up1"),
        (NICKEL_MASTER, "master pattern"),
    ):
        with pytest.raises(FormatError, match=cause):
            open_scan(file)


@pytest.mark.parametrize("kind", ["plain", "imagej", "deflate", "big-endian", "page by page", "lzw", "rgb"])
def test_tiff_stacks(tmp_path, kind):
    path = tmp_path / "s.tif"
    patterns = PATTERNS.astype("u2") * 200 if kind == "big-endian" else PATTERNS
    if kind in ("lzw", "rgb"):
        first, *rest = (Image.fromarray(pattern).convert("RGB" if kind == "rgb" else "L") for pattern in patterns)
        first.save(path, save_all=True, append_images=rest, compression="tiff_lzw" if kind == "lzw" else None)
    elif kind == "page by page":
        for pattern in patterns:
            tifffile.imwrite(path, pattern, append=True)
    else:
        options = {"imagej": {"imagej": True}, "deflate": {"compression": "zlib"}, "big-endian": {"byteorder": ">"}}
        tifffile.imwrite(path, patterns, **options.get(kind, {}))
    assert_points(path, patterns=patterns, options=ScanOptions(map_shape=(3, 4)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(FormatError, match="truncated"):
        by_position(path)


def test_one_image_is_one_pattern(tmp_path):
    for name in ("one.png", "one.tif"):
        Image.fromarray(PATTERNS[0]).save(tmp_path / name)
        assert_points(tmp_path / name, [0])


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\r\n", "\n").upper().encode("utf-8-sig"),
        lambda text: text.replace("\r\n", "\r").replace(".", ",").replace("\t", "   ").encode("latin-1"),
    ],
)
def test_nordif_settings_as_people_save_them(tmp_path, resave):
    folder = shutil.copytree(KIKUCHIPY_DATA / "nordif", tmp_path / "n")
    text = (folder / "Setting.txt").read_bytes().decode("latin-1").replace("Elevation\t0", "Elevation\t-2.5")
    (folder / "Setting.txt").unlink()
    (folder / "SETTING.TXT").write_bytes(resave(text))
    with open_scan(folder) as scan:
        assert (scan.grid.shape, scan.grid.step_um, scan.pattern_shape) == ((3, 3), (1.5, 1.5), (60, 60))
        assert scan.metadata.geometry == {"sample_tilt_deg": 70, "camera_tilt_deg": 2.5, "azimuth_deg": 0}
        assert scan.metadata.static_background.shape == (60, 60)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("s.ebsp", ebsp_bytes(PATTERNS, (3, 4), 4, compressed=1), "compressed patterns.*h5oina"),
        ("s.ebsp", ebsp_bytes(PATTERNS, (3, 4), 7), "version 7"),
        ("s.ebsp", ebsp_bytes(PATTERNS, (3, 4), 2)[:-3], "11 of its 12"),
        ("s.up1", up_bytes(PATTERNS[:11], (3, 4)), "11 of its 12"),
        ("s.up1", up_bytes(PATTERNS)[:-1], "truncated"),
        ("s.up1", up_bytes(PATTERNS, (2, 4)), "do not make a map"),
        ("s.up1", up_bytes(PATTERNS, (10**4, 10**4)), "truncated"),
        ("s.up1", up_bytes(PATTERNS, (10**9, 10**9)), "limit"),
        ("s.bin", up_bytes(PATTERNS), "8 or 16 bits"),
        ("s.up1", b"\x1f\x8b" + bytes(99), "compressed archive"),
        ("Pattern.dat", PATTERNS.tobytes(), "Setting.txt"),
        ("s.ang", ang_text(COL, ROW, EULER).encode(), "`reference`"),
        ("notes.txt", b"hello", "not a scan"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_refusals_name_their_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FormatError, match=cause):
        open_scan(tmp_path / name)


@pytest.mark.parametrize(
    "content",
    [b"", up_bytes(PATTERNS)[:-1], up_bytes(PATTERNS, (3, 4))[:5322], ebsp_bytes(PATTERNS, (3, 4), 4)[:-99]],
    ids=["empty", "inside a pattern", "under half", "ebsp"],
)
def test_a_file_that_is_being_written_suggests_following_it(tmp_path, content):
    path = tmp_path / "s.up1"
    path.write_bytes(content)
    with pytest.raises(FormatError, match="still being written, use `follow=True"):
        open_scan(path)
    os.utime(path, (1, 1))
    with pytest.raises(FormatError) as refusal:
        open_scan(path)
    assert "follow_scan" not in str(refusal.value)


def test_an_hdf5_file_that_its_writer_has_open_suggests_following_it(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w", libver="latest") as file:
        file["patterns"] = PATTERNS
        file.flush()
        shutil.copyfile(tmp_path / "s.h5", tmp_path / "open.h5")  # The copy has the writer's mark too.
    os.utime(tmp_path / "open.h5", (1, 1))
    with pytest.raises(FormatError, match="still being written, use `follow=True"):
        open_scan(tmp_path / "open.h5")


def test_an_ebsp_with_only_its_first_patterns_suggests_following_it(tmp_path):
    (tmp_path / "p.ebsp").write_bytes(ebsp_bytes(PATTERNS, (3, 4), 4, range(7)))
    with open_scan(tmp_path / "p.ebsp") as scan:
        assert "first 7 of its 12 points. If it is still being written" in scan.metadata.warnings[0]


def test_files_are_opened_read_only_and_left_unchanged(tmp_path):
    path = write_hdf5(tmp_path / "s.h5oina", h5oina())
    os.utime(path, (1, 1))
    assert_points(path)
    assert path.stat().st_mtime == 1 and [child.name for child in tmp_path.iterdir()] == ["s.h5oina"]
