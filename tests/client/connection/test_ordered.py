"""`ordered_map`. Events and barriers force each interleaving, so nothing here depends on how fast the threads run."""

import _thread
import itertools
import threading
import time

import pytest

from indexsvc_client.connection.ordered import interruptibly, ordered_map

DEADLOCK_S = 30  # Only a failing test waits this long.


@pytest.mark.parametrize("window", [1, 3, 20])
@pytest.mark.parametrize("count", [0, 1, 10])
def test_it_gives_what_map_gives(window, count):
    assert list(ordered_map(str, range(count), window)) == list(map(str, range(count)))


def test_results_keep_their_order_when_the_work_finishes_backwards():
    finished = [threading.Event() for _ in range(4)]
    finishing_order = []

    def work(number):
        if number < 3:
            assert finished[number + 1].wait(DEADLOCK_S)
        finishing_order.append(number)
        finished[number].set()
        return number

    assert list(ordered_map(work, range(4), window=4)) == [0, 1, 2, 3]
    assert finishing_order == [3, 2, 1, 0]


def test_a_result_arrives_while_the_source_is_blocked():
    first_received = threading.Event()

    def source():
        yield 1
        assert first_received.wait(DEADLOCK_S)
        yield 2

    results = ordered_map(str, source(), window=3)
    assert next(results) == "1"
    first_received.set()
    assert list(results) == ["2"]


@pytest.mark.parametrize("window", [1, 3])
def test_the_window_is_the_number_of_items_in_work_at_once(window):
    all_working = threading.Barrier(window, timeout=DEADLOCK_S)

    def work(number):
        all_working.wait()
        return threading.current_thread()

    threads = set(ordered_map(work, range(4 * window), window))
    assert len(threads) == window
    assert all(thread.daemon for thread in threads)


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("received", [1, 5])
def test_it_reads_one_window_ahead_of_the_caller_and_stops_when_closed(window, received):
    source = itertools.count()
    all_started = threading.Barrier(window, timeout=DEADLOCK_S)
    worked = threading.Semaphore(0)
    threads = set()

    def work(number):
        threads.add(threading.current_thread())
        if number < window:
            all_started.wait()
        worked.release()
        return number

    results = ordered_map(work, source, window)
    assert list(itertools.islice(results, received)) == list(range(received))
    for _ in range(received + window):
        assert worked.acquire(timeout=DEADLOCK_S)
    results.close()
    for thread in threads:
        thread.join(DEADLOCK_S)
        assert not thread.is_alive()
    assert next(source) == received + window


@pytest.mark.parametrize("error_class", [OSError, KeyboardInterrupt])
def test_an_error_of_the_source_comes_after_the_earlier_results(error_class):
    source_failed = threading.Event()

    def source():
        yield from (0, 1)
        source_failed.set()
        raise error_class("camera unplugged")

    def work(number):
        assert source_failed.wait(DEADLOCK_S)
        return number

    results = ordered_map(work, source(), window=3)
    assert [next(results), next(results)] == [0, 1]
    with pytest.raises(error_class, match="camera unplugged"):
        next(results)
    assert list(results) == []


@pytest.mark.parametrize("error_class", [ValueError, KeyboardInterrupt])
def test_an_error_of_the_work_comes_after_the_earlier_results(error_class):
    work_failed = threading.Event()

    def work(number):
        if number == 2:
            work_failed.set()
            raise error_class("bad batch")
        assert work_failed.wait(DEADLOCK_S)
        return number

    results = ordered_map(work, itertools.count(), window=3)
    assert [next(results), next(results)] == [0, 1]
    with pytest.raises(error_class, match="bad batch"):
        next(results)
    assert list(results) == []


def test_no_item_is_taken_after_an_error():
    source = itertools.count()
    threads = []

    def work(number):
        threads.append(threading.current_thread())
        raise ValueError("bad batch")

    with pytest.raises(ValueError, match="bad batch"):
        next(ordered_map(work, source, window=1))
    threads[0].join(DEADLOCK_S)
    assert next(source) == 1


@pytest.mark.parametrize("waits_for", ["item", "work", "call"])
def test_ctrl_c_ends_a_wait_that_no_signal_wakes_as_on_windows(waits_for):
    released = threading.Event()
    gave_up = threading.Event()

    def block(*_):
        time.sleep(0.05)  # The main thread is then waiting.
        _thread.interrupt_main()  # As on Windows, this only leaves a note for the main thread.
        if not released.wait(DEADLOCK_S):
            gave_up.set()

    with pytest.raises(KeyboardInterrupt):
        if waits_for == "call":
            interruptibly(block)
        else:
            list(ordered_map(str, iter(block, None), 1) if waits_for == "item" else ordered_map(block, [1], 1))
    released.set()
    assert not gave_up.is_set()
