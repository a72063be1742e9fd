"""Pairing the points of a scan with those of a vendor's map."""

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid, position_keys
from indexsvc_client.io.vendor_maps.model import OrientationMap


def matching_points(grid: MapGrid, reference: OrientationMap) -> Array:
    """Find the point of a reference map that lies at each position of a scan.

    Args:
        grid: The scan's points. It may have fewer rows than the reference. A single row with as many points as the
            reference is taken for a plain list of patterns, and is matched in scan order.
        reference: The vendor's map.

    Returns:
        Point numbers in the reference (points,), and −1 where it has no point.

    Raises:
        InputError: The maps differ in width or in kind of grid, or the scan has more rows.
    """
    theirs = reference.grid
    rows, cols = grid.shape
    if rows == 1 and cols == len(grid) == len(theirs):
        return np.argsort(position_keys(theirs.row, theirs.col))
    their_rows, their_cols = theirs.shape
    if cols != their_cols or rows > their_rows or grid.hexagonal != theirs.hexagonal:
        raise InputError(
            f"{reference.source} is a {_grid_text(theirs)} map, but the scan is a {_grid_text(grid)} one, so they "
            "cannot be compared."
        )
    return points_at(grid, theirs)


def points_at(grid: MapGrid, theirs: MapGrid) -> Array:
    """The number of the point of `theirs` at each position of `grid`, as (points,), with −1 where there is none."""
    keys = position_keys(theirs.row, theirs.col)
    order = np.argsort(keys)
    wanted = position_keys(grid.row, grid.col)
    found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def _grid_text(grid: MapGrid) -> str:
    kind = "hexagonal" if grid.hexagonal else "square"
    return f"{shape_text(grid.shape)} {kind}"
