import io
import queue
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

from indexsvc.errors import FormatError
from indexsvc_client import ScanOptions, follow_scan, index_scan, load_result
from tests.helpers import assert_same_result, refused, run, wait_until
from tests.vendor_files import ebsp_bytes, up_bytes

APPEND_HDF5 = """
import h5py, numpy
part = numpy.load("part.npy")
with h5py.File("s.hdf5", "a") as file:
    frames = file.get("frames") or file.create_dataset("frames", (0, 32, 32), "u1", maxshape=(None, 32, 32))
    frames.resize(len(part), axis=0)
    frames[:] = part
"""


@pytest.fixture
def follow(searcher):
    """Starts following in a thread, and gives the future result and a function that counts the points so far."""
    stop = threading.Event()
    with ThreadPoolExecutor() as pool:

        def start(path, **options):
            updates = []
            future = pool.submit(follow_scan, path, searcher, on_update=updates.append, stop=stop, **options)
            return future, lambda: sum(len(update.row) for update in updates)

        yield start
        stop.set()


@pytest.mark.parametrize(("name", "options"), [("live.npy", None), ("images", ScanOptions(map_shape=(36, 44)))])
def test_following_a_replay_gives_the_offline_result(follow, scan_file, reference, tmp_path, name, options):
    waiting = threading.Event()
    future, _ = follow(tmp_path / name, options=options, out=tmp_path / "r.h5", progress=lambda *_: waiting.set())
    wait_until(waiting.is_set)  # A file that is whole when it is first seen might still grow, so it is waited on.
    run("replay", scan_file, "--out", tmp_path / name, "--rate", 1500)
    future.result(60)
    assert_same_result(load_result(tmp_path / "r.h5"), reference)
    assert "exists" in refused("replay", scan_file, "--out", tmp_path / name)


@pytest.mark.long
def test_a_half_written_pattern_is_waited_for(follow, scan_file, reference, tmp_path):
    content = scan_file.read_bytes()
    future, count = follow(tmp_path / "s.npy")
    with (tmp_path / "s.npy").open("wb", buffering=0) as file:
        file.write(content[:50])
        file.write(content[50 : 128 + 1024 * 70 + 500])
        wait_until(lambda: count() == 70)
        file.write(content[file.tell() :])
    assert_same_result(future.result(60), reference)


@pytest.mark.long
def test_a_file_that_is_filled_in_over_zeros(follow, scan_file, reference, tmp_path):
    patterns = np.load(scan_file)
    target = np.lib.format.open_memmap(tmp_path / "s.npy", "w+", np.uint8, patterns.shape)
    future, count = follow(tmp_path / "s.npy")
    target[:2] = patterns[:2]
    target[2, 0, :10] = patterns[2, 0, :10]
    target[2, 1, 25:] = patterns[2, 1, 25:]  # as a copy that runs backward leaves it
    wait_until(lambda: count() == 88)
    for row in range(2, 36):
        target[row] = patterns[row]
    assert_same_result(future.result(60), reference)


def test_a_half_written_image_does_not_hold_up_the_others(follow, scan_file, searcher, tmp_path):
    patterns, images = np.load(scan_file)[:3, :4], []
    for pattern in patterns.reshape(-1, 32, 32):
        Image.fromarray(pattern).save(buffer := io.BytesIO(), "PNG")
        images.append(buffer.getvalue())
    for number, content in enumerate(images):
        (tmp_path / f"p_{number}.png").write_bytes({5: content[:300], 7: b""}.get(number, content))
    future, count = follow(tmp_path, options=ScanOptions(map_shape=(3, 4)))
    wait_until(lambda: count() == 10)
    for number in (5, 7):
        (tmp_path / f"p_{number}.png").write_bytes(images[number])
    assert_same_result(future.result(60), index_scan(patterns, searcher))


@pytest.mark.long
def test_an_acquisition_that_stops_gives_what_there_is_and_can_be_resumed(scan_file, searcher, reference, tmp_path):
    path, out = tmp_path / "s.npy", tmp_path / "r.h5"
    with pytest.raises(FormatError, match="No pattern has arrived"):
        follow_scan(path, searcher, idle_s=0.1)
    path.write_bytes(scan_file.read_bytes()[:300_000])
    result = follow_scan(path, searcher, out=out, idle_s=0.3)
    assert len(load_result(out)) == 292 and "incomplete" in result.warnings[0]
    path.write_bytes(scan_file.read_bytes())
    updates = queue.Queue()
    assert_same_result(follow_scan(path, searcher, out=out, resume=True, on_update=updates.put), reference)
    assert len(updates.get().row) == 292


def test_a_file_that_is_replaced_is_refused(follow, scan_file, tmp_path):
    (tmp_path / "s.npy").write_bytes(scan_file.read_bytes()[:100_000])
    future, count = follow(tmp_path / "s.npy")
    wait_until(count)
    (tmp_path / "s.npy").write_bytes(scan_file.read_bytes()[:10_000])
    with pytest.raises(FormatError, match=r"shrunk|truncated"):
        future.result(60)


@pytest.mark.parametrize("kind", ["up1", "ebsp", "nordif", "hdf5"])
@pytest.mark.long
def test_makers_files_as_they_grow(follow, scan_file, searcher, tmp_path, kind):
    patterns = np.load(scan_file)[:6, :6]
    flat, path = patterns.reshape(-1, 32, 32), tmp_path / {"nordif": "Pattern.dat"}.get(kind, f"s.{kind}")
    (tmp_path / "Setting.txt").write_text("[Acquisition settings]\nResolution\t32x32\n[Area]\nNumber of samples\t6x6\n")
    content = {"up1": up_bytes(flat, (6, 6)), "ebsp": ebsp_bytes(flat, (6, 6), 4)}.get(kind, flat.tobytes())
    future, count = follow(path, options=ScanOptions(name="frames", map_shape=(6, 6)) if kind == "hdf5" else None)
    for stored in (2, 9, 20, 36):
        if kind == "hdf5":  # The writer is another process, which a lock would stop.
            np.save(tmp_path / "part.npy", flat[:stored])
            subprocess.run([sys.executable, "-c", APPEND_HDF5], cwd=tmp_path, check=True)
        else:
            with path.open("ab") as file:
                file.write(
                    content[file.tell() : len(content) - (36 - stored) * (1058 if kind == "ebsp" else 1024) + 99]
                )
        wait_until(lambda stored=stored: count() == stored or future.done())
    assert_same_result(future.result(60), index_scan(patterns, searcher))


@pytest.mark.long
def test_a_file_whose_header_grows_is_not_taken_for_complete(follow, scan_file, tmp_path):
    patterns = np.load(scan_file)
    np.save(tmp_path / "s.npy", patterns[:1])
    future, count = follow(tmp_path / "s.npy", idle_s=4)
    wait_until(lambda: count() == 44)
    time.sleep(2.5)
    np.save(tmp_path / "next.npy", patterns[:3])
    (tmp_path / "next.npy").replace(tmp_path / "s.npy")
    assert len(future.result(60)) == 132


@pytest.mark.long
def test_points_that_a_file_was_never_given_are_missing_and_not_blank(follow, scan_file, reference, tmp_path):
    patterns = np.load(scan_file)[:4]
    target = np.lib.format.open_memmap(tmp_path / "s.npy", "w+", np.uint8, patterns.shape)
    target[0] = patterns[0]
    future, count = follow(tmp_path / "s.npy", idle_s=2)
    target[1, 30:] = patterns[1, 30:]  # The second row is scanned backwards.
    wait_until(lambda: count() == 58)
    target[1] = patterns[1]
    result = future.result(60)
    np.testing.assert_array_equal(result.euler_rad, reference.euler_rad[:88])
    assert "88 of its 176 points did not arrive" in result.warnings[-1]


def test_a_corrupt_image_costs_one_point_and_a_stopped_run_can_be_resumed(scan_file, searcher, tmp_path):
    (folder := tmp_path / "images").mkdir()
    for number, pattern in enumerate(np.load(scan_file)[0, :8]):
        Image.fromarray(pattern).save(folder / f"p_{number}.tif")
    (folder / "p_3.tif").write_bytes(b"II*\0")
    result = follow_scan(folder, searcher, idle_s=0.3)
    assert len(result) == 7 and "p_3.tif" in result.warnings[-1]
    stop = threading.Event()
    result = follow_scan(folder, searcher, out=tmp_path / "r.h5", stop=stop, on_update=lambda update: stop.set())
    assert "the run was stopped" in result.warnings[-1] and (tmp_path / "r.h5.partial").exists()


@pytest.mark.long
def test_a_folder_that_proves_hexagonal_after_its_first_row_says_so(scan_file, searcher, tmp_path):
    patterns = np.load(scan_file)

    def write(row):
        for col in range(4):
            Image.fromarray(patterns[row, col]).save(tmp_path / f"p_x{100 * col + 50 * (row % 2)}y{87 * row}.tif")

    write(0)
    result = follow_scan(tmp_path, searcher, idle_s=1, on_start=lambda _: [write(row) for row in (1, 2)])
    assert len(result) == 12 and any("is hexagonal" in warning for warning in result.warnings)
