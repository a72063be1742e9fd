"""Each query's ranking: its best candidates so far, in order, with the worst first.

A heap would move fewer values, but its branches cannot be predicted, and they took half the time of a walk.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import inner_kernel
from indexsvc.compiled.vectors import LANES, load, store


def empty_rankings(queries: int, size: int) -> tuple[Array, Array]:
    """The IDs and the scores (queries, size) of rankings that hold nothing yet."""
    return np.full((queries, size), -1, np.int32), np.full((queries, size), -np.inf, np.float32)


def best_first(ids: Array, scores: Array) -> tuple[Array, Array]:
    """The IDs and the scores of rankings, from the best. Empty places come last."""
    return ids[:, ::-1].copy(), scores[:, ::-1].copy()


@inner_kernel
def replace_worst(ids: Array, scores: Array, new_id: int, new_score: float) -> None:
    """Drop the worst of one ranking, and put a better candidate in its proper place."""
    last = len(ids) - 1
    place = 0
    while place + LANES <= last and scores[np.uint64(place + LANES)] < new_score:
        store(ids, place, load(ids, place + 1))
        store(scores, place, load(scores, place + 1))
        place += LANES
    while place < last and scores[np.uint64(place + 1)] < new_score:
        ids[np.uint64(place)] = ids[np.uint64(place + 1)]
        scores[np.uint64(place)] = scores[np.uint64(place + 1)]
        place += 1
    ids[place] = new_id
    scores[place] = new_score
