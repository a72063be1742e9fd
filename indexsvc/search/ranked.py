"""Keeping a query's short list of entries in order, inside a kernel."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import inner_kernel


@inner_kernel
def insert_ranked(ids: Array, scores: Array, query: int, filled: int, new_id: int, new_score: np.float32) -> None:
    """Insert an entry among the first `filled` of a query's row, which are best first. It goes after its equals."""
    rank = filled
    while rank > 0 and scores[query, rank - 1] < new_score:
        ids[query, rank] = ids[query, rank - 1]
        scores[query, rank] = scores[query, rank - 1]
        rank -= 1
    ids[query, rank] = new_id
    scores[query, rank] = new_score
