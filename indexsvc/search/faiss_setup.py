"""Imports FAISS, with its threads budgeted alongside ours."""

import functools
import os
from typing import Any

from indexsvc.compiled import thread_count


@functools.cache
def _import_faiss() -> Any:
    # Idle OpenMP threads would otherwise spin, on the cores that our own kernels need next.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    import faiss

    # Below this many query values FAISS does without BLAS. Its default is several times slower for 5 to 35 patterns.
    faiss.cvar.distance_compute_blas_threshold = min(faiss.cvar.distance_compute_blas_threshold, 12_000)
    return faiss


def load_faiss() -> Any:
    """The `faiss` module. Call it in the thread that will use it: OpenMP's thread count is set for each thread."""
    faiss = _import_faiss()
    faiss.omp_set_num_threads(thread_count())
    return faiss
