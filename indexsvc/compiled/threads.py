"""One pool of threads for every kernel.

Kernels release the GIL and run here, rather than in numba's own pool, which is not safe to enter from several threads.
"""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any

import threadpoolctl

from indexsvc.arrays import spans
from indexsvc.errors import InputError

_thread = threading.local()


@functools.cache
def thread_count() -> int:
    """`INDEXSVC_THREADS`, or else the number of cores that this process may use."""
    if setting := os.environ.get("INDEXSVC_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"INDEXSVC_THREADS must be a positive whole number, not {setting!r}.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # A forked child has none of its parent's threads, so each process gets its own pool.
    return ThreadPoolExecutor(4 * thread_count(), thread_name_prefix="indexsvc-kernel")


def for_spans(work: Callable[[slice], object], total: int, largest: int, smallest: int = 16) -> None:
    """Call `work` on slices that cover `range(total)`, on all cores.

    Slices hold at most `largest` items, and fewer, in multiples of `smallest`, where that keeps every core busy.
    """
    if getattr(_thread, "busy", False):  # Nested in another call, which already has the cores.
        for whole in spans(total, largest):
            work(whole)
        return
    pieces = thread_count() * max(1, -(-total // (thread_count() * largest)))
    share = -(-total // (pieces * smallest)) * smallest
    size = max(1, min(largest, share))
    pending, lock, failed = spans(total, size), threading.Lock(), threading.Event()

    def drain() -> None:
        while not failed.is_set():
            with lock:
                span = next(pending, None)
            if span is None:
                return
            _thread.busy = total > size
            try:
                work(span)
            except BaseException:
                failed.set()
                raise
            finally:
                _thread.busy = False

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(thread_count(), -(-total // size)) - 1)]
    try:
        drain()  # The caller works too, so a busy pool slows it but never blocks it.
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep NumPy from starting threads of its own inside `for_spans`."""
    return threadpoolctl.threadpool_limits(1, user_api="blas")
