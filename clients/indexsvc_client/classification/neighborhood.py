"""Neighbourhood similarity (Chen et al. 2015, equation 4)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans, kernel
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid

#: The size of the table in which a point's matches are looked up. It is a power of two.
_SLOTS = 1 << 14


class Overlaps(NamedTuple):
    """The fraction of its best matches that each point has in common with the adjacent points.

    Attributes:
        mean: float32 (points,): the mean over the adjacent points, which is the neighbourhood similarity.
        lowest: float32 (points,): the fraction for the adjacent point that is least alike.
    """

    mean: Array
    lowest: Array


def neighborhood_similarity(neighbor_ids: ArrayLike, grid: MapGrid | Array, usable: ArrayLike | None = None) -> Array:
    """The fraction of its k best matches that each point has in common with the adjacent points.

    This is equation 4 of Chen et al. (2015), divided by k. EMsoft and kikuchipy call it the orientation similarity
    map (OSM). It is high inside grains and low on their boundaries. A point has eight adjacent points on a square grid
    and six on a hexagonal one. At an edge or a hole, the mean is over those that there are.

    Args:
        neighbor_ids: Dictionary IDs (points, k) from a compensated search, such as `Hits.ids`. −1 is no match.
        grid: Where the points lie on the map; or the table that its `neighbours` method gives.
        usable: bool (points,). The other points count as holes. The default is every point that has a match.

    Returns:
        float32 (points,), from 0 to 1. NaN where a point is not usable, or has no usable neighbour.

    Raises:
        InputError: The arguments are not for the same points.

    Example:
        Two grains on a map of one row, with k = 2:

        >>> from indexsvc_client import MapGrid, neighborhood_similarity
        >>> neighborhood_similarity([[1, 2], [1, 2], [8, 9], [8, 9]], MapGrid.full((1, 4))).tolist()
        [1.0, 0.5, 0.5, 1.0]
    """
    ids = checked_neighbor_ids(neighbor_ids)
    usable = ids[:, 0] >= 0 if usable is None else usable
    return overlaps(ids, neighbour_table(grid), np.asarray(usable, dtype=bool)).mean


def checked_neighbor_ids(neighbor_ids: ArrayLike) -> Array:
    """A caller's dictionary IDs as an array (points, k)."""
    ids = np.asarray(neighbor_ids)
    if ids.ndim != 2 or not ids.shape[1] or ids.dtype.kind not in "ui":
        raise InputError(f"`neighbor_ids` are whole numbers of shape (points, k), not {ids.dtype} {ids.shape}.")
    return ids


def neighbour_table(grid: MapGrid | Array) -> Array:
    """The numbers (points, 8 or 6) of the points around each point, from a grid or from such a table itself."""
    if isinstance(grid, MapGrid):
        return grid.neighbours()
    if not (isinstance(grid, np.ndarray) and grid.ndim == 2 and grid.dtype.kind == "i"):
        raise InputError("The grid must be a MapGrid, such as scan.grid or MapGrid.full((rows, columns)).")
    return grid


def overlaps(neighbor_ids: Array, neighbours: Array, usable: Array, points: Array | None = None) -> Overlaps:
    """Compare each point's best matches with those of the adjacent points.

    Args:
        neighbor_ids: Dictionary IDs (n, k). An ID of −1 is never a match in common.
        neighbours: From `MapGrid.neighbours`, or its rows for `points`.
        usable: bool (n,). The other points get NaN, and count as holes.
        points: The numbers of the points to compute. The default is all.
    """
    count = len(neighbor_ids)
    points = np.arange(count) if points is None else np.asarray(points, dtype=np.int64)
    highest = max(neighbours.max(initial=-1), points.max(initial=-1))
    if usable.shape != (count,) or len(neighbours) != len(points) or highest >= count:
        raise InputError(
            f"There are matches for {count:,} points, but the grid has {len(neighbours):,} and the usable points are "
            f"chosen from {usable.size:,}."
        )
    ids = np.ascontiguousarray(neighbor_ids, dtype=np.int32)
    neighbours = np.ascontiguousarray(neighbours, dtype=np.int32)
    mean = np.empty(len(points), np.float32)
    lowest = np.empty(len(points), np.float32)

    def compare(span: slice) -> None:
        _count_overlaps(ids, usable, points[span], neighbours[span], mean[span], lowest[span])

    for_spans(compare, len(points), 8192, 1024)
    return Overlaps(mean, lowest)


@kernel
def _count_overlaps(ids: Array, usable: Array, points: Array, neighbours: Array, mean: Array, lowest: Array) -> None:
    k = ids.shape[1]
    slots = np.full(_SLOTS, -1, np.int32)  # A point's own IDs, each at its lowest bits.
    spare = np.empty(k, np.int32)
    for n in range(len(points)):
        own = ids[points[n]]
        crowded = 0  # Those that find their slot taken are compared one by one.
        for entry in own:
            if entry >= 0 and slots[entry & (_SLOTS - 1)] < 0:
                slots[entry & (_SLOTS - 1)] = entry
            elif entry >= 0:
                spare[crowded] = entry
                crowded += 1
        total = 0
        compared = 0
        fewest = k
        for other in neighbours[n]:
            if other >= 0 and usable[other] and usable[points[n]]:
                in_common = 0
                for entry in ids[other]:
                    in_common += (slots[entry & (_SLOTS - 1)] == entry) & (entry >= 0)
                for j in range(crowded):
                    for entry in ids[other]:
                        in_common += spare[j] == entry
                total += in_common
                compared += 1
                fewest = min(fewest, in_common)
        for entry in own:
            slots[entry & (_SLOTS - 1)] = -1
        mean[n] = total / (compared * k) if compared else np.nan
        lowest[n] = fewest / k if compared else np.nan
