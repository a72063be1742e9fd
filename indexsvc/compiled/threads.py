"""One pool of threads for every kernel.

Kernels release the GIL and run here, rather than in numba's own pool, which is not safe to enter from several threads.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import threadpoolctl

from indexsvc.arrays import ceil_div, spans
from indexsvc.errors import InputError

_CONCURRENT_CALLS = 4  # The pool has this many threads a core, because several callers may use it at once.

# `_thread.busy` is set while this thread works on one of several slices of a `for_spans` call.
_thread = threading.local()
# The threads that are inside `holding_a_core`.
_holders: set[int] = set()


@functools.cache
def thread_count() -> int:
    """How many threads a kernel runs on: `INDEXSVC_THREADS`, or else the number of cores that this process may use.

    Raises:
        InputError: `INDEXSVC_THREADS` is not a positive whole number.
    """
    setting = os.environ.get("INDEXSVC_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"INDEXSVC_THREADS must be a positive whole number, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # A forked child has none of its parent's threads, so each process gets its own pool.
    return ThreadPoolExecutor(_CONCURRENT_CALLS * thread_count(), thread_name_prefix="indexsvc-kernel")


def _span_size(total: int, largest: int, smallest: int) -> int:
    """The length of slice that gives every thread about the same number of slices."""
    spans_per_thread = max(1, ceil_div(total, thread_count() * largest))
    span_count = thread_count() * spans_per_thread
    even_size = ceil_div(total, span_count * smallest) * smallest
    return max(1, min(largest, even_size))


@contextmanager
def holding_a_core() -> Iterator[None]:
    """Mark this thread as one of several that each take a batch of their own.

    While those are enough to fill the cores, `for_spans` adds no threads to them. More would only contend for the
    interpreter and the caches.
    """
    _holders.add(threading.get_ident())
    try:
        yield
    finally:
        _holders.discard(threading.get_ident())


def for_spans(work: Callable[[slice], object], total: int, largest: int, smallest: int = 16) -> None:
    """Call `work` on slices that cover `range(total)`, on all cores, and wait for it to finish.

    If `work` raises an error, no further slices are started and the error reaches the caller.

    Args:
        work: Called once for each slice, from several threads at once and in no fixed order.
        total: The number of items.
        largest: The most items in a slice.
        smallest: Slices are made shorter, in multiples of this, where that keeps every core busy.
    """
    cores_are_full = len(_holders) >= thread_count() and threading.get_ident() in _holders
    if cores_are_full or getattr(_thread, "busy", False):  # The latter is nested in a call that has the cores.
        for whole in spans(total, largest):
            work(whole)
        return
    size = _span_size(total, largest, smallest)
    pending = spans(total, size)
    lock = threading.Lock()
    failed = threading.Event()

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

    helper_count = min(thread_count(), ceil_div(total, size)) - 1
    helpers = [_pool(os.getpid()).submit(drain) for _ in range(helper_count)]
    try:
        drain()  # The caller works too, so a busy pool slows it but never blocks it.
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """A context that keeps NumPy from starting threads of its own inside `for_spans`."""
    return threadpoolctl.threadpool_limits(1, user_api="blas")
