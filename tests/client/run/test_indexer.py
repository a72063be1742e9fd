import errno
import queue
import time

import numpy as np
import pytest

from indexsvc.errors import DictionaryChangedError, InputError
from indexsvc_client import Batch, Indexer, SearchOptions, Settings, embed, index_scan, load_result
from indexsvc_client.result.journal import read_journal
from tests.helpers import assert_same_result, wait_until


@pytest.fixture(scope="module")
def points(scan_file):
    row, col = np.divmod(np.arange(36 * 44), 44)
    patterns = np.load(scan_file).reshape(-1, 32, 32)
    return lambda rows: Batch(row[rows], col[rows], patterns[rows])


@pytest.mark.parametrize("grid", [None, (36, 44)])
@pytest.mark.long
def test_any_order_batching_and_repetition_gives_the_offline_result(searcher, reference, points, grid):
    rng = np.random.default_rng(0)
    order = rng.permutation(np.concatenate([np.arange(len(reference)), np.arange(200)]))
    batches = map(points, np.split(order, np.sort(rng.integers(0, len(order), 40))))
    with Indexer(searcher, grid=grid, live=True) as indexer:
        updates = list(indexer.run(batches))
        assert_same_result(indexer.finish(), reference)
    assert sum(len(update.row) for update in updates) == len(reference)
    settled = np.concatenate([update.settled.row * 44 + update.settled.col for update in updates])
    assert len(set(settled)) == len(settled) == (36 * 44 if grid else 35 * 43)
    similarity = np.concatenate([update.settled.neighborhood_similarity for update in updates])
    np.testing.assert_array_equal(similarity, reference.neighborhood_similarity[settled])


def test_orientations_come_at_once_and_similarity_when_the_neighbours_are_in(searcher, reference, points):
    camera, agreeing = queue.Queue(), []
    with Indexer(searcher, grid=(36, 44), live=True) as indexer:
        updates = indexer.run(iter(camera.get, None))
        camera.put((0, 0, points(0).patterns))
        np.testing.assert_array_equal(next(updates).euler_rad, reference.euler_rad[:1])
        for row in range(35):
            camera.put(points(slice(44 * row, 44 * row + 44)))
            settled = next(updates).settled
            assert set(settled.row) == ({row - 1} if row else set())
            agreeing += list(settled.pixel_class == reference.pixel_class[settled.row * 44 + settled.col])
        camera.put(None)
        assert list(updates) == [] and np.mean(agreeing) > 0.8
        assert "44 of its 1,584 points did not arrive" in indexer.finish().warnings[0]


@pytest.mark.long
def test_a_camera_may_reuse_its_buffer(searcher, reference, points):
    def frames():
        buffer = np.empty((44, 32, 32), np.uint8)
        for row in range(36):
            buffer[:] = points(slice(44 * row, 44 * row + 44)).patterns
            yield np.full(44, row), np.arange(44), buffer

    with Indexer(searcher) as indexer:
        list(indexer.run(frames()))
        assert_same_result(indexer.finish(), reference)


@pytest.mark.long
def test_a_bad_batch_loses_nothing_and_the_run_can_go_on(searcher, reference, points):
    with Indexer(searcher, grid=(36, 44)) as indexer:
        for bad, cause in (
            ((40, 0, points(0).patterns), "outside the 36×44 map"),
            ((9, 9, np.ones((5, 5))), "smaller"),
            (([1, 2], [1], points(0).patterns), "2 rows"),
        ):
            with pytest.raises(InputError, match=cause):
                list(indexer.run([points(slice(100)), bad, points(slice(100, 300))]))
            assert len(indexer) == 100
        list(indexer.run([points(slice(None))]))
        assert_same_result(indexer.finish(), reference)


@pytest.fixture
def unfinished(searcher, points, tmp_path):
    with Indexer(searcher, out=tmp_path / "r.h5") as indexer:
        list(indexer.run(points(slice(start, start + 100)) for start in range(0, 300, 100)))
    return tmp_path / "r.h5"


@pytest.mark.long
def test_a_journal_cut_anywhere_keeps_its_whole_batches(unfinished, searcher, reference, points):
    path = unfinished.with_name("r.h5.partial")
    content, counts = path.read_bytes(), []
    for length in (0, 5, 30, 500, *range(5000, len(content), 20_011), len(content) - 1):
        path.write_bytes(content[:length])
        counts.append(len(read_journal(path)[1]))
    assert counts == sorted(counts) and set(counts) == {0, 100, 200}
    with Indexer(searcher, out=unfinished, existing="resume") as indexer:
        assert sum(len(update.row) for update in indexer.run([points(slice(None))])) == len(reference) - 200
        assert len(load_result(path)) == len(reference)
        indexer.finish()
    assert_same_result(load_result(unfinished), reference)


def test_a_journal_is_not_mixed_with_another_run(unfinished, searcher, small):
    with pytest.raises(InputError, match="300 points of an unfinished run"):
        Indexer(searcher, out=unfinished)
    with pytest.raises(DictionaryChangedError):
        Indexer(embed(small), out=unfinished, existing="resume")
    with pytest.raises(InputError, match="k = 40, not 20"):
        Indexer(searcher, Settings(search=SearchOptions(k=20)), out=unfinished, existing="resume")
    with pytest.raises(InputError, match="static_background"):
        Indexer(searcher, static=np.ones((32, 32)), out=unfinished, existing="resume")
    with Indexer(searcher, out=unfinished, existing="resume") as first, pytest.raises(InputError, match="Another run"):
        assert len(first) == 300
        Indexer(searcher, out=unfinished, existing="replace")


@pytest.mark.long
def test_patterns_that_were_taken_survive_a_failed_search(searcher, reference, points, monkeypatch):
    camera = queue.Queue()

    def frames():
        yield points(slice(100))
        yield camera.get()  # still blocked here when the run fails

    with Indexer(searcher) as indexer:
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(searcher, "search_with", lambda *arguments, **options: time.sleep(0.2) or 1 / 0)
            list(indexer.run(frames()))
        camera.put(points(slice(100, 200)))
        wait_until(lambda: not indexer.is_new(*points(slice(100, 200))[:2]).any())
        list(indexer.run([points(slice(200, None))]))
        assert_same_result(indexer.finish(), reference)


@pytest.mark.long
def test_another_scan_is_not_resumed_and_starting_afresh_keeps_the_old_points_until_it_ends(
    unfinished, searcher, scan_file
):
    other = np.load(scan_file)
    other[:, 1:] = other[:, :0:-1]
    with pytest.raises(InputError, match="another scan"):
        index_scan(other, searcher, out=unfinished, resume=True)
    with Indexer(searcher, out=unfinished, existing="replace"):
        pass
    assert len(load_result(f"{unfinished}.partial.previous")) == 300
    index_scan(other[:2].tolist(), searcher, out=unfinished)
    assert [path.name for path in unfinished.parent.iterdir()] == ["r.h5"]


def test_a_journal_from_a_newer_release_is_named(searcher, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("indexsvc_client.result.journal.FORMAT_VERSION", 3)
        with Indexer(searcher, out=tmp_path / "r.h5") as indexer:
            list(indexer.run([Batch(0, 0, np.zeros((32, 32)))]))
    with pytest.raises(InputError, match="format version 3, and this indexsvc reads up to 2"):
        load_result(tmp_path / "r.h5.partial")


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_still_takes_a_journal(searcher, points, tmp_path, monkeypatch, number):
    def refuse(*arguments, **options):
        raise OSError(number, "No locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with Indexer(searcher, out=tmp_path / "r.h5") as indexer:
        list(indexer.run([points(slice(10))]))
    assert len(load_result(tmp_path / "r.h5.partial")) == 10
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5.partial"]


def test_a_run_of_the_first_release_is_seen_to_hold_its_journal(unfinished, searcher):
    fcntl = pytest.importorskip("fcntl")
    with unfinished.with_name("r.h5.partial").open("ab") as journal:
        fcntl.flock(journal, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="Another run"):
            Indexer(searcher, out=unfinished, existing="replace")
    assert len(load_result(journal.name)) == 300


def test_the_lock_beside_the_journal_that_windows_needs(unfinished, searcher, monkeypatch):
    monkeypatch.setattr("indexsvc_client.result.journal._LOCKS_KEEP_READERS_OUT", True)
    for _ in range(2):  # The second time shows that the first let go.
        with Indexer(searcher, out=unfinished, existing="resume"), pytest.raises(InputError, match="Another run"):
            Indexer(searcher, out=unfinished, existing="replace")
    assert len(load_result(f"{unfinished}.partial")) == 300


def test_the_map_so_far_can_be_analysed_while_the_run_goes_on(searcher, reference, points, tmp_path):
    with Indexer(searcher, grid=(4, 44), out=tmp_path / "r.h5") as indexer:
        so_far = [indexer.analyze() for _ in indexer.run(points(slice(44 * n, 44 * n + 44)) for n in range(4))]
        assert [len(result) for result in so_far] == [44, 88, 132, 176]
        assert "132 of its 176 points did not arrive" in so_far[0].warnings[-1]
        indexer.save(so_far[0])  # It lacks points, so the journal must stay.
    assert len(load_result(tmp_path / "r.h5")) == 44
    for result in (so_far[-1], load_result(tmp_path / "r.h5.partial")):
        np.testing.assert_array_equal(result.euler_rad, reference.euler_rad[:176])
