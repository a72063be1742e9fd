"""A vendor's map as the source of a scan's geometry and orientations: beside it, as --like and as --reference."""

import json

import numpy as np
import pytest
import tifffile

from indexsvc.crystal import euler_from_quaternions
from indexsvc.dictionary import open_dictionary
from indexsvc_client import ScanOptions, export_result, load_result, open_scan
from tests.helpers import refused, run
from tests.oracles import NICKEL_MASTER
from tests.vendor_files import ang_text, ctf_text, ebsp_bytes, hdf5_map, up_bytes, write_hdf5

RNG = np.random.default_rng(0)
PATTERNS = RNG.integers(1, 255, (12, 20, 24), dtype=np.uint8)
EULER = RNG.uniform(0.1, 3, (12, 3))
ROW, COL = np.divmod(np.arange(12), 4)
PC = (0.45, 0.25, 0.6)
SUFFIXES = {"oxford": "h5oina", "edax": "OH5", "bruker": "h5"}


def write_map(folder, vendor, shape=(3, 4), pattern_shape=(40, 48), pc=PC):
    return write_hdf5(folder / f"s.{SUFFIXES[vendor]}", hdf5_map(vendor, EULER, shape, pattern_shape, pc, 4))


def write_patterns(path):
    match path.suffix:
        case ".ebsp":
            path.write_bytes(ebsp_bytes(PATTERNS, (3, 4), 6, beam=False))
        case ".uebsp":
            path.write_bytes(ebsp_bytes(PATTERNS, (3, 4), 0))
        case ".up1":
            path.write_bytes(up_bytes(PATTERNS))
        case ".npy":
            np.save(path, PATTERNS)
        case _:
            path.mkdir()
            for number, pattern in enumerate(PATTERNS, 1):
                tifffile.imwrite(path / f"p{number}.tif", pattern)
    return path


@pytest.mark.parametrize("vendor", SUFFIXES)
@pytest.mark.parametrize("name", ["s.ebsp", "s.uebsp", "s.up1", "s.npy", "s"])
def test_any_vendors_hdf5_completes_any_pattern_file(tmp_path, name, vendor):
    write_map(tmp_path, vendor)
    with open_scan(write_patterns(tmp_path / name)) as scan:
        np.testing.assert_array_equal(scan.read_at(1, 2)[0], PATTERNS[6])
    assert (scan.mapped, scan.grid.shape, scan.grid.step_um) == (True, (3, 4), (0.25, 0.25))
    assert scan.detector.pc == pytest.approx(PC) and scan.detector.camera_tilt_deg == 4
    assert scan.metadata.voltage_kv == (None if vendor == "edax" else 15)
    assert scan.metadata.reference.frame == vendor
    np.testing.assert_allclose(scan.metadata.reference.euler_rad, EULER)
    assert scan.metadata.notes == [f"Read s.{SUFFIXES[vendor]} beside the patterns."]


def test_a_ctf_gives_orientations_tilt_voltage_and_its_warning(tmp_path):
    (tmp_path / "s.ctf").write_text(ctf_text(COL, ROW, EULER, (3, 4), acquisition=(90, 0, 0)))
    with open_scan(write_patterns(tmp_path / "s.ebsp")) as scan:
        found = scan.metadata
    assert (found.geometry, found.voltage_kv, found.reference.source) == ({"sample_tilt_deg": 70}, 15, "s.ctf")
    assert "specimen orientation" in found.warnings[0]


def test_a_later_map_adds_only_what_is_missing(tmp_path):
    (tmp_path / "s.ang").write_text(ang_text(COL, ROW, EULER), encoding="utf-8")
    write_map(tmp_path, "edax")
    with open_scan(write_patterns(tmp_path / "s.up1")) as scan:
        assert scan.detector.pc == pytest.approx((0.5, 0.3, 0.6))
        assert (scan.detector.camera_tilt_deg, scan.metadata.reference.source) == (4, "s.ang")


def test_an_ang_with_a_stale_row_count_serves_a_finished_file_but_not_a_growing_one(tmp_path):
    text = ang_text(COL, ROW, EULER, more="# NCOLS_ODD: 4\n# NCOLS_EVEN: 4\n# NROWS: 4\n")
    (tmp_path / "s.ang").write_text(text, encoding="utf-8")
    with open_scan(write_patterns(tmp_path / "s.up1")) as scan:
        assert scan.grid.shape == (3, 4) and scan.detector and "header states 4" in scan.metadata.warnings[0]
    with open_scan(tmp_path / "s.up1", ScanOptions(growing=True)) as scan:
        assert not scan.mapped and "not used yet" in scan.metadata.notes[0]


@pytest.mark.parametrize("version", [0, 4, 6])
def test_a_few_stored_patterns_get_their_own_points_centres_and_orientations(tmp_path, version):
    centres = PC + 0.001 * RNG.random((12, 3))
    write_map(tmp_path, "oxford", pc=centres)
    stored = [5, 6, 9]
    (tmp_path / "s.ebsp").write_bytes(ebsp_bytes(PATTERNS, (3, 4), version, stored))
    with open_scan(tmp_path / "s.ebsp") as scan:
        np.testing.assert_array_equal([scan.grid.row, scan.grid.col], [ROW[stored], COL[stored]])
        np.testing.assert_allclose(scan.metadata.centres, centres[stored])
        np.testing.assert_allclose(scan.metadata.reference.euler_rad, EULER[stored])


def test_patterns_whose_origin_is_unknown_are_not_paired_with_the_wrong_points(tmp_path):
    write_map(tmp_path, "oxford")
    (tmp_path / "s.ebsp").write_bytes(ebsp_bytes(PATTERNS, (3, 4), 4, [5, 6]))
    with open_scan(tmp_path / "s.ebsp") as scan:
        assert scan.metadata.reference is None and "not used" in scan.metadata.notes[0]


def test_a_growing_file_gets_the_geometry_and_keeps_its_own_positions(tmp_path):
    write_map(tmp_path, "oxford")
    (tmp_path / "s.ebsp").write_bytes(ebsp_bytes(PATTERNS, (3, 4), 6, range(3)))
    with open_scan(tmp_path / "s.ebsp", ScanOptions(growing=True)) as scan:
        assert scan.grid.shape == (1, 3) and scan.detector.pc == pytest.approx(PC)


@pytest.mark.parametrize(
    ("write", "note"),
    [
        (lambda folder: write_map(folder, "oxford", shape=(4, 3)), "not used: its map is 4×3"),
        (lambda folder: write_map(folder, "oxford", pattern_shape=(40, 40)), "it is for 40×40 patterns"),
        (lambda folder: (folder / "s.h5oina").write_bytes(b"\x89HDF\r\n\x1a\n"), ".h5oina beside the patterns is not"),
    ],
)
def test_a_map_that_does_not_fit_is_reported_and_gives_no_pattern_centre(tmp_path, write, note):
    write(tmp_path)
    with open_scan(write_patterns(tmp_path / "s.ebsp")) as scan:
        assert scan.detector is None and note in scan.metadata.notes[-1]


@pytest.mark.long
def test_our_own_outputs_beside_a_scan_are_not_taken_for_the_vendors(scan_file, reference, tmp_path):
    (tmp_path / "s.npy").write_bytes(scan_file.read_bytes())
    write_hdf5(tmp_path / "s.h5", {"phase": reference.phase})
    for name in ("s.ang", "s.ctf"):
        export_result(reference, tmp_path / name)
    with open_scan(tmp_path / "s.npy") as scan:
        assert (scan.metadata.reference, scan.metadata.geometry, scan.metadata.notes) == (None, {}, [])


def test_a_map_is_described_and_is_not_taken_for_patterns(tmp_path):
    path = write_map(tmp_path, "oxford")
    summary = json.loads(run("info", path, "--json").stdout)
    assert (summary["kind"], summary["phases"]) == ("map", [{"name": "Nickel", "points": 12}])
    assert "this one supplies the geometry" in refused("replay", path, "--out", tmp_path / "copy.npy")


def built_detector(folder, *flags):
    run("build", "--master", NICKEL_MASTER, "--grid", 10, "--out", folder / "d", *flags)
    return open_dictionary(folder / "d").description.detector


@pytest.mark.long
@pytest.mark.parametrize("vendor", SUFFIXES)
def test_a_map_serves_as_like(tmp_path, vendor):
    found = built_detector(tmp_path, "--like", write_map(tmp_path, vendor), "--shape", "20x24")
    assert found.pc == pytest.approx(PC) and (found.shape, found.camera_tilt_deg) == ((20, 24), 4)


@pytest.mark.long
def test_an_ang_serves_as_like_given_the_shape_and_flags_set_azimuth_and_twist(tmp_path):
    (tmp_path / "s.ang").write_text(ang_text(COL, ROW, EULER), encoding="utf-8")
    like = "--like", tmp_path / "s.ang"
    assert "Give --shape" in refused("build", "--master", NICKEL_MASTER, "--out", tmp_path / "d", *like)
    found = built_detector(tmp_path, *like, "--shape", "20x24", "--azimuth", 3, "--twist", -2)
    assert found.pc == pytest.approx((0.5, 0.3, 0.6)) and (found.azimuth_deg, found.twist_deg) == (3, -2)


@pytest.mark.long
@pytest.mark.parametrize("name", ["s.h5oina", "other.h5oina"])
def test_an_ebsp_is_indexed_and_agrees_with_its_h5oina(polycrystal, fine, tmp_path, name):
    shape = polycrystal.grid.shape
    patterns = polycrystal.read(0, len(polycrystal)).astype(float)
    patterns = (60000 * patterns / patterns.max()).clip(0).astype("<u2")
    (tmp_path / "s.ebsp").write_bytes(ebsp_bytes(patterns, shape, 4))
    euler = euler_from_quaternions(polycrystal.orientations) - [np.pi / 2, 0, 0]
    write_hdf5(tmp_path / name, hdf5_map("oxford", euler, shape, (32, 32), fine.description.detector.pc))
    flags = () if name == "s.h5oina" else ("--reference", tmp_path / name)
    run("index", tmp_path / "s.ebsp", "--dictionary", fine.path, "--out", tmp_path / "r.h5", "--no-pictures", *flags)
    compared = load_result(tmp_path / "r.h5").run_record.reference
    assert compared.source == name and compared.median_deg < 1
