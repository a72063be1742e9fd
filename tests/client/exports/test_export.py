"""Export to `.ang`, `.ctf`, `.csv` and orix's CrystalMap, checked against orix."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from orix import io

from indexsvc_client import Origin, compare_with, export_result, read_map, save_result, to_crystal_map
from indexsvc_client.exports.export import is_export
from tests.client.edited_results import PHASES, as_region, subset, with_phases
from tests.helpers import refused, run
from tests.oracles import orix_error_deg
from tests.vendor_files import ang_text


@pytest.mark.parametrize("suffix", ["ang", "ctf"])
def test_orix_reads_the_same_orientations_in_each_frame(mixed, tmp_path, suffix):
    export_result(mixed, tmp_path / f"m.{suffix}", 0.25)
    theirs = io.load(tmp_path / f"m.{suffix}")
    assert (theirs.shape, theirs.dx, theirs.phase_id[101]) == ((36, 44), 0.25, -1)
    assert [name.replace("_", " ") for name in theirs.phases_in_data.names[1:]] == [
        "nickel",
        "alpha-Ti GRID x",
        "quartz",
        "olivine",
    ]
    assert [theirs.phases[n].point_group.laue.name for n in range(1, 5)] == ["m-3m", "6/mmm", "-3m", "mmm"]
    np.testing.assert_array_equal(np.delete(theirs.phase_id, 101), np.where(mixed.indexed, mixed.phase + 1, -1))
    euler = np.delete(theirs.rotations.to_euler(), 101, axis=0)
    if suffix == "ctf":
        euler += np.radians(np.where(np.isin(mixed.phase, (1, 2))[:, None], [90, 0, -30], [90, 0, 0]))
    assert orix_error_deg(euler[mixed.indexed], mixed.euler_rad[mixed.indexed], "C1").max() < 0.01
    again = compare_with(mixed, read_map(tmp_path / f"m.{suffix}"))
    assert again.reference_misorientation_deg[mixed.indexed].max() < 0.01 and again.warnings == ()


@pytest.mark.parametrize("phase_count", [1, 2, 4])
def test_the_class_column_of_an_ang_cannot_be_taken_for_phases(reference, tmp_path, phase_count):
    """MATLAB's MTEX prefers column 9 to column 8 if it has more values, and all could be numbers of phases."""
    classes = (np.arange(len(reference)) % (phase_count + 1)).astype(reference.pixel_class.dtype)
    result = with_phases(reference, PHASES[:phase_count], pixel_class=classes)
    export_result(result, tmp_path / "m.ang")
    table = np.loadtxt(tmp_path / "m.ang")
    assert table[:, 8].min() > phase_count + 1
    np.testing.assert_array_equal(table[:, 8] - 1000, classes)
    np.testing.assert_array_equal(table[:, 7], np.where(result.indexed, 1, -1))


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("m.ang", "# TEM_PIXperUM          1.000000\n# SAMPLEID: \t\n#\n# SCANID: \tindexsvc\n#\n"),
        ("m.ctf", "Channel Text File\r\nPrj\tindexsvc\r\nAuthor\t[Unknown]\r\n"),
    ],
)
def test_exports_of_every_release_are_known_as_ours(mixed, tmp_path, name, start):
    path = tmp_path / name
    path.write_bytes(start.encode())
    assert is_export(path)
    path.write_bytes(start.replace("indexsvc", "steel").encode())
    assert not is_export(path)
    export_result(mixed, path)
    assert is_export(path)


def test_a_hexagonal_grid_keeps_its_shape(reference, tmp_path):
    result = subset(reference, (reference.row % 2 == 0) | (reference.col < 43))
    result = replace(result, run=result.run | {"scan": result.run["scan"] | {"hexagonal": True}})
    for name in ("m.ang", "m.ctf"):
        export_result(result, tmp_path / name, 0.2)
        grid = read_map(tmp_path / name).grid
        assert grid.hexagonal and grid.step_um == pytest.approx((0.2, 0.173205))
        np.testing.assert_array_equal([grid.row, grid.col], [result.row, result.col])
    assert "# NCOLS_ODD: 44\n# NCOLS_EVEN: 43\n" in (tmp_path / "m.ang").read_text()


def test_crystal_map(mixed):
    xmap = to_crystal_map(mixed)
    assert (xmap.size, xmap.shape, xmap.phases[2].space_group.number) == (len(mixed), (36, 44), 152)
    np.testing.assert_array_equal(xmap.phase_id, mixed.phase)
    np.testing.assert_array_equal(xmap.prop["score"], mixed.score)
    assert orix_error_deg(xmap.rotations.to_euler()[mixed.indexed], mixed.euler_rad[mixed.indexed], "C1").max() < 0.01


@pytest.mark.parametrize("kept", [slice(None), slice(44), slice(1)], ids=["map", "row", "point"])
@pytest.mark.parametrize(("phase_count", "only"), [(1, 0), (4, 2), (1, -1)])
def test_crystal_map_with_one_phase_or_none(reference, kept, phase_count, only):
    result = subset(with_phases(reference, PHASES[:phase_count], phase=np.full(len(reference), only)), kept)
    xmap = to_crystal_map(result)
    np.testing.assert_array_equal(xmap.phase_id, result.phase)
    assert xmap.phases.ids == [only]
    assert xmap.phases.names == [PHASES[only].name if only >= 0 else "not_indexed"]
    if only >= 0:
        assert xmap.orientations.symmetry.name == PHASES[only].point_group


def test_export_on_the_command_line(reference, tmp_path):
    save_result(with_phases(reference, [replace(PHASES[0], name='=HYPERLINK("x"),\n')]), tmp_path / "r.h5")
    run("export", tmp_path / "r.h5", "--out", tmp_path / "g.csv", "--step", 2)
    with (tmp_path / "g.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(reference.grains) and rows[0]["phase_name"] == '\'=HYPERLINK("x"),\n'
    assert float(rows[0]["area_um2"]) == 4 * reference.grains.points[0]
    for _ in range(2):
        assert "--step" in run("export", tmp_path / "r.h5", "--out", tmp_path / "m.ang").stderr
    (tmp_path / "vendor.ang").write_text(ang_text([0], [0], [[1, 1, 1]]), encoding="utf-8")
    assert "--force" in refused("export", tmp_path / "r.h5", "--out", tmp_path / "vendor.ang")
    assert ".ang, .ctf and .csv" in refused("export", tmp_path / "r.h5", "--out", tmp_path / "m.osc")


@pytest.mark.parametrize(("suffix", "column", "header_end"), [(".ang", 9, "#"), (".ctf", 8, "Phase\tX")])
def test_a_point_with_no_bound_is_not_exported_as_a_perfect_fit(reference, tmp_path, suffix, column, header_end):
    path = (tmp_path / "map").with_suffix(suffix)
    export_result(replace(reference, precision_deg=np.full(len(reference), np.nan, np.float32)), path)
    lines = path.read_text().splitlines()
    first = 1 + max(number for number, line in enumerate(lines) if line.startswith(header_end))
    assert set(np.loadtxt(lines[first:])[reference.indexed, column]) == {2}


def test_orix_reads_its_own_format_as_the_crystal_map(mixed, tmp_path):
    export_result(mixed, tmp_path / "m.h5", 0.25)
    theirs = io.load(tmp_path / "m.h5")
    assert (theirs.size, theirs.shape, theirs.dx, theirs.scan_unit) == (len(mixed), (36, 44), 0.25, "um")
    assert theirs.phases.names == ["not_indexed", "nickel", "alpha-Ti GRID x", "quartz", "olivine"]
    assert [theirs.phases[number].space_group.number for number in range(4)] == [225, 194, 152, 62]
    np.testing.assert_array_equal(theirs.phase_id, mixed.phase)
    assert orix_error_deg(theirs.rotations.to_euler()[mixed.indexed], mixed.euler_rad[mixed.indexed], "C1").max() < 0.01
    assert set(theirs.prop) == set(to_crystal_map(mixed).prop)
    np.testing.assert_array_equal(theirs.prop["score"], mixed.score)


@pytest.mark.parametrize("kept", [slice(None), slice(44), slice(1)], ids=["map", "row", "point"])
@pytest.mark.parametrize("only", [2, -1])
def test_orix_reads_its_own_format_with_one_phase_or_none(reference, tmp_path, kept, only):
    result = subset(with_phases(reference, PHASES, phase=np.full(len(reference), only)), kept)
    export_result(result, tmp_path / "m.hdf5")
    theirs = io.load(tmp_path / "m.hdf5")
    np.testing.assert_array_equal(theirs.phase_id, result.phase)
    assert theirs.phases_in_data.ids == [only]


def test_an_export_for_orix_replaces_only_an_earlier_one(reference, tmp_path):
    save_result(reference, tmp_path / "r.h5")
    save_result(reference, tmp_path / "other.h5")
    for _ in range(2):
        run("export", tmp_path / "r.h5", "--out", tmp_path / "m.h5")
    assert "--force" in refused("export", tmp_path / "r.h5", "--out", tmp_path / "other.h5")
    assert not list(tmp_path.glob("*backup*"))
    export_result(reference, tmp_path / "other.h5")
    assert [path.name for path in tmp_path.glob("*backup*")] == ["other.backup-1.h5"]


@pytest.mark.parametrize("route", ["m.ang", "m.ctf", "m.h5", "crystal map"])
def test_a_region_is_exported_from_its_corner(mixed, tmp_path, route):
    region = as_region(mixed, (mixed.row >= 5) & (mixed.row < 9) & (mixed.col >= 30) & (mixed.col < 37))
    if route == "crystal map":
        theirs = to_crystal_map(region)
    else:
        export_result(region, tmp_path / route)
        assert is_export(tmp_path / route)
        theirs = io.load(tmp_path / route)
    np.testing.assert_array_equal(theirs.get_map_data(theirs.is_indexed * 1.0), region.indexed.reshape(4, 7))
    if route in ("m.ang", "m.ctf"):
        assert "from row 5 and column 30 of the scan" in (tmp_path / route).read_text()
    else:
        np.testing.assert_array_equal([theirs.scan_row, theirs.scan_col], [region.row, region.col])


def test_points_from_the_vendors_map_are_marked_in_every_format(reference, tmp_path, caplog):
    origin = (np.arange(len(reference)) % 3).astype(np.uint8)
    taken = origin == Origin.VENDOR
    names = ("score", "significance", "error_deg", "neighborhood_similarity")
    merged = replace(
        reference, origin=origin, **{name: np.where(taken, np.nan, reference.arrays[name]) for name in names}
    )
    for name in ("m.ang", "m.ctf", "m.h5", "g.csv", "g.csv"):
        export_result(merged, tmp_path / name)
    assert "their CI is 0" in caplog.text and not list(tmp_path.glob("*backup*"))

    table = np.loadtxt(tmp_path / "m.ang")
    assert np.isfinite(table).all()
    np.testing.assert_array_equal(np.divmod(table[:, 8] - 1000, 10), [origin, merged.pixel_class])
    np.testing.assert_array_equal(io.load(tmp_path / "m.ctf").prop["bands"], np.where(merged.indexed, 8 + origin, 0))
    np.testing.assert_array_equal(io.load(tmp_path / "m.h5").prop["origin"], origin)
    with (tmp_path / "g.csv").open(newline="") as file:
        counts = [int(row["vendor_points"]) for row in csv.DictReader(file)]
    assert counts == [np.count_nonzero(taken & (merged.grain_id == grain)) for grain in range(len(merged.grains))]
