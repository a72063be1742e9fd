"""Thermo Fisher's files, the vendors' binary maps, HDF5's filters, and the formats that are only named."""

import struct

import h5py
import hdf5plugin
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from indexsvc.errors import FormatError
from indexsvc_client import open_scan, read_map
from tests.helpers import refused
from tests.mtex_oracle import read_with_mtex
from tests.oracles import orix_error_deg
from tests.vendor_files import osc_bytes, pat_bytes, under, up_bytes, write_crc, write_hdf5

EULER = np.random.default_rng(0).uniform(0.1, 3, (12, 3))
PATTERNS = np.random.default_rng(1).integers(1, 255, (12, 24, 32), dtype=np.uint8)
ROW, COL = np.divmod(np.arange(12), 4)
SNAKE = [0, 1, 2, 3, 7, 6, 5, 4, 8, 9, 10, 11]


@pytest.mark.parametrize("order", [None, SNAKE])
@pytest.mark.parametrize("background", [None, PATTERNS[3]])
def test_a_pat_file(tmp_path, order, background):
    (tmp_path / "s.pat").write_bytes(pat_bytes(PATTERNS, (3, 4), background, order))
    (tmp_path / "s.ebsd").write_bytes(bytes(99) + struct.pack("<d", 0.4) + bytes(37))
    with open_scan(tmp_path / "s.pat") as scan:
        assert (scan.format, scan.grid.shape, scan.grid.step_um) == ("Thermo Fisher binary", (3, 4), (0.4, 0.4))
        np.testing.assert_array_equal(np.concatenate(list(map(scan.read_at, ROW, COL))), PATTERNS)
        np.testing.assert_array_equal(scan.metadata.static_background, background)


def test_a_pat_file_of_single_points_or_cut_short(tmp_path):
    (tmp_path / "s.pat").write_bytes(pat_bytes(PATTERNS))
    with open_scan(tmp_path / "s.pat") as scan:
        assert not scan.mapped
        np.testing.assert_array_equal(scan.read(0, 99), PATTERNS)
    (tmp_path / "s.pat").write_bytes(pat_bytes(PATTERNS, (3, 4), order=range(9)))
    with pytest.raises(FormatError, match="truncated: it holds 9 of its 12"):
        open_scan(tmp_path / "s.pat")


def thermo_datasets(on_sample_deg):
    data = {"EulerAngles": np.degrees(EULER).reshape(3, 4, 3), "Phase": np.arange(12).reshape(3, 4) % 3}
    data["PatternCenter"] = np.add((0.48, 0.7, 0.6), 0.001 * COL.reshape(3, 4, 1) - 0.0015)
    values = {"Acquisition/StepSize": [5e-7], "Acquisition/SpecimenTilt": [np.radians(68)]}
    values |= {"EBSD/Info/DCStoSCS": on_sample_deg, "EBSD/Phase/1/Name": "Nickel", "EBSD/Phase/2/Name": "Iron"}
    return under("Site", values | under("EBSD/MapData", data))


def test_thermos_hdf5_as_a_scan_and_beside_a_pat_file(tmp_path):
    in_microscope = Rotation.from_euler("ZXZ", (0, 96, 0), degrees=True)
    on_sample = Rotation.from_euler("X", -68, degrees=True) * in_microscope
    datasets = thermo_datasets(on_sample.as_euler("ZXZ", degrees=True))
    write_hdf5(tmp_path / "s.tfs.hdf5", datasets)
    (tmp_path / "s.pat").write_bytes(pat_bytes(PATTERNS, (3, 4)))
    write_hdf5(tmp_path / "t.tfs.hdf5", datasets | {"Site/EBSD/Patterns/Processed": PATTERNS.reshape(3, 4, 24, 32)})
    for name in ("s.pat", "t.tfs.hdf5"):
        with open_scan(tmp_path / name) as scan:
            detector, theirs = scan.detector, scan.metadata.reference
            assert (*detector.pc, detector.sample_tilt_deg, detector.camera_tilt_deg) == pytest.approx(
                (0.48, 0.3, 0.6, 68, 6)
            )
            assert scan.grid.step_um == (0.5, 0.5) and scan.metadata.centres.shape == (12, 3)
            assert [theirs.phase_names.get(number) for number in theirs.phase[:3]] == [None, "Nickel", "Iron"]
            np.testing.assert_allclose(theirs.euler_rad, EULER)
            np.testing.assert_array_equal(scan.read(0, 12), PATTERNS)


def test_a_detector_of_thermos_that_makes_no_sense_is_left_out(tmp_path):
    found = read_map(write_hdf5(tmp_path / "m.tfs.hdf5", thermo_datasets([0.0, 90, 0])))
    assert "camera_tilt_deg" not in found.geometry and "would tilt the camera by 68°" in found.warnings[0]


@pytest.mark.parametrize("name", ["m.cpr", "m.crc"])
def test_oxfords_binary_map(tmp_path, name):
    found = read_map(write_crc(tmp_path / name, EULER, (3, 4), np.arange(12) % 3))
    assert (found.frame, found.grid.shape, found.grid.step_um, found.voltage_kv) == ("oxford", (3, 4), (0.25, 0.25), 15)
    assert found.geometry == {"sample_tilt_deg": 70, "camera_tilt_deg": 4.5, "azimuth_deg": 0, "twist_deg": 0}
    assert [found.phase_names.get(number) for number in found.phase[:3]] == [None, "Nickel", "Iron bcc"]
    np.testing.assert_allclose(found.euler_rad, EULER, atol=1e-6)
    np.testing.assert_allclose(found.confidence, 0.4)
    assert "orientations, but no patterns" in refused("index", tmp_path / name, "--phase", "Ni")
    np.save(tmp_path / "m.npy", PATTERNS)
    with open_scan(tmp_path / "m.npy") as scan:
        assert (scan.grid.shape, scan.metadata.voltage_kv) == ((3, 4), 15)


def test_oxfords_binary_map_of_points_and_its_faults(tmp_path):
    path = write_crc(tmp_path / "m.cpr", EULER, more="[Acquisition Surface]\nEuler1=-7.0\nEuler2=5.0\nEuler3=0.0\n")
    found = read_map(path)
    assert found.grid.shape == (1, 12) and found.specimen_euler_rad is None
    assert "specimen orientation of (-7°, 5°, 0°)" in found.warnings[0]
    records = (tmp_path / "m.crc").read_bytes()
    for content, cause in ((records[:-3], "truncated: it holds 11 of its 12"), (records + bytes(5), "different maps")):
        (tmp_path / "m.crc").write_bytes(content)
        with pytest.raises(FormatError, match=cause):
            read_map(path)
    (tmp_path / "m.crc").unlink()
    with pytest.raises(FormatError, match=r"Put m\.crc beside it"):
        read_map(path)


@pytest.mark.parametrize("before_steps", ["length", "zero", "nothing"])
@pytest.mark.parametrize("columns", [9, 10, 14])
def test_edaxs_binary_map(tmp_path, before_steps, columns):
    phase = 1 + np.arange(12) % 2
    content = osc_bytes(COL / 2, ROW / 2, EULER, phase, ("Nickel", "Iron (Alpha)"), columns, (0.5, 0.5), before_steps)
    (tmp_path / "m.osc").write_bytes(content)
    found = read_map(tmp_path / "m.osc")
    assert (found.frame, found.grid.shape, found.grid.step_um) == ("edax", (3, 4), (0.5, 0.5))
    assert (found.phase.tolist(), found.phase_names) == (phase.tolist(), {1: "Nickel", 2: "Iron (Alpha)"})
    np.testing.assert_allclose(found.euler_rad, EULER, atol=1e-6)
    (tmp_path / "m.up1").write_bytes(up_bytes(PATTERNS))
    with open_scan(tmp_path / "m.up1") as scan:
        assert scan.grid.shape == (3, 4) and scan.detector.pc == pytest.approx((0.5, 0.3, 0.6))
    (tmp_path / "m.osc").write_bytes(content[:-60])
    with pytest.raises(FormatError, match=r"truncated: it holds 1[01] of its 12"):
        read_map(tmp_path / "m.osc")


def test_an_osc_of_a_scan_that_was_stopped(tmp_path):
    (tmp_path / "m.osc").write_bytes(osc_bytes(COL, ROW, EULER, unscanned=8))
    assert len(read_map(tmp_path / "m.osc").grid) == 12


@pytest.mark.long
def test_mtex_finds_the_same_points_in_the_binary_maps(tmp_path):
    phase = 1 + np.arange(12) // 8
    (tmp_path / "m.osc").write_bytes(osc_bytes(COL, ROW, EULER, phase, ("Nickel", "Iron bcc")))
    write_crc(tmp_path / "m.cpr", EULER, (3, 4), phase)
    for name, theirs in read_with_mtex([tmp_path / "m.osc", tmp_path / "m.cpr"]).items():
        ours = read_map(tmp_path / name)
        assert theirs["names"] == [ours.phase_names[number] for number in ours.phase]
        np.testing.assert_allclose(theirs["positions"], np.transpose(ours.grid.coordinates()))
        angles_deg = orix_error_deg(ours.euler_rad[[0] * 8], ours.euler_rad[:8])
        np.testing.assert_allclose(theirs["misorientation_deg"], angles_deg, atol=0.02)


@pytest.mark.parametrize("compression", ["LZ4", "Blosc", "Bitshuffle", "Zstd", "BZip2"])
def test_hdf5_filters(tmp_path, compression):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        options = getattr(hdf5plugin, compression)()
        file.create_dataset("1/EBSD/Data/Processed Patterns", data=PATTERNS // 16, chunks=(1, 24, 32), **options)
    with open_scan(tmp_path / "s.h5") as scan:
        np.testing.assert_array_equal(scan.read(0, 12), PATTERNS // 16)


def with_direct_chunks(path, number, chunks):
    with h5py.File(path, "w") as file:
        name, options = "1/EBSD/Data/Processed Patterns", {"compression": number, "allow_unknown_filter": True}
        patterns = file.create_dataset(name, PATTERNS.shape, "u1", chunks=(1, 24, 32), **options)
        for place, chunk in enumerate(chunks):
            patterns.id.write_direct_chunk((place, 0, 0), chunk.tobytes())
    return path


def test_a_filter_that_is_unknown_or_fails_is_named(tmp_path):
    assert "HDF5 filter 31999, which indexsvc lacks" in refused(
        "info", with_direct_chunks(tmp_path / "s", 31999, PATTERNS)
    )
    damaged = with_direct_chunks(tmp_path / "s", 1, PATTERNS)
    assert "(deflate), cannot be undone" in refused("index", damaged, "--phase", "Ni", "--out", tmp_path / "r.h5")
    with open_scan(with_direct_chunks(tmp_path / "s", 32004, PATTERNS)) as scan:
        np.testing.assert_array_equal(scan.read(0, 12), PATTERNS)


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("map.bcf", b"AAMVHFSS", "Bruker's composite file. In ESPRIT"),
        ("renamed", b"AAMVHFSS", "Bruker's composite file"),
        ("project.oipx", b"PK\x03\x04", "export the map as .h5oina"),
        ("map.ebsd", up_bytes(PATTERNS), "Index the .pat file beside it"),
        ("ni.sdf5", None, "MapSweeper. Give the phase by its name"),
    ],
    ids=["bcf", "renamed bcf", "oipx", "ebsd", "sdf5"],
)
def test_other_formats_are_named_with_the_way_out(tmp_path, name, start, words):
    path = tmp_path / name
    path.write_bytes(start + bytes(4096)) if start else write_hdf5(path, {"Data/Master/Dynamical/Upper": PATTERNS[0]})
    assert words in refused("info", path)
    with pytest.raises(FormatError, match=words):
        read_map(path)
    if start is None:
        np.save(tmp_path / "s.npy", PATTERNS)
        assert words in refused("index", tmp_path / "s.npy", "--phase", path, "--out", tmp_path / "r.h5")
