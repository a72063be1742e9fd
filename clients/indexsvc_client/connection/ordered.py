"""Overlapping the work on a stream of batches."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

#: The longest single wait. On Windows, Ctrl-C takes effect only once a wait for a lock, queue or future has ended.
WAIT_SLICE_S = 0.1


def ordered_map(work: Callable[[T], R], items: Iterable[T], window: int) -> Iterator[R]:
    """Like `map`, but with the work on several threads.

    The standard library's `Executor.map` does not serve here, because it reads all the items before it yields the first
    result, and its threads are waited for at exit. These threads are daemons and are not waited for, so an interrupt is
    never held up by a search.

    Args:
        work: The function to apply to each item.
        items: The items. Taking one may block, as it does when a scan is still being acquired. An item is taken only
            when a thread is free, and at most `window` items beyond the result that the caller is handling.
        window: The number of threads, at least 1.

    Yields:
        The results in the order of the items, each as soon as it and all those before it are ready.

    Raises:
        BaseException: Whatever `work` or `items` raises, after the results of all earlier items.
    """
    source = iter(items)
    source_lock = threading.Lock()  # Held while an item is taken and its future is queued, which keeps their order.
    stopped = threading.Event()
    room = threading.Semaphore(window + 1)  # One place for each thread, and one for the result that the caller has.
    futures: queue.SimpleQueue[Future[R] | None] = queue.SimpleQueue()  # None marks the end of the items.

    def take_and_work() -> None:
        while room.acquire():
            future: Future[R] = Future()
            try:
                with source_lock:
                    if stopped.is_set():
                        return
                    try:
                        item = next(source)
                    except StopIteration:
                        futures.put(None)
                        return
                    except BaseException:
                        futures.put(future)  # It carries the source's error to the caller, in the place of an item.
                        raise
                    futures.put(future)
                future.set_result(work(item))
                del item  # Do not keep a batch in memory while waiting for the next.
            except BaseException as error:
                stopped.set()
                future.set_exception(error)

    for _ in range(window):
        threading.Thread(target=take_and_work, name="indexsvc-batch", daemon=True).start()
    try:
        while (future := _next_of(futures)) is not None:
            yield _result_of(future)
            room.release()
    finally:
        stopped.set()
        room.release(window)  # Wake the threads that wait for room, so that they see `stopped` and end.


def interruptibly(call: Callable[[], R]) -> R:
    """Make a call that waits without end, such as one of Dask's, in another thread, so that Ctrl-C works meanwhile."""
    (result,) = ordered_map(lambda work: work(), [call], window=1)
    return result


def _next_of(items: queue.SimpleQueue[T]) -> T:
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=WAIT_SLICE_S)


def _result_of(future: Future[R]) -> R:
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(WAIT_SLICE_S)  # Unlike `result`, it raises no error of the work's.
    return future.result()
