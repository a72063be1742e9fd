"""kikuchipy's signals and Dask arrays as scans."""

import subprocess
import sys
from collections import Counter

import dask.array as da
import h5py
import kikuchipy as kp
import numpy as np
import pytest
from orix.crystal_map import CrystalMap, PhaseList, create_coordinate_arrays
from orix.quaternion import Rotation

from indexsvc.errors import FormatError, InputError
from indexsvc.forward import simulate_patterns
from indexsvc_client import ScanOptions, open_scan
from indexsvc_client.io.scans import lazy
from tests.oracles import KIKUCHIPY_DATA, NICKEL_MASTER, NICKEL_SCAN, correlations, orix_error_deg, stored_nickel_euler

PATTERNS = np.random.default_rng(0).integers(0, 256, (12, 10, 6, 8), np.uint8)
FLAT = PATTERNS.reshape(-1, 6, 8)
EULER = np.random.default_rng(1).uniform(0.1, 3, (120, 3))


def counted(patterns, chunks):
    """A Dask array, and how often each of its chunks has been computed."""
    counts = Counter()

    def count(block, block_id=None):
        counts[block_id] += 1
        return block

    return da.from_array(patterns, chunks).map_blocks(count, meta=patterns[:0]), counts


def crystal_map(rotations=None, **more):
    coordinates, _ = create_coordinate_arrays((12, 10))
    rotations = Rotation.from_euler(EULER) if rotations is None else rotations
    return CrystalMap(rotations, phase_list=PhaseList(names=["ni"], space_groups=[225]), **coordinates, **more)


@pytest.mark.parametrize(("patterns", "chunks"), [(PATTERNS, (5, 4, 3, 8)), (FLAT, (7, 6, 8)), (FLAT[0], 3)])
def test_any_run_of_a_dask_array_is_read_rightly(patterns, chunks):
    truth = patterns.reshape(-1, 6, 8)
    with open_scan(da.from_array(patterns, chunks)) as scan:
        for start, count in [(0, 1), (1, 3), (4, 37), (41, 2), (30, 10), (99, 50), (0, 120), (119, 1), (8, 4)]:
            found = scan.read(start, count)
            np.testing.assert_array_equal(found, truth[start : start + count])
            found[:] = 0  # This must reach neither the source nor a later read.
    assert truth.any(axis=(1, 2)).all()


@pytest.mark.parametrize("wrap", [lambda array: array, kp.signals.LazyEBSD])
def test_lazy_patterns_are_computed_a_block_at_a_time_and_not_for_each_read(wrap):
    array, counts = counted(PATTERNS, (4, 5, 6, 8))
    scan = open_scan(wrap(array))
    assert not counts
    scan.read(57, 1)
    assert counts == {(1, 1, 0, 0): 1}
    for start in range(0, 120, 3):
        scan.read(start, 3)
        assert max(row for row, *_ in counts) <= max((start + 2) // 40, 1)
    assert len(counts) == 6 and max(counts.values()) <= 2


@pytest.mark.parametrize("ahead", [3, 25])
def test_one_huge_chunk_is_not_read_whole(monkeypatch, ahead):
    class Source:
        shape, dtype, ndim = PATTERNS.shape, PATTERNS.dtype, 4
        largest = 0

        def __getitem__(self, where):
            self.largest = max(self.largest, PATTERNS[where].size)
            return PATTERNS[where]

    monkeypatch.setattr(lazy, "_READ_AHEAD_BYTES", ahead * 48)
    source = Source()
    scan = open_scan(da.from_array(source, chunks=-1))
    np.testing.assert_array_equal(np.concatenate([scan.read(start, 4) for start in range(0, 120, 4)]), FLAT)
    assert source.largest <= 2 * (ahead + 4) * 48


def test_an_hdf5_dataset_is_sliced_and_not_loaded(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        patterns = file.create_dataset("p", (1000, 1000, 1000, 1000), "u2", chunks=(1, 1, 1000, 1000), fillvalue=7)
        assert open_scan(patterns).read_at(500, 3).mean() == 7


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_signal_states_what_its_file_does(is_lazy):
    with open_scan(NICKEL_SCAN) as file, open_scan(kp.load(NICKEL_SCAN, lazy=is_lazy)) as signal:
        np.testing.assert_array_equal(signal.read(0, 9), file.read(0, 9))
        assert (signal.grid.shape, signal.grid.step_um, signal.metadata.voltage_kv) == ((3, 3), (1.5, 1.5), 20)
        for name, value in file.metadata.geometry.items():
            assert signal.metadata.geometry[name] == pytest.approx(value)
        np.testing.assert_allclose(signal.metadata.centres, file.metadata.centres)
        np.testing.assert_array_equal(signal.metadata.static_background, file.metadata.static_background)
        theirs = signal.metadata.reference
        assert orix_error_deg(theirs.euler_rad, stored_nickel_euler(), "C1").max() < 1e-3
        np.testing.assert_allclose(theirs.confidence, file.metadata.reference.confidence)
        assert (theirs.confidence_name, theirs.phase_names) == ("score", {0: "ni"})


@pytest.mark.long
def test_a_signals_geometry_gives_the_patterns_that_kikuchipy_simulates(master):
    """Far from the defaults: not square, in Oxford's convention, and with all four angles."""
    detector = kp.detectors.EBSDDetector(
        (40, 56), pc=(0.42, 0.55, 0.5), convention="oxford", sample_tilt=66, tilt=8, azimuthal=6, twist=-4
    )
    rotations = Rotation.from_euler(EULER[:2])
    theirs = kp.load(NICKEL_MASTER, projection="lambert", hemisphere="both")
    theirs.data = theirs.data.astype(np.float32)
    signal = theirs.get_patterns(rotations, detector, compute=True, show_progressbar=False)
    scan = open_scan(signal)
    ours = simulate_patterns(master, scan.detector, scan.metadata.reference.orientations(slice(2), master.phase))
    assert correlations(ours, signal.data).min() > 0.999


@pytest.mark.parametrize("convention", ["bruker", "oxford", "edax"])
def test_placeholders_are_not_stated(convention):
    detector = kp.detectors.EBSDDetector((6, 8), convention=convention)
    signal = kp.signals.EBSD(PATTERNS, detector=detector, xmap=CrystalMap.empty((12, 10)))
    scan = open_scan(signal)
    metadata = scan.metadata
    assert (metadata.geometry, metadata.reference, metadata.voltage_kv, scan.grid.step_um) == ({}, None, None, None)
    signal.detector.tilt = 9
    geometry = open_scan(signal).metadata.geometry
    assert geometry["camera_tilt_deg"] == 9 and "pc" not in geometry


def test_steps_are_in_micrometres_and_kikuchipys_stand_in_is_none():
    signal = kp.signals.EBSD(PATTERNS)
    for axis, scale in zip(signal.axes_manager.navigation_axes, (50, 80), strict=True):
        axis.scale, axis.units = scale, "nm"
    assert open_scan(signal).grid.step_um == pytest.approx((0.05, 0.08))
    assert open_scan(signal, ScanOptions(step_um=3)).grid.step_um == (3, 3)
    stepless = open_scan(kp.load(KIKUCHIPY_DATA / "edax_binary/edax_binary.up1"))
    assert stepless.grid.step_um is None and "step of 1 µm is not used" in stepless.metadata.notes[0]


def test_a_slice_of_a_signal_keeps_each_points_own_centre_and_orientation():
    centres = np.random.default_rng(2).normal((0.4, 0.3, 0.6), 0.01, (12, 10, 3))
    signal = kp.signals.EBSD(PATTERNS, detector=kp.detectors.EBSDDetector((6, 8), pc=centres), xmap=crystal_map())
    scan = open_scan(signal.inav[2:7, 3:6])
    assert scan.grid.shape == (3, 5)
    np.testing.assert_array_equal(scan.metadata.centres, centres[3:6, 2:7].reshape(-1, 3))
    true_euler = EULER.reshape(12, 10, 3)[3:6, 2:7].reshape(-1, 3)
    assert orix_error_deg(scan.metadata.reference.euler_rad, true_euler, "C1").max() < 1e-3
    assert open_scan(signal.inav[::-1, :]).metadata.reference is None


def test_a_masked_crystal_map_with_several_matches_gives_the_best_of_each():
    is_in_data = np.arange(120) % 7 > 0
    matches = Rotation.from_euler(np.stack([EULER, EULER[::-1]], axis=1))
    scores = np.linspace((0.9, 0.2), (0.5, 0.1), 120)
    signal = kp.signals.EBSD(PATTERNS, xmap=crystal_map(matches, is_in_data=is_in_data, prop={"scores": scores}))
    theirs = open_scan(signal).metadata.reference
    np.testing.assert_array_equal(theirs.phase >= 0, is_in_data)
    np.testing.assert_array_equal(theirs.confidence[is_in_data], scores[is_in_data, 0])
    assert orix_error_deg(theirs.euler_rad[is_in_data], EULER[is_in_data], "C1").max() < 1e-3


def test_options_apply_to_a_signal_and_its_background():
    signal = kp.signals.LazyEBSD(da.from_array(FLAT), static_background=da.from_array(FLAT[5]))
    scan = open_scan(signal, ScanOptions(map_shape=(8, 15), flip="vertical", invert_contrast=True))
    np.testing.assert_array_equal(scan.read_at(1, 2)[0], 255 - FLAT[17, ::-1])
    np.testing.assert_array_equal(scan.metadata.static_background, 255 - FLAT[5, ::-1])


def test_what_is_not_a_scan_is_refused():
    array = da.from_array(FLAT)
    for thing, message in [
        (array[array[:, 0, 0] > 9], "compute_chunk_sizes"),
        (kp.load(NICKEL_MASTER), "is not a scan"),
        (kp.signals.EBSD(PATTERNS).transpose(signal_axes=1), "is not a scan"),
        ({"patterns": FLAT}, "A dict is not a scan"),
        ([FLAT[0], FLAT[0, 1:]], "of one size"),
        (open_scan(FLAT), "open already"),
        (array[0, 0], "has the shape 8"),
    ]:
        with pytest.raises(InputError, match=message):
            open_scan(thing)
    with pytest.raises(FormatError, match="by zero"):
        open_scan(array.map_blocks(lambda block: 1 // 0, meta=FLAT[:0])).read(0, 1)


@pytest.mark.long
def test_an_array_needs_neither_kikuchipy_nor_dask():
    script = (
        "import sys, numpy, indexsvc_client; indexsvc_client.open_scan(numpy.ones((2, 8, 8)));"
        "print({'dask', 'kikuchipy', 'hyperspy', 'orix'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
