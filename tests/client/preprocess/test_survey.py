"""A sample decides the detector mask and the static background, and no odd first pattern does."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from indexsvc.forward import Detector, circular_mask
from indexsvc_client import ScanOptions, detector_mask, follow_scan, index_scan, load_result, open_scan
from indexsvc_client.io.scans import ArrayScan
from tests.helpers import assert_same_result, run, wait_until
from tests.oracles import NICKEL_SCAN, kikuchipy_projection, random_orientations

ROW, COL = np.mgrid[:32, :32]
STATIC = 200 * np.exp(-((ROW - 18) ** 2 + (COL - 15) ** 2) / 22**2)


def dark(patterns):
    return np.random.default_rng(1).normal(8, 3, patterns.shape).clip(0)


def shadowed(patterns):
    return np.where(ROW < 12, dark(patterns), patterns)


@pytest.fixture(scope="module")
def bands(scan_file):
    patterns = np.load(scan_file)[:5].reshape(-1, 32, 32).astype(float)
    detail = patterns - gaussian_filter(patterns, 3, axes=(1, 2))
    return detail / detail.std()


def with_static(patterns):
    scan = ArrayScan(patterns, ScanOptions(map_shape=(5, 44)))
    scan.metadata.static_background = STATIC
    return scan


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize("spoil", [dark, shadowed])
@pytest.mark.long
def test_a_bad_start_changes_nothing_for_the_other_points(bands, searcher, spoil, count):
    patterns = STATIC * (1 + 0.1 * bands)
    good = index_scan(with_static(patterns), searcher)
    patterns[:count] = spoil(patterns[:count])
    result = index_scan(with_static(patterns), searcher)
    assert (result.run_record.scan.static_background, result.run_record.settings.used_pixels) == ("file", 1024)
    np.testing.assert_array_equal(result.euler_rad[count:], good.euler_rad[count:])


@pytest.mark.long
def test_corrected_patterns_are_not_corrected_again_for_one_odd_one(bands, searcher):
    patterns = 128 + 20 * bands
    patterns[0] = STATIC
    assert index_scan(with_static(patterns), searcher).run_record.scan.static_background == "none"


def test_a_round_screen_is_found_behind_a_dark_start_and_a_lasting_shadow_is_masked(bands):
    patterns = (128 + 20 * bands) * circular_mask((32, 32))
    expected = detector_mask(ArrayScan(patterns), (32, 32))
    patterns[:3] = dark(patterns[:3])
    assert not expected[0, 0] and np.array_equal(detector_mask(ArrayScan(patterns), (32, 32)), expected)
    assert not detector_mask(ArrayScan(shadowed(128 + 20 * bands)), (32, 32))[:12].any()


@pytest.fixture(scope="module")
def large(master):
    patterns = kikuchipy_projection(master, Detector((120, 160), (0.5, 0.25, 0.6)), random_orientations(6, 1))
    return (patterns - patterns.mean()) / patterns.std()


@pytest.mark.parametrize("kind", ["raw", "corrected", "smooth corners"])
@pytest.mark.parametrize(("width", "radius"), [(120, 62), (160, 76)])
def test_grey_corners_are_masked(large, kind, width, radius):
    bands = large[:, :, :width]
    row, col = np.mgrid[:120, :width]
    distance = np.hypot(row - 57, col - width / 2 - 2)
    noise = np.random.default_rng(0).normal(size=bands.shape)
    inside, outside, everywhere = {
        "raw": (150 * np.exp(-((distance / 90) ** 2)) * (1 + 0.05 * bands), 40, 3 * noise),
        "corrected": (128 + 20 * bands, 128, 5 * noise),
        "smooth corners": (128 + 20 * bands + 20 * noise, 100 + row / 4 + col / 9, 0),
    }[kind]
    patterns = gaussian_filter(np.where(distance < radius, inside, outside) + everywhere, 0.5, axes=(1, 2))
    for scan in (ArrayScan(patterns), ArrayScan(patterns[0])):
        mask = detector_mask(scan, (60, width // 2))
        assert not mask[distance[::2, ::2] > radius + 1].any() and mask[distance[::2, ::2] < radius - 10].all()


def test_a_screen_that_fills_the_frame_is_not_taken_for_round(large):
    row, col = np.mgrid[:120, :160]
    background = np.exp(-((row - 60) ** 2 + (col - 80) ** 2) / 70**2)
    for pattern in (*large, *(background * (1 + 0.05 * large))):
        assert detector_mask(ArrayScan(pattern), (60, 80)).all()
    with open_scan(NICKEL_SCAN) as scan:
        assert detector_mask(scan, (60, 60)).all()


@pytest.mark.long
@pytest.mark.parametrize("spoil", [dark, shadowed])
@pytest.mark.parametrize("screen", [True, circular_mask((32, 32))], ids=["square", "round"])
def test_a_live_run_waits_for_a_sample_and_agrees_with_the_finished_file(bands, searcher, tmp_path, spoil, screen):
    patterns = (128 + 20 * bands) * screen
    patterns[:2] = spoil(patterns[:2])
    np.save(tmp_path / "whole.npy", patterns.astype(np.uint8).reshape(5, 44, 32, 32))
    content = (tmp_path / "whole.npy").read_bytes()
    started = threading.Event()
    with ThreadPoolExecutor() as pool, (tmp_path / "s.npy").open("wb", buffering=0) as file:
        file.write(content[: 128 + 2 * 1024])
        future = pool.submit(follow_scan, tmp_path / "s.npy", searcher, idle_s=20, on_start=lambda _: started.set())
        time.sleep(1)
        assert not started.is_set()
        file.write(content[file.tell() : 128 + 20 * 1024])
        wait_until(started.is_set, 15)
        file.write(content[file.tell() :])
        assert_same_result(future.result(60), index_scan(tmp_path / "whole.npy", searcher))


@pytest.mark.long
def test_negatives_that_are_filled_in_over_zeros_are_followed(scan_file, searcher, tmp_path):
    patterns = np.load(scan_file)[:3]
    target = np.lib.format.open_memmap(tmp_path / "s.npy", "w+", np.uint8, patterns.shape)
    target[0] = 255 - patterns[0, :, ::-1]
    updates = []
    options = ScanOptions(flip="vertical", invert_contrast=True)
    with ThreadPoolExecutor() as pool:
        future = pool.submit(follow_scan, tmp_path / "s.npy", searcher, options=options, on_update=updates.append)
        wait_until(lambda: updates)
        target[1:] = 255 - patterns[1:, :, ::-1]
        assert_same_result(future.result(60), index_scan(patterns, searcher))


def test_a_flip_turns_the_files_background_and_a_given_one_with_the_patterns(bands, fine, searcher, tmp_path):
    with open_scan(NICKEL_SCAN) as stored, open_scan(NICKEL_SCAN, ScanOptions(flip="both")) as flipped:
        np.testing.assert_array_equal(flipped.read(0, 9), stored.read(0, 9)[:, ::-1, ::-1])
        np.testing.assert_array_equal(flipped.metadata.static_background, stored.metadata.static_background[::-1, ::-1])

    patterns = STATIC * (1 + 0.1 * bands[:20])
    np.save(tmp_path / "s.npy", patterns[:, ::-1])
    np.save(tmp_path / "static.npy", STATIC[::-1])
    flags = "--flip", "vertical", "--background", tmp_path / "static.npy", "--no-pictures"
    run("index", tmp_path / "s.npy", "--dictionary", fine.path, "--out", tmp_path / "r.h5", *flags)
    assert_same_result(load_result(tmp_path / "r.h5"), index_scan(patterns, searcher, background=STATIC))


@pytest.mark.long
def test_a_live_run_whose_whole_start_was_shadowed_says_so(scan_file, searcher, tmp_path):
    patterns = np.load(scan_file)
    patterns[:12, :, :11] = 1 + patterns[:12, :, :11] % 2
    target = np.lib.format.open_memmap(tmp_path / "s.npy", "w+", np.uint8, patterns.shape)
    target[:12] = patterns[:12]
    result = follow_scan(tmp_path / "s.npy", searcher, on_start=lambda _: np.copyto(target, patterns))
    assert any("chosen from the start of the scan" in warning for warning in result.warnings)
    assert index_scan(patterns, searcher).run_record.settings.used_pixels == 1024
