"""Importing FAISS, and limiting it to as many threads as our own kernels use."""

import functools
import os
from typing import Any

from indexsvc.compiled import thread_count

# Below this many query values (patterns × pixels), FAISS does without BLAS. With its own threshold, a search of 5 to 35
# patterns is several times slower.
_BLAS_THRESHOLD = 12_000


@functools.cache
def _import_faiss() -> Any:
    # Idle OpenMP threads would otherwise spin, on the cores that our own kernels need next.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    import faiss

    faiss.cvar.distance_compute_blas_threshold = min(faiss.cvar.distance_compute_blas_threshold, _BLAS_THRESHOLD)
    return faiss


def load_faiss() -> Any:
    """The `faiss` module. Call it in the thread that will use it: OpenMP's thread count is set for each thread."""
    faiss = _import_faiss()
    faiss.omp_set_num_threads(thread_count())
    return faiss
