"""Each query's ranking: its best candidates so far, in order, with the worst first.

A heap would move fewer values, but its branches cannot be predicted. Here a candidate takes its place by comparisons of
whole vectors. So a ranking is padded to whole vectors, with scores that nothing can beat.
"""

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import inlined_kernel
from indexsvc.compiled.vectors import (
    LANES,
    aligned_empty,
    in_every_lane,
    larger,
    load,
    shifted,
    smaller,
    store,
    where,
    zeros,
)

#: In a ranking's first places, looking for where to stop takes longer than going on.
_ALWAYS_MOVED = 3 * LANES


def empty_rankings(queries: int, size: int) -> tuple[Array, Array]:
    """The IDs and the scores (queries, padded size) of rankings that hold nothing yet."""
    ids = aligned_empty(queries, LANES * ceil_div(size, LANES), dtype=np.int32)
    scores = aligned_empty(*ids.shape)
    ids[:] = -1
    scores[:, :size] = -np.inf
    scores[:, size:] = np.inf
    return ids, scores


def best_first(ids: Array, scores: Array, size: int) -> tuple[Array, Array]:
    """The IDs and the scores (queries, size) of rankings, from the best. Empty places come last."""
    return ids[:, size - 1 :: -1].copy(), scores[:, size - 1 :: -1].copy()


@inlined_kernel
def replace_worst(ids: Array, scores: Array, new_id: int, new_score: float) -> None:
    """Drop the worst of one ranking, and put a better candidate in its proper place. A worse one changes nothing."""
    new_ids = in_every_lane(np.int32(new_id))
    own_ids, own_scores = load(ids, 0), load(scores, 0)
    for at in range(0, len(ids), LANES):
        next_ids, next_scores = own_ids, zeros() + np.inf
        if at + LANES < len(ids):
            next_ids, next_scores = load(ids, at + LANES), load(scores, at + LANES)
        above = shifted(own_scores, next_scores)
        staying = where(own_scores < new_score, new_ids, own_ids)
        store(ids, at, where(above < new_score, shifted(own_ids, next_ids), staying))
        store(scores, at, larger(smaller(above, new_score), own_scores))
        own_ids, own_scores = next_ids, next_scores
        if _ALWAYS_MOVED <= at + LANES < len(ids) and not scores[np.uint64(at + LANES)] < new_score:
            break
