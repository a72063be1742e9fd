"""Scoring the best candidates again, from the entries at their full precision.

BLAS sums in an order that depends on the batch, and a GPU may use float16. Rescoring each query on its own makes the
answer the same on every device and in every batch. The fast mode rescores only a close contest for first place.
"""

from collections.abc import Callable

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.dictionary import Dictionary
from indexsvc.dictionary.remainders import Entries, exact_dot
from indexsvc.search.ranked import insert_ranked

# Rounding a vector to steps of s gives its dot product with a unit vector an error of s / √12. Two scores that differ
# by this many steps, the query's and the entry's in quadrature, are five standard deviations of their difference apart.
_CLOSE_CONTEST_STEPS = 2


def rescore(
    dictionary: Dictionary, score: Callable[[Array], Array], weights: Array, shortlist: Array, k: int, space: str
) -> tuple[Array, Array]:
    """Rank each query's shortlist by its scores at full precision.

    Args:
        dictionary: The dictionary that was searched.
        score: Gives the queries' compensated scores for their own sorted IDs (queries, candidates).
        weights: float32 (queries, 2), from `Queries`.
        shortlist: Entry IDs (queries, candidates), which −1 may pad.
        k: How many to keep.
        space: "compensated" or "raw".

    Returns:
        The int32 IDs and the scores (queries, k), best first. Ties go to the lower ID, and padding scores NaN.
    """
    ids = np.sort(shortlist.astype(np.int32), axis=1)
    scores = score(ids)
    if space == "raw":
        # A raw pattern is its compensated part plus its background, and the two are orthogonal.
        entry_weights = dictionary.raw_weights(ids).astype(np.float64)
        from_bands = scores * weights[:, :1] * entry_weights[..., 0]
        from_background = weights[:, 1:] * entry_weights[..., 1]
        scores = from_bands + from_background
    order = np.argsort(-scores, axis=1, kind="stable")[:, :k]  # NaN sorts last.
    return np.take_along_axis(ids, order, axis=1), np.take_along_axis(scores, order, axis=1)


@kernel
def score_candidates(vectors: Array, entries: Entries, ids: Array, scores: Array) -> None:
    """Fill `scores` with each query's for its own entries (queries, candidates), at full precision. −1 gets NaN."""
    for q in range(len(ids)):
        for j in range(ids.shape[1]):
            scores[q, j] = exact_dot(vectors[q], entries, ids[q, j]) if ids[q, j] >= 0 else np.nan


@kernel
def rescore_first_place(vectors: Array, query_scales: Array, entries: Entries, ids: Array, scores: Array) -> None:
    """Where 8-bit rounding could have changed the best match, rescore the contenders and sort the list again.

    Args:
        vectors: float32 (queries, pixels), from `Queries`.
        query_scales: float32 (queries,): the step of each query's 8-bit codes.
        entries: All the entries.
        ids: int32 (queries, n), best first. They are changed in place.
        scores: float32 (queries, n): their 8-bit scores. They are changed in place.
    """
    for q in range(len(ids)):
        margin = _CLOSE_CONTEST_STEPS * np.hypot(query_scales[q], entries.scales[ids[q, 0]])
        contenders = 1
        while contenders < ids.shape[1] and scores[q, contenders] > scores[q, 0] - margin:
            contenders += 1
        if contenders == 1:
            continue
        for j in range(contenders):
            scores[q, j] = exact_dot(vectors[q], entries, ids[q, j])

        # The list is nearly in order, which suits an insertion sort.
        for j in range(1, ids.shape[1]):
            insert_ranked(ids, scores, q, j, ids[q, j], scores[q, j])
