"""Overlapping the work on a stream of batches."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def ordered_map(work: Callable[[T], R], items: Iterable[T], window: int) -> Iterator[R]:
    """`map`, on `window` threads. An item is taken only when a thread is free, and results come in order, at once.

    `items` may block. The threads are daemons and are not waited for, so an interrupt is never held up by a search.
    """
    source, taking, stopped = iter(items), threading.Lock(), threading.Event()
    room = threading.Semaphore(window + 1)
    results: queue.SimpleQueue[Future[R] | None] = queue.SimpleQueue()

    def run() -> None:
        while room.acquire():
            future: Future[R] = Future()
            try:
                with taking:
                    if stopped.is_set():
                        return
                    try:
                        item = next(source)
                    except StopIteration:
                        results.put(None)
                        return
                    except BaseException:
                        results.put(future)
                        raise
                    results.put(future)
                future.set_result(work(item))
                del item
            except BaseException as error:
                stopped.set()
                future.set_exception(error)

    for _ in range(window):
        threading.Thread(target=run, name="indexsvc-batch", daemon=True).start()
    try:
        while (future := results.get()) is not None:
            yield future.result()
            room.release()
    finally:
        stopped.set()
        room.release(window)
