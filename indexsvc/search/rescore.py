"""The last word on a shortlist: its scores from the full float32 entries.

BLAS sums in an order that depends on the batch, and a GPU may use float16. Rescoring each query on its own makes the
answer the same on every device and in every batch.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.dictionary import Dictionary


def rescore(
    dictionary: Dictionary, vectors: Array, weights: Array, shortlist: Array, k: int, space: str
) -> tuple[Array, Array]:
    """The best k IDs and scores of each shortlist (queries, n), which −1 may pad. Ties go to the lower ID."""
    ids = np.sort(shortlist.astype(np.int32), axis=1)
    scores: Array = np.empty(ids.shape, np.float32)
    _dot_rows(vectors, dictionary.arrays["entries"], ids, scores)
    if space == "raw":
        entry_weights = dictionary.arrays["raw_weights"][ids].astype(np.float64)
        scores = scores * weights[:, :1] * entry_weights[..., 0] + weights[:, 1:] * entry_weights[..., 1]
    order = np.argsort(-scores, axis=1, kind="stable")[:, :k]  # NaN sorts last
    return np.take_along_axis(ids, order, axis=1), np.take_along_axis(scores, order, axis=1)


@kernel
def _dot_rows(vectors: Array, entries: Array, ids: Array, scores: Array) -> None:
    for q in range(len(ids)):
        vector = vectors[q]
        for j in range(ids.shape[1]):
            total = np.float32(np.nan)
            if ids[q, j] >= 0:
                entry, total = entries[ids[q, j]], np.float32(0)
                for i in range(len(vector)):
                    total += vector[i] * entry[i]
            scores[q, j] = total
