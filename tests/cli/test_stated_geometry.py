"""Metadata that changes the answer, through `index`. kikuchipy projects the patterns."""

from dataclasses import replace

import numpy as np
import pytest

from indexsvc.crystal import euler_from_quaternions
from indexsvc.forward import Detector
from indexsvc_client import Geometry, Job, Run, Settings, embed, load_result, open_scan, read_map
from indexsvc_client.geometry.judgement import detector_findings
from tests.client.ring_scans import errors, frames
from tests.helpers import run
from tests.oracles import NICKEL_MASTER, random_orientations
from tests.vendor_files import ang_text, ctf_text, hdf5_map, under, up_bytes, write_hdf5

DETECTOR = Detector((48, 60), (0.48, 0.27, 0.62), camera_tilt_deg=4)
TRUTH = random_orientations(12, 4)
EULER = euler_from_quaternions(TRUTH)
ROW, COL = np.divmod(np.arange(12), 4)
PATTERN_NAMES = {"edax": "Pattern", "bruker": "RawPatterns", "oxford": "Processed Patterns"}


@pytest.fixture(scope="module")
def patterns(master):
    return frames(master, DETECTOR, TRUTH)


@pytest.fixture
def indexed(nickel_rings, tmp_path):
    def index(scan, *flags):
        run("index", scan, "--dictionary", nickel_rings.path, "--out", tmp_path / "r.h5", "--no-pictures", *flags)
        return load_result(tmp_path / "r.h5")

    return index


def vendor_file(path, vendor, patterns, header, pc=DETECTOR.pc):
    euler = EULER - (0 if vendor == "edax" else (np.pi / 2, 0, 0))
    datasets = hdf5_map(vendor, euler, (3, 4), DETECTOR.shape, pc, DETECTOR.camera_tilt_deg)
    datasets |= under("1/EBSD/Header", {"KV": 20, "Beam Voltage": 20} | header)
    return write_hdf5(path, datasets | {f"1/EBSD/Data/{PATTERN_NAMES[vendor]}": patterns})


@pytest.mark.parametrize(
    ("vendor", "header", "pc"),
    [
        ("edax", {"Sample Tilt": -70}, DETECTOR.pc),
        ("bruker", {"SampleTilt": -70}, DETECTOR.pc),
        ("oxford", {"Tilt Angle": np.radians(-70)}, DETECTOR.pc),
        ("oxford", {"Tilt Axis": np.pi / 2, "Detector Orientation Euler": np.radians([90, 94, 0])}, DETECTOR.pc),
        ("bruker", {"UnClippedPatternHeight": 60, "TopClip": 0.2}, (0.48, 0.27 * 0.8, 0.62)),
        ("bruker", {"TopClip": 0.2}, (0.48, 0.27 * 0.8, 0.62)),
        ("bruker", {"UnClippedPatternHeight": 480, "TopClip": 0}, DETECTOR.pc),
    ],
)
def test_a_files_geometry_is_read_as_its_vendor_means_it(tmp_path, patterns, indexed, vendor, header, pc):
    result = indexed(vendor_file(tmp_path / "s.h5", vendor, patterns, header, pc), "--geometry", "given")
    assert result.detector.pc == pytest.approx(DETECTOR.pc) and result.detector.sample_tilt_deg == 70
    assert errors(result, TRUTH).max() < 0.3 and result.verdict == "sound"


def test_a_negative_tilt_in_a_map_beside_the_patterns(tmp_path, patterns):
    (tmp_path / "s.ang").write_text(ang_text(COL, ROW, EULER, more="# SampleTiltAngle -70\n"), encoding="utf-8")
    (tmp_path / "s.up1").write_bytes(up_bytes(patterns.astype("u1")))
    with open_scan(tmp_path / "s.up1") as scan:
        assert scan.detector.sample_tilt_deg == 70 and "so it is taken as 70°" in " ".join(scan.metadata.notes)


def test_the_whole_orientation_of_the_detector_follows_the_tilt_axis(tmp_path):
    def read(axis_deg, *detector_deg):
        stated = "".join(f"\tDetectorOrientationE{n}\t{angle}" for n, angle in enumerate(detector_deg, 1))
        (tmp_path / "m").write_text(ctf_text(COL, ROW, EULER, (3, 4), conditions=f"TiltAxis\t{axis_deg}{stated}"))
        return read_map(tmp_path / "m")

    about_x, about_y, doubtful = read(0, 3, 95, 2), read(90, 93, 95, 2), read(90, 3, 95, 2)
    assert about_x.geometry == about_y.geometry == doubtful.geometry and abs(about_x.geometry["azimuth_deg"]) > 2
    assert not about_y.warnings and "would not face the sample" in doubtful.warnings[0]


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({}, []),
        ({"sample_tilt_deg": 55}, []),
        ({"sample_tilt_deg": -20, "pc": (0.5, -0.15, 0.6)}, []),
        ({"sample_tilt_deg": 0, "camera_tilt_deg": 90, "pc": (0.5, 0.5, 3.9)}, []),
        ({"sample_tilt_deg": -70}, ["behind_sample"]),
        ({"sample_tilt_deg": 110}, ["behind_sample"]),
        ({"azimuth_deg": 180}, ["behind_sample"]),
        ({"sample_tilt_deg": 20, "camera_tilt_deg": 0, "pc": (0.5, 0.75, 0.7)}, ["unusual_tilt"]),
        ({"sample_tilt_deg": 1.22}, ["edge_on"]),
    ],
)
def test_a_geometry_that_no_microscope_has(changes, codes):
    assert [found.code for found in detector_findings(replace(DETECTOR, **changes))] == codes


def test_a_tilt_that_the_user_gives_is_kept_and_judged(tmp_path, patterns, indexed):
    result = indexed(vendor_file(tmp_path / "s.h5", "edax", patterns, {}), "--sample-tilt=-70")
    assert result.verdict == "unsound" and "back of the sample" in result.verdict.reasons[0]


def test_emsofts_binning_is_that_of_the_stored_patterns_unless_a_shape_is_given(tmp_path, patterns, nickel_rings):
    np.save(tmp_path / "s.npy", np.kron(patterns, np.ones((1, 3, 3), "f4")))  # 144×180, which is matched at 48×60
    emsoft = (0.02 * 720, 0.23 * 576, 0.62 * 576 * 25)
    for shape, binning in ((None, 4), ((48, 60), 12)):
        geometry = Geometry(fit=False, pc=emsoft, pc_convention="emsoft5", pixel_um=25, binning=binning, shape=shape)
        with embed(nickel_rings) as searcher:
            result = Run(Job(tmp_path / "s.npy", settings=Settings(geometry=geometry)), searcher).execute()
        assert result.detector.pc == pytest.approx(DETECTOR.pc)


def test_build_takes_emsofts_binning_likewise(tmp_path, patterns):
    np.save(tmp_path / "s.npy", np.kron(patterns, np.ones((1, 3, 3), "f4")))
    flags = "--pc=14.4,132.48,8928", "--pc-convention", "emsoft5", "--pixel-size", 25, "--binning", 4, "--grid", 8
    built = run("build", "--master", NICKEL_MASTER, "--like", tmp_path / "s.npy", *flags, "--out", tmp_path / "d")
    assert "(0.4800, 0.2700, 0.6200)" in built.stderr


def test_a_list_of_patterns_lies_as_its_reference_does(tmp_path, patterns, indexed):
    np.save(tmp_path / "s.npy", patterns)
    text = ang_text(COL / 2, ROW / 2, EULER).replace(" 0.900 ", " -1 ", 5)
    (tmp_path / "other.ang").write_text(text, encoding="utf-8")
    flags = (
        "--reference",
        tmp_path / "other.ang",
        "--camera-tilt",
        4,
        "--pc",
        "0.48,0.27,0.62",
        "--pc-convention",
        "bruker",
    )
    result = indexed(tmp_path / "s.npy", "--only", "unindexed", *flags)
    assert (result.grid.shape, result.grid.step_um) == ((3, 4), (0.5, 0.5)) and errors(result, TRUTH).max() < 0.3
