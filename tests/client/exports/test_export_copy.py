"""Export as a copy of the scan's `.h5oina` or `.oh5`. test_export_symmetry.py has what MTEX makes of the copies."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import kikuchipy
import numpy as np
import pytest

from indexsvc_client import (
    InputError,
    MapGrid,
    Origin,
    ScanOptions,
    compare_with,
    export_result,
    index_scan,
    open_scan,
    read_map,
    save_result,
)
from tests.client.edited_results import PHASES, as_region, subset, with_phases
from tests.client.vendor_scans import vendor_datasets
from tests.helpers import refused, run
from tests.oracles import orix_error_deg, shared
from tests.vendor_files import ebsp_bytes, under, up_bytes, write_hdf5

SHAPE = (4, 5)
GRID = MapGrid.full(SHAPE)
DATA = "1/EBSD/Data/"
both_vendors = pytest.mark.parametrize("suffix", [".h5oina", ".oh5"])


@pytest.fixture(scope="module")
def patterns(polycrystal):
    values = polycrystal.read(0, len(GRID)).astype(float)
    return np.rint(255 * (values - values.min()) / np.ptp(values)).astype("u1")


@pytest.fixture
def indexed(patterns, searcher, tmp_path):
    """A function that writes a vendor's scan, with any further datasets, and returns its path and its result."""

    def index(suffix, more=None, options=None):
        path = write_hdf5(tmp_path / f"scan{suffix}", vendor_datasets(suffix, GRID, patterns) | (more or {}))
        with open_scan(path, options) as scan:
            return path, index_scan(scan, searcher)

    return index


def without_scan(result, shape):
    """A corner of the result, with nothing but that shape to tell its scan by."""
    corner = subset(result, (result.row < shape[0]) & (result.col < shape[1]))
    return replace(corner, run=corner.run | {"scan": {"points": None, "hexagonal": False, "step_um": None}})


def contents(path):
    datasets = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: datasets.update({name: item[()]} if isinstance(item, h5py.Dataset) else {}))
    return datasets


def assert_holds(path, result, points=slice(None)):
    """The file has the result's orientations at these of its rows, by the conventions in the vendors' documents."""
    stored = contents(path)
    if path.suffix == ".h5oina":
        euler_rad = stored[DATA + "Euler"][points].astype(float)
        euler_rad += np.radians(np.where(np.isin(result.phase, (1, 2))[:, None], [90, 0, -30], [90, 0, 0]))
        is_indexed = stored[DATA + "Phase"].ravel() > 0
    else:
        euler_rad = np.column_stack([stored[DATA + name] for name in ("Phi1", "Phi", "Phi2")])[points].astype(float)
        is_indexed = stored[DATA + "CI"] >= 0
    np.testing.assert_array_equal(is_indexed[points], result.indexed)
    assert is_indexed.sum() == result.indexed.sum() > 0
    assert orix_error_deg(euler_rad[result.indexed], result.euler_rad[result.indexed], "C1").max() < 0.01


@both_vendors
def test_a_copy_has_the_new_map_and_all_that_was_measured(indexed, mixed, tmp_path, suffix):
    scan, result = indexed(suffix, {"1/EDS/Data/Window Integral/Ni Ka1": np.arange(20.0)})
    result = with_phases(result, PHASES, phase=mixed.phase[:20], euler_rad=mixed.euler_rad[:20])
    before = scan.read_bytes()
    copy = tmp_path / f"copy{suffix}"
    export_result(result, copy)
    assert scan.read_bytes() == before
    assert_holds(copy, result)

    old, new = contents(scan), contents(copy)
    np.testing.assert_array_equal(new[DATA + "Phase"], result.phase + 1)
    np.testing.assert_array_equal(new[DATA + "indexsvc Score"], result.score)
    changed = {name.removeprefix("1/EBSD/") for name in old if not np.array_equal(old[name], new.get(name))}
    if suffix == ".h5oina":
        columns = ("Processed Patterns", "Phase", "Euler", "Error", "Bands", "Mean Angular Deviation")
        header = ("Hit Rate", "Phases/1/Phase Name")
        assert new["1/EBSD/Header/Phases/2/Phase Name"][0].decode() == PHASES[1].name
        assert new["1/EBSD/Header/Hit Rate"] == 80
        fit_deg = np.degrees(new[DATA + "Mean Angular Deviation"][:, 0])
    else:
        columns = ("Pattern", "Phase", "Phi1", "Phi", "Phi2", "CI", "Fit", "Valid")
        header = ("Phase/1/MaterialName",)
        fit_deg = new[DATA + "Fit"]
    assert changed == {f"Data/{name}" for name in columns} | {f"Header/{name}" for name in header}
    np.testing.assert_allclose(
        fit_deg[result.indexed], np.nan_to_num(result.precision_deg, nan=2)[result.indexed], 1e-5
    )
    again = compare_with(result, read_map(copy))
    assert again.reference_misorientation_deg[result.indexed].max() < 0.01


@pytest.mark.long
@both_vendors
def test_kikuchipy_reads_the_patterns_of_a_copy(indexed, patterns, tmp_path, suffix):
    scan, result = indexed(suffix)
    export_result(result, tmp_path / f"copy{suffix}", patterns=True)
    known_suffix = suffix.replace(".oh5", ".h5")  # kikuchipy reads EDAX's files only under this ending.
    theirs, original = (
        kikuchipy.load(shutil.copy(path, tmp_path / f"{path.stem}-renamed{known_suffix}"))
        for path in (tmp_path / f"copy{suffix}", scan)
    )
    np.testing.assert_array_equal(theirs.data, patterns.reshape(*SHAPE, 32, 32))
    np.testing.assert_array_equal(theirs.detector.pc, original.detector.pc)
    with open_scan(tmp_path / f"copy{suffix}") as copy:
        assert "exported by indexsvc" in " ".join(copy.metadata.notes)


def test_nothing_else_of_the_vendors_indexing_passes_for_ours(indexed, patterns, tmp_path, caplog):
    second = {f"2{name[1:]}": value for name, value in vendor_datasets(".h5oina", GRID).items() if name[0] == "1"}
    more = under("1/Data Processing/Data", {"Euler": np.ones((20, 3)), "Phase": np.ones(20)})
    more |= second | {"Index": [b"1", b"2"], DATA + "XC Coefficient": np.arange(20.0)}
    _, result = indexed(".h5oina", more)
    export_result(result, tmp_path / "copy.h5oina", patterns=True)
    assert all(f"'{name}'" in caplog.text for name in ("Data Processing", "/2", "XC Coefficient"))
    export_result(result, tmp_path / "again.h5oina", scan=tmp_path / "copy.h5oina")
    for name in ("copy.h5oina", "again.h5oina"):
        with h5py.File(tmp_path / name) as file:
            assert "2" not in file and list(file["1"]) == ["EBSD"] and list(file["Index"]) == [b"1"]
            assert [column for column in file[DATA] if "XC" in column] == ["Vendor XC Coefficient"]


@both_vendors
def test_links_do_not_lead_the_new_map_into_another_file(indexed, tmp_path, suffix):
    scan, result = indexed(suffix)
    other = shutil.copy(scan, tmp_path / "other.h5")
    with h5py.File(scan, "r+") as file:
        del file[DATA + "Phase"]
        file[DATA + "Phase"] = h5py.ExternalLink(str(other), DATA + "Phase")
        file["lost"] = h5py.SoftLink("/nowhere")
    before = other.read_bytes()
    export_result(result, tmp_path / f"copy{suffix}")
    assert other.read_bytes() == before
    assert_holds(tmp_path / f"copy{suffix}", result)


@both_vendors
def test_points_outside_an_irregular_area_keep_their_rows(indexed, tmp_path, suffix):
    inside = ~np.isin(np.arange(20), (0, 7, 19))
    name, mark = ("X", np.nan) if suffix == ".h5oina" else ("X Position", -1111111)
    _, result = indexed(suffix, {DATA + name: np.where(inside, GRID.col / 2, mark)})
    export_result(result, tmp_path / f"copy{suffix}")
    assert_holds(tmp_path / f"copy{suffix}", result, inside)


@both_vendors
def test_each_orientation_stays_with_its_pattern_however_the_scan_was_read(indexed, tmp_path, suffix):
    _, result = indexed(suffix, options=ScanOptions(map_shape=(2, 10), flip="vertical", invert_contrast=True))
    result = replace(result, phase=np.zeros(20, int), euler_rad=np.linspace(0.1, 3, 60).reshape(20, 3))
    export_result(result, tmp_path / f"copy{suffix}")
    assert_holds(tmp_path / f"copy{suffix}", result)


@both_vendors
def test_outside_a_region_no_point_is_indexed(indexed, tmp_path, caplog, suffix):
    _, result = indexed(suffix)
    inside = (result.row >= 1) & (result.col >= 2) & (result.col < 4)
    export_result(as_region(result, inside), tmp_path / f"copy{suffix}")
    assert_holds(tmp_path / f"copy{suffix}", subset(result, inside), inside)
    assert "lacks 14 of the scan's points" in caplog.text


@pytest.mark.parametrize(("suffix", "column", "theirs"), [(".h5oina", "Bands", 11), (".oh5", "CI", 0.9)])
def test_only_a_point_that_is_still_the_vendors_keeps_its_quality(indexed, tmp_path, suffix, column, theirs):
    scan, result = indexed(suffix)
    origin = np.where(np.arange(20) < 8, Origin.VENDOR, Origin.THIS_RUN).astype("u1")
    with open_scan(scan) as opened:
        vendor_rad = opened.metadata.reference.euler_rad - np.radians([-90 * (suffix == ".h5oina"), 0, 0])
    euler_rad = np.where(np.arange(20)[:, None] < 5, vendor_rad, 1)  # Three came from another map of the vendor's.
    score = np.where(origin, np.nan, 0.5).astype("f4")
    merged = replace(result, phase=np.zeros(20, int), euler_rad=euler_rad, origin=origin, score=score)
    export_result(merged, tmp_path / f"copy{suffix}")
    stored = contents(tmp_path / f"copy{suffix}")
    np.testing.assert_array_equal(np.isclose(stored[DATA + column], theirs), np.arange(20) < 5)
    np.testing.assert_array_equal(stored[DATA + "indexsvc Origin"], origin)
    assert_holds(tmp_path / f"copy{suffix}", merged)


@pytest.mark.parametrize(("suffix", "name"), [(".h5oina", "scan.ebsp"), (".oh5", "scan.up1")])
def test_the_map_beside_the_patterns_is_copied(patterns, searcher, tmp_path, caplog, suffix, name):
    scan = tmp_path / name
    scan.write_bytes(up_bytes(patterns, SHAPE) if suffix == ".oh5" else ebsp_bytes(patterns, SHAPE, 4))
    beside = write_hdf5(scan.with_suffix(suffix), vendor_datasets(suffix, GRID))
    result = index_scan(scan, searcher)
    copy = tmp_path / f"copy{suffix}"
    for scan_file in (None, beside):
        export_result(result, copy, scan=scan_file)
        assert_holds(copy, result)
    assert "only its shape" not in caplog.text
    with pytest.raises(InputError, match="scan's own file"):
        export_result(result, beside)
    with pytest.raises(InputError, match="holds no patterns to copy"):
        export_result(result, copy, patterns=True)

    shutil.copy(copy, beside)
    with open_scan(scan) as opened:
        assert opened.metadata.reference is None  # An export would only confirm the run that made it.
    with pytest.raises(InputError, match="lies beside it"):
        export_result(result, copy)
    with pytest.raises(InputError, match="orientations are not those"):
        export_result(result, copy, scan=beside)


@both_vendors
def test_another_scan_is_refused(indexed, patterns, tmp_path, suffix):
    _, result = indexed(suffix)
    others = {
        "another pattern at row": vendor_datasets(suffix, GRID, patterns[::-1]),
        "patterns are 16×16, not 32×32": vendor_datasets(suffix, GRID, patterns[:, :16, :16]),
        "map is 5×4, not 4×5": vendor_datasets(suffix, MapGrid.full((5, 4)), patterns),
        "map is 2×5, not 4×5": vendor_datasets(suffix, MapGrid.full((2, 5))),
        "is in another format": vendor_datasets(".oh5" if suffix == ".h5oina" else ".h5oina", GRID, patterns),
        "which .* is not": vendor_datasets(".oh5" if suffix == ".h5oina" else ".h5oina", GRID),
    }
    for reason, datasets in others.items():
        with pytest.raises(InputError, match=reason):
            export_result(result, tmp_path / f"copy{suffix}", scan=write_hdf5(tmp_path / "other.h5", datasets))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["other.h5", f"scan{suffix}"]


def test_copies_on_the_command_line(indexed, tmp_path):
    scan, result = indexed(".h5oina")
    save_result(result, tmp_path / "r.h5")
    export = ("export", tmp_path / "r.h5", "--out")
    copy = tmp_path / "copy.h5oina"
    for _ in range(2):
        assert "No vendor's program has opened" in run(*export, copy, "--patterns").stderr
    assert "Cannot write" in refused(*export, tmp_path / f"{'x' * 300}.h5oina")
    assert "--step" in refused(*export, copy, "--step", 1)
    assert "--scan and --patterns" in refused(*export, tmp_path / "m.ang", "--patterns")
    assert "the result itself" in refused(*export, tmp_path / "r.h5", "--force")

    before = scan.read_bytes()
    (tmp_path / "link.h5").symlink_to(scan)
    for out in (scan, tmp_path / "link.h5"):
        assert "scan's own file" in refused(*export, out)
        assert "scan's own file" in refused(*export, out, "--force")
    moved = scan.rename(tmp_path / "moved.h5oina")
    assert "--scan" in refused(*export, copy)
    assert "scan's own file" in refused(*export, moved, "--scan", moved, "--force")
    run(*export, copy, "--scan", moved)
    assert moved.read_bytes() == before and not list(tmp_path.glob("*backup*"))


@pytest.mark.parametrize("case", ["specimen-orientation", "ebsp-with-patternless-h5oina"])
def test_a_copy_of_a_shared_h5oina(reference, tmp_path, case):
    original = shared(f"cases/{case}/map.h5oina")
    result = without_scan(reference, read_map(original).grid.shape)
    export_result(result, tmp_path / "copy.h5oina", scan=original)
    assert_holds(tmp_path / "copy.h5oina", result)


def test_a_copy_of_kikuchipys_edax_file(reference, tmp_path):
    original = Path(kikuchipy.__file__).parent / "data/edax_h5ebsd/patterns.h5"
    result = without_scan(reference, (3, 3))
    export_result(result, tmp_path / "copy.oh5", scan=original)
    assert (
        compare_with(result, read_map(tmp_path / "copy.oh5")).run_record.reference.within_2_deg == result.indexed.sum()
    )
    old, new = contents(original), contents(tmp_path / "copy.oh5")
    assert not [name for name in new if "Vendor" in name]
    for name in ("EBSD/Data/IQ", "EBSD/Data/PRIAS Top Strip", "EBSD/Header/Coordinate System/Schematic 1"):
        np.testing.assert_array_equal(new[f"Scan 1/{name}"], old[f"Scan 1/{name}"])


@pytest.mark.parametrize(
    ("stated", "is_usual"), [("a || x, c* || z", True), ("Z||c*,X||a", True), ("a* || x, c || z", False)]
)
def test_another_crystal_frame_is_warned_of_and_does_not_outlive_its_angles(indexed, tmp_path, stated, is_usual):
    name = "1/EBSD/Header/Cartesian Alignment"
    _, result = indexed(".oh5", {name: [stated.encode()]})
    assert any("states the crystal frame" in warning for warning in result.warnings) != is_usual
    export_result(result, tmp_path / "copy.oh5")
    with h5py.File(tmp_path / "copy.oh5") as file:
        assert file[name][0] == b"a || x, c* || z"
