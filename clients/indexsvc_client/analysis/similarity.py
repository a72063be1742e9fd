"""Neighbourhood similarity (Chen et al. 2015, equation 4)."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans, kernel
from indexsvc.errors import InputError


def neighborhood_similarity(
    ids: Array, neighbours: Array, usable: Array | None = None, points: Array | None = None
) -> tuple[Array, Array]:
    """The mean, and the lowest, share of its k best entries that a point has in common with each adjacent point.

    Edges, holes and hexagonal grids have fewer than eight neighbours, and the mean is over those there are. It is NaN
    for a point with none. An ID of −1 is never an overlap.

    Args:
        ids: (n, k), from a compensated search.
        neighbours: From `MapGrid.neighbours`, or its rows for `points`.
        usable: bool (n,). The other points get NaN, and count as holes.
        points: The points to compute. The default is all.
    """
    points = np.arange(len(ids)) if points is None else np.asarray(points, dtype=np.int64)
    usable = ids[:, 0] >= 0 if usable is None else usable
    fits = len(usable) == len(ids) and len(neighbours) == len(points)
    if not fits or max(neighbours.max(initial=-1), points.max(initial=-1)) >= len(ids):
        raise InputError(f"The table of neighbours does not belong to these {len(ids):,} points.")
    mean, lowest = np.empty(len(points), np.float32), np.empty(len(points), np.float32)
    ids, neighbours = np.ascontiguousarray(ids, dtype=np.int32), np.ascontiguousarray(neighbours, dtype=np.int32)
    for_spans(lambda s: _overlap(ids, usable, points[s], neighbours[s], mean[s], lowest[s]), len(points), 8192, 1024)
    return mean, lowest


@kernel
def _overlap(ids: Array, usable: Array, points: Array, neighbours: Array, mean: Array, lowest: Array) -> None:
    k = ids.shape[1]
    for n in range(len(points)):
        own = ids[points[n]]
        total = count = 0
        least = k
        for other in neighbours[n]:
            if other >= 0 and usable[other] and usable[points[n]]:
                theirs, shared = ids[other], np.int32(0)
                for entry in own:
                    if entry >= 0:
                        for j in range(k):
                            shared = np.int32(shared + (theirs[j] == entry))
                total, count, least = total + int(shared), count + 1, min(least, int(shared))
        mean[n] = total / (count * k) if count else np.nan
        lowest[n] = least / k if count else np.nan
