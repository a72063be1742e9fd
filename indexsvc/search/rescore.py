"""The last word on a shortlist: its scores from the entries at their full precision.

BLAS sums in an order that depends on the batch, and a GPU may use float16. Rescoring each query on its own makes the
answer the same on every device and in every batch.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.dictionary import Dictionary
from indexsvc.dictionary.remainders import Entries, exact_dot


def rescore(
    dictionary: Dictionary, vectors: Array, weights: Array, shortlist: Array, k: int, space: str
) -> tuple[Array, Array]:
    """The best k IDs and scores of each shortlist (queries, n), which −1 may pad. Ties go to the lower ID."""
    ids = np.sort(shortlist.astype(np.int32), axis=1)
    scores: Array = np.empty(ids.shape, np.float32)
    _dot_rows(vectors, dictionary.entries, ids, scores)
    if space == "raw":
        entry_weights = dictionary.arrays["raw_weights"][ids].astype(np.float64)
        scores = scores * weights[:, :1] * entry_weights[..., 0] + weights[:, 1:] * entry_weights[..., 1]
    order = np.argsort(-scores, axis=1, kind="stable")[:, :k]  # NaN sorts last
    return np.take_along_axis(ids, order, axis=1), np.take_along_axis(scores, order, axis=1)


@kernel
def _dot_rows(vectors: Array, entries: Entries, ids: Array, scores: Array) -> None:
    for q in range(len(ids)):
        for j in range(ids.shape[1]):
            scores[q, j] = exact_dot(vectors[q], entries, ids[q, j]) if ids[q, j] >= 0 else np.nan
