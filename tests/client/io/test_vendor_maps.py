"""Reading `.ang` and `.ctf` maps, checked against orix."""

import json

import numpy as np
import pytest
from orix import io
from scipy.spatial.transform import Rotation

from indexsvc.crystal import Phase, matrices_from_quaternions
from indexsvc.errors import FormatError
from indexsvc_client import export_result, open_scan, read_map
from tests.client.edited_results import subset
from tests.helpers import run
from tests.oracles import orix_error_deg, shared
from tests.vendor_files import ang_text, ctf_text, hdf5_map, write_hdf5

EULER = np.random.default_rng(0).uniform(0.1, 3, (12, 3))
ROW, COL = np.divmod(np.arange(12), 4)


@pytest.mark.parametrize(
    ("name", "shape", "points", "hexagonal"),
    [
        ("Test_1.ang", (4, 40), 160, False),
        ("Test_US_1.ctf", (5, 40), 200, False),
        ("Test_European_1.ctf", (5, 40), 200, False),
        ("copper-hex.ang", (231, 104), 23909, True),
        ("sdss_ferrite_austenite.ang", (100, 117), 11700, False),
    ],
)
def test_every_public_map_reads(name, shape, points, hexagonal):
    path = shared(f"maps/{name}")
    summary = json.loads(run("info", path, "--json").stdout)
    ours = read_map(path)
    assert (tuple(summary["map_shape"]), summary["points"], summary["hexagonal"]) == (shape, points, hexagonal)
    theirs = io.load(shared(f"maps/{name.replace('European', 'US')}"))
    known = ours.phase >= 0
    assert orix_error_deg(ours.euler_rad[known], theirs.rotations.to_euler()[known], "C1").max(initial=0) < 1e-3
    assert (theirs.phase_id[known] >= 0).all() and known.sum() == np.count_nonzero(
        theirs.is_indexed & (np.abs(ours.euler_rad) < 7).all(axis=1)
    )


@pytest.mark.parametrize("suffix", ["ang", "ctf"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
        lambda text: text.replace(".", ",").replace("nickel", "níquel").encode("cp1252"),
        lambda text: text.upper().encode(),
        lambda text: ("\n" + text.lower().replace("\n", " \n\n")).encode(),
    ],
)
def test_maps_as_people_save_them(mixed, tmp_path, suffix, resave):
    path = tmp_path / f"m.{suffix}"
    export_result(subset(mixed, slice(88)), path, 0.25)
    expected = read_map(path)
    (tmp_path / "other").write_bytes(resave(path.read_text()))
    found = read_map(tmp_path / "other")
    np.testing.assert_array_equal(found.euler_rad, expected.euler_rad)
    np.testing.assert_array_equal(found.phase, expected.phase)
    assert (found.grid.step_um, found.geometry) == ((0.25, 0.25), expected.geometry)


def test_unreadable_maps_name_their_cause(mixed, tmp_path):
    export_result(mixed, tmp_path / "m.ang")
    lines = (tmp_path / "m.ang").read_text().splitlines(keepends=True)
    for text, cause in (
        ("".join(lines[:-50]), "truncated: it has 1,534 points"),
        ("".join(lines)[:-30], f"Line {len(lines)} .* has 6 columns"),
        ("".join([*lines, "total;3\n"]), "'total;3' where a number belongs"),
        ("".join([*lines, lines[-1]]), "Two points"),
        (ang_text([0, 1], [0, 0], [[100, 40, 30]] * 2), "radians"),
        (ang_text([0, 1, 2.4], [0, 0, 0], np.ones((3, 3))), "regular grid"),
    ):
        (tmp_path / "bad.ang").write_text(text, encoding="utf-8")
        with pytest.raises(FormatError, match=cause):
            read_map(tmp_path / "bad.ang")


def written(tmp_path, text):
    (tmp_path / "map").write_text(text, encoding="utf-8")
    return read_map(tmp_path / "map")


def two_phase_ang(header_numbers, column, confidence):
    names = {min(header_numbers): "Nickel", max(header_numbers): "Austenite"}
    header = "".join(f"# Phase {number}\n# MaterialName {names[number]}\n" for number in header_numbers)
    points = enumerate(zip(column, confidence, strict=True))
    return header + "".join(f"1 2 3 {x} 0 50 {index} {phase}\n" for x, (phase, index) in points)


@pytest.mark.parametrize(
    ("header_numbers", "column", "confidence", "names", "warning"),
    [
        ((1, 2), (0, 1, 0), (0.8, 0.8, -1), ("Nickel", "Austenite", None), "0 was taken as Nickel"),
        ((2, 1), (0, 0, -1), (0.8, 0, 0), ("Nickel", "Nickel", None), "0 was taken as Nickel"),
        ((0, 1), (0, 1, 0), (0.8, 0.8, -1), ("Nickel", "Austenite", None), None),
        ((2, 1), (1, 2, 0), (0.8, 0.8, -1), ("Nickel", "Austenite", None), None),
        ((1, 2), (1, 1, 0), (0.8, 0.8, 0), ("Nickel", "Nickel", None), None),
        ((1, 2), (1, 2, 0), (0.8, 0.8, 0.8), ("Nickel", "Austenite", None), "1 points with an orientation but phase 0"),
    ],
)
def test_ang_phases_from_zero_or_one(tmp_path, header_numbers, column, confidence, names, warning):
    found = written(tmp_path, two_phase_ang(header_numbers, column, confidence))
    assert tuple(found.phase_names.get(number) for number in found.phase) == names
    assert [warning in text for text in found.warnings] == ([True] if warning else [])


def test_an_ang_with_a_stale_row_count_is_read_with_a_warning(tmp_path):
    found = written(tmp_path, ang_text(COL, ROW, EULER, more="# NCOLS_ODD: 4\n# NCOLS_EVEN: 4\n# NROWS: 5\n"))
    assert found.grid.shape == (3, 4)
    assert "Warning: map has 3 rows, and its header states 5." in run("info", tmp_path / "map").stderr


@pytest.mark.parametrize("name", ["Nickel", "Iron (Alpha) 2", "316L", "α-Ti", "nanotwin"])
def test_an_ang_with_a_column_of_names(tmp_path, name):
    text = ang_text(COL, ROW, EULER).replace(" 1 0.5\n", f" 1 0.5\t{name}\n", 11)
    np.testing.assert_allclose(written(tmp_path, text).euler_rad, EULER, atol=1e-5)
    with pytest.raises(FormatError, match="'oops' where a number belongs"):
        written(tmp_path, text + f"1 2 oops 0 3 50 0.9 0 1 0.5 {name}\n")


def test_a_wide_ctf_with_five_digits(tmp_path):
    x = 0.25 * np.arange(4100)
    found = written(tmp_path, ctf_text(x, 0 * x, np.ones((4100, 3)), (1, 4100)))
    assert found.grid.shape == (1, 4100) and found.grid.step_um == pytest.approx((0.25, 0.25), rel=1e-4)


def test_a_3d_ctf_is_named_as_such(tmp_path):
    header = "Channel Text File\nPhase\tX\tY\tZ\tEuler1\tEuler2\tEuler3\n"
    first, second = ("".join(f"1\t{x}\t0\t{z}\t1\t2\t3\n" for x in range(3)) for z in (0, 0.5))
    assert written(tmp_path, header + second).grid.shape == (1, 3)
    with pytest.raises(FormatError, match="3D map of 2 slices"):
        written(tmp_path, header + first + second)


def test_a_ctfs_conditions(tmp_path):
    detector = "DetectorOrientationE1\t0\tDetectorOrientationE2\t94,5\tDetectorOrientationE3\t0"
    found = written(tmp_path, ctf_text(COL, ROW, EULER, (3, 4), conditions=f"KV\t12\tTiltAngle\t68\t{detector}"))
    assert found.geometry == {"sample_tilt_deg": 68, "camera_tilt_deg": 4.5, "azimuth_deg": 0, "twist_deg": 0}
    assert (found.voltage_kv, found.warnings) == (12, ())
    blank = written(tmp_path, ctf_text(COL, ROW, EULER, (3, 4), conditions="KV\t0\tTiltAngle\t0"))
    assert (blank.voltage_kv, blank.geometry) == (None, {})


@pytest.mark.parametrize("acquisition", [(-90, 90, 0), (20, 30, 50)])
def test_a_ctfs_acquisition_surface_is_applied_and_reported(tmp_path, master, acquisition):
    in_specimen = Rotation.from_euler("ZXZ", acquisition, degrees=True) * Rotation.from_euler("ZXZ", EULER)
    plain = written(tmp_path, ctf_text(COL, ROW, EULER, (3, 4)))
    found = written(tmp_path, ctf_text(COL, ROW, in_specimen.as_euler("ZXZ"), (3, 4), acquisition))
    matrices = (matrices_from_quaternions(each.orientations(slice(None), master.phase)) for each in (found, plain))
    np.testing.assert_allclose(*matrices, atol=1e-5)
    assert "specimen orientation" in found.warnings[0]


@pytest.mark.parametrize(
    ("vendor", "offset_deg"), [("edax", (0, 0, 0)), ("oxford", (-90, 0, 30)), ("bruker", (-90, 0, 30))]
)
def test_hexagonal_crystal_axes_in_each_vendors_hdf5(tmp_path, vendor, offset_deg):
    titanium = Phase("titanium", "P 63/m m c", (2.95, 2.95, 4.68, 90, 90, 120))
    datasets = hdf5_map(vendor, EULER + np.radians(offset_deg), (3, 4), (40, 44), (0.5, 0.3, 0.6))
    found = read_map(write_hdf5(tmp_path / "m.h5", datasets))
    ours = matrices_from_quaternions(found.orientations(slice(None), titanium))
    np.testing.assert_allclose(ours, Rotation.from_euler("ZXZ", EULER).inv().as_matrix(), atol=1e-6)
    assert {found.phase_names[number] for number in found.phase} == {"Nickel"}


@pytest.mark.parametrize(
    ("name", "measure", "column"), [("sdss_ferrite_austenite.ang", "CI", 6), ("Test_US_1.ctf", "MAD", 8)]
)
def test_a_text_map_gives_the_vendors_confidence(name, measure, column):
    path = shared(f"maps/{name}")
    lines = [line.split() for line in path.read_text("latin-1").splitlines() if line.strip()]
    theirs = read_map(path)
    assert theirs.confidence_name == measure
    assert theirs.confidence.tolist() == [float(line[column]) for line in lines[-len(theirs.grid) :]]


@pytest.mark.parametrize(
    ("vendor", "dataset", "patterns", "unit", "measure"),
    [
        ("oxford", "Mean Angular Deviation", "Processed Patterns", np.pi / 180, "MAD"),
        ("bruker", "MAD", "RawPatterns", 1, "MAD"),
        ("edax", "CI", "Pattern", 1, "CI"),
    ],
)
def test_an_hdf5_map_gives_the_vendors_confidence(tmp_path, vendor, dataset, patterns, unit, measure):
    values = np.linspace(0.1, 0.9, 12)
    datasets = hdf5_map(vendor, EULER, (3, 4), (8, 8), (0.5, 0.3, 0.6)) | {f"1/EBSD/Data/{dataset}": values * unit}
    path = write_hdf5(tmp_path / "map.h5", datasets | {f"1/EBSD/Data/{patterns}": np.ones((12, 8, 8), "u1")})
    with open_scan(path) as scan:
        for theirs in (read_map(path), scan.metadata.reference):
            assert theirs.confidence_name == measure
            np.testing.assert_allclose(theirs.confidence, values)
