"""Support for compiled kernels: the decorator and its cache, the thread pool, and 8-bit vector arithmetic."""

from indexsvc.compiled.cache import cache_folder
from indexsvc.compiled.jit import (
    as_int64,
    inlined_kernel,
    inner_kernel,
    kernel,
    repeatable_kernel,
    watching_compilation,
)
from indexsvc.compiled.threads import for_spans, holding_a_core, single_threaded_blas, thread_count

__all__ = [
    "as_int64",
    "cache_folder",
    "for_spans",
    "holding_a_core",
    "inlined_kernel",
    "inner_kernel",
    "kernel",
    "repeatable_kernel",
    "single_threaded_blas",
    "thread_count",
    "watching_compilation",
]
