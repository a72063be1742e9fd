import io
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

from indexsvc.errors import FormatError
from indexsvc_client import ScanOptions, follow_scan, index_scan, load_result
from tests.helpers import assert_same_result, refused, run, wait_until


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
    future, _ = follow(tmp_path / name, options=options, out=tmp_path / "r.h5")
    run("replay", scan_file, "--out", tmp_path / name, "--rate", 1500)
    future.result(60)
    assert_same_result(load_result(tmp_path / "r.h5"), reference)
    assert "exists" in refused("replay", scan_file, "--out", tmp_path / name)


def test_a_half_written_pattern_is_waited_for(follow, scan_file, reference, tmp_path):
    content = scan_file.read_bytes()
    future, count = follow(tmp_path / "s.npy")
    with (tmp_path / "s.npy").open("wb", buffering=0) as file:
        file.write(content[:50])
        file.write(content[50 : 128 + 1024 * 70 + 500])
        wait_until(lambda: count() == 70)
        file.write(content[file.tell() :])
    assert_same_result(future.result(60), reference)


def test_a_file_that_is_filled_in_over_zeros(follow, scan_file, reference, tmp_path):
    patterns = np.load(scan_file)
    target = np.lib.format.open_memmap(tmp_path / "s.npy", "w+", np.uint8, patterns.shape)
    future, count = follow(tmp_path / "s.npy")
    target[:2] = patterns[:2]
    target[2, 0, :10] = patterns[2, 0, :10]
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
