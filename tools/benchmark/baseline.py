"""The baseline that speeds are ratios to: a NumPy float32 matrix product, and selection."""

import functools

import numpy as np

from indexsvc.arrays import Array, spans
from tools.benchmark.measuring import timed

#: The number of matches that every search returns, as in the paper.
K = 40

_ENTRIES = 333_227
_PIXELS = 3600
_QUERIES = 1000  # enough for BLAS to run at its full speed
_RUNS = 3
_ENTRIES_AT_ONCE = 16_384


@functools.cache
def numpy_rate() -> float:
    """The patterns a second at which NumPy finds the best 40 of 333,227 entries of 3,600 values, in one large batch.

    It is the best of three runs.
    """
    rng = np.random.default_rng(0)
    block = rng.standard_normal((_ENTRIES_AT_ONCE, _PIXELS), np.float32)
    matrix = np.resize(block, (_ENTRIES, _PIXELS))
    queries = rng.standard_normal((_QUERIES, _PIXELS), np.float32)
    return _QUERIES / min(timed(numpy_search, matrix, queries)[1] for _ in range(_RUNS))


def numpy_search(matrix: Array, queries: Array) -> Array:
    """The numbers (n, K) of the rows of a float32 matrix that best match each query (n, pixels), best first."""
    kept_ids = []
    kept_scores = []
    for span in spans(len(matrix), _ENTRIES_AT_ONCE):
        scores = queries @ matrix[span].T
        best = np.argpartition(scores, -K, axis=1)[:, -K:]
        kept_ids.append(best + span.start)
        kept_scores.append(np.take_along_axis(scores, best, axis=1))
    best_first = np.argsort(-np.hstack(kept_scores), axis=1)[:, :K]
    return np.take_along_axis(np.hstack(kept_ids), best_first, axis=1)


def recalls(found: Array, true: Array) -> tuple[float, float]:
    """Recall@1 and recall@k of the IDs that were found (n, k), against the true ones (n, k)."""
    at_1 = np.mean(found[:, 0] == true[:, 0])
    at_k = (found[:, :, None] == true[:, None, :]).any(axis=1).mean()
    return float(at_1), float(at_k)
