"""Support for compiled kernels: the decorator, the thread pool, and 8-bit vector arithmetic."""

from indexsvc.compiled.jit import cache_folder, kernel
from indexsvc.compiled.threads import for_spans, single_threaded_blas, thread_count

__all__ = ["cache_folder", "for_spans", "kernel", "single_threaded_blas", "thread_count"]
