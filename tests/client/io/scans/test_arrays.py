"""Scans in `.npy` files, kikuchipy's files and folders of images."""

import shutil

import h5py
import numpy as np
import pytest
from PIL import Image

from indexsvc.errors import FormatError
from indexsvc_client import ScanOptions, open_scan
from tests.oracles import NICKEL_SCAN

PATTERNS = np.random.default_rng(0).integers(0, 255, (3, 4, 6, 8))
FLAT = PATTERNS.reshape(12, 6, 8)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f2", "f8", "i8"])
@pytest.mark.parametrize("order", "CF")
def test_npy_slices(tmp_path, dtype, order):
    with (tmp_path / "scan.dat").open("wb") as file:
        np.save(file, PATTERNS.astype(dtype, order=order))
    with open_scan(tmp_path / "scan.dat") as scan:
        assert (scan.grid.shape, scan.grid.row[5], scan.grid.col[5]) == ((3, 4), 1, 1)
        np.testing.assert_array_equal(scan.read(3, 6), FLAT[3:9])
        np.testing.assert_array_equal(scan.read(10, 99), FLAT[10:])


def test_a_plain_list_is_a_line_unless_its_shape_is_given(tmp_path):
    np.save(tmp_path / "s.npy", FLAT)
    for shape, expected in ((None, (1, 12)), ((4, 3), (4, 3))):
        with open_scan(tmp_path / "s.npy", ScanOptions(map_shape=shape)) as scan:
            assert scan.grid.shape == expected
    with pytest.raises(FormatError, match="12 patterns, which do not make a map of 5×3"):
        open_scan(tmp_path / "s.npy", ScanOptions(map_shape=(5, 3)))


@pytest.mark.parametrize(
    ("array", "keep", "cause"),
    [
        (PATTERNS, -1, "holds 11 of its 12"),
        (PATTERNS, 30, "header"),
        (PATTERNS, 0, "empty"),
        (np.arange(5), None, "the shape 5"),
        (FLAT[:0], None, "no patterns"),
        (FLAT.astype(complex), None, "complex"),
        (FLAT.astype(object), None, "object"),
    ],
)
def test_unusable_npy(tmp_path, array, keep, cause):
    np.save(tmp_path / "s.npy", array)
    (tmp_path / "s.npy").write_bytes((tmp_path / "s.npy").read_bytes()[:keep])
    with pytest.raises(FormatError, match=cause):
        open_scan(tmp_path / "s.npy")


@pytest.mark.parametrize("name", ["Scan 1", "Scan 2"])
def test_kikuchipy_file_reads_as_in_kikuchipy(name):
    import kikuchipy

    theirs = kikuchipy.load(NICKEL_SCAN, scan_group_names=name)
    with open_scan(NICKEL_SCAN, ScanOptions(name=name)) as scan:
        np.testing.assert_array_equal(scan.read(0, 9), theirs.data.reshape(9, 60, 60))
        np.testing.assert_array_equal(scan.metadata.static_background, theirs.static_background)
        np.testing.assert_allclose(scan.detector.pc, theirs.detector.pc_average, atol=1e-3)
        assert (scan.grid.shape, scan.grid.step_um) == ((3, 3), (1.5, 1.5))


def test_a_file_that_kikuchipy_writes_today(tmp_path):
    import kikuchipy

    signal = kikuchipy.signals.EBSD(PATTERNS.astype(np.uint16))
    signal.detector = kikuchipy.detectors.EBSDDetector(
        (6, 8), pc=(0.4, 0.2, 0.6), tilt=3, azimuthal=4, twist=5, sample_tilt=69
    )
    signal.save(tmp_path / "new.h5")
    with open_scan(tmp_path / "new.h5") as scan:
        np.testing.assert_array_equal(scan.read(0, 12), FLAT)
        found = scan.detector
    assert (scan.grid.shape, found.camera_tilt_deg, found.azimuth_deg, found.twist_deg, found.sample_tilt_deg) == (
        (3, 4),
        3,
        4,
        5,
        69,
    )


def test_unusable_hdf5(tmp_path):
    with pytest.raises(FormatError, match="It has 'Scan 1', 'Scan 2'"):
        open_scan(NICKEL_SCAN, ScanOptions(name="Scan 3"))
    path = shutil.copyfile(NICKEL_SCAN, tmp_path / "s.h5")
    with h5py.File(path, "r+") as file:
        file["Scan 1/EBSD/Header/n_rows"][0] = 4
    with pytest.raises(FormatError, match="9 patterns, which do not make a map of 4×3"):
        open_scan(path)
    path.write_bytes(NICKEL_SCAN.read_bytes()[:60_000])
    with pytest.raises(FormatError, match="truncated"):
        open_scan(path)


def save_images(folder, names, mode="L"):
    for name, pattern in zip(names, FLAT, strict=False):
        Image.fromarray(pattern.astype(np.uint8)).convert(mode).save(folder / name)


@pytest.mark.parametrize(("suffix", "mode"), [("png", "L"), ("TIF", "I;16"), ("bmp", "RGB"), ("tiff", "F")])
def test_images_by_running_number(tmp_path, suffix, mode):
    save_images(tmp_path, [f"ni20kV_{n}.{suffix}" for n in range(1, 13)], mode)
    save_images(tmp_path, ["background.png", "sem_1.png", f"._ni20kV_1.{suffix}"])
    (tmp_path / "Thumbs.db").write_bytes(b"?")
    (tmp_path / f"ni20kV_6.{suffix}").unlink()
    with open_scan(tmp_path, ScanOptions(map_shape=(3, 4))) as scan:
        np.testing.assert_array_equal(scan.read(0, 12), np.delete(FLAT, 5, axis=0))
        assert (scan.grid.row[5], scan.grid.col[5]) == (1, 2)


def test_images_whose_names_share_only_a_running_number(tmp_path):
    save_images(tmp_path, [f"Si_{5 - number}tilt_{number % 3}rot_{number + 1:03}.png" for number in range(12)])
    with open_scan(tmp_path) as scan:
        np.testing.assert_array_equal(scan.read(0, 12), FLAT)


def test_images_by_position(tmp_path):
    save_images(tmp_path, [f"p_x{150 * col + 50}y{20 * row}.png" for row in range(3) for col in range(4)])
    with open_scan(tmp_path) as scan:
        assert scan.grid.shape == (3, 4)
        np.testing.assert_array_equal(scan.read(0, 12), FLAT)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([], "no numbered images"),
        (["a_1.png", "a_2.png", "b_1.png", "b_2.png"], "more than one series"),
        (["a_1_507.png", "a_2_519.png", "a_3_533.png"], "more than one changing number"),
        (["run1_p1.png", "run1_p2.png", "run2_p1.png"], "more than one changing number"),
    ],
)
def test_ambiguous_folders_are_refused(tmp_path, names, cause):
    save_images(tmp_path, names)
    with pytest.raises(FormatError, match=cause):
        open_scan(tmp_path)
