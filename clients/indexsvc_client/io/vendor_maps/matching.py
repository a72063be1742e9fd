"""Pairing the points of a scan with those of a vendor's map."""

from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid, position_keys, staggered_count
from indexsvc_client.io.vendor_maps.model import OrientationMap


def matching_points(grid: MapGrid, reference: OrientationMap) -> Array:
    """Find the point of a reference map that lies at each position of a scan.

    Args:
        grid: The scan's points. It may have fewer rows than the reference. A single row with as many points as the
            reference, or as its raster, is a plain list of patterns, and is matched in scan order.
        reference: The vendor's map.

    Returns:
        Point numbers in the reference (points,), and −1 where it has no point.

    Raises:
        InputError: The maps differ in width or in kind of grid, or the scan has more rows.
    """
    rows, cols = grid.shape
    if rows == 1 and cols == len(grid) and (raster := raster_for(reference, cols)):
        return points_at(raster, aligned(reference, raster.shape).grid)
    reference = aligned(reference, grid.shape)
    theirs = reference.grid
    their_rows, their_cols = their_shape = whole_shape(reference)
    if cols not in (their_cols, theirs.shape[1]) or rows > their_rows or grid.hexagonal != theirs.hexagonal:
        raise InputError(
            f"{reference.source} is a {_grid_text(their_shape, theirs)} map, but the scan is a "
            f"{_grid_text(grid.shape, grid)} one, so they cannot be compared."
        )
    return points_at(grid, theirs)


def whole_shape(theirs: OrientationMap) -> Shape:
    """The rows and columns of a map, with any holes at its edges."""
    return theirs.map_shape or theirs.grid.shape


def aligned(theirs: OrientationMap, scan_shape: Shape) -> OrientationMap:
    """The map as it lies on a scan. A crop may keep the header of the whole map, and its patterns be cropped alike."""
    if theirs.map_shape in (None, scan_shape) or (cropped := theirs.grid.cropped()).shape != scan_shape:
        return theirs
    return replace(theirs, grid=cropped, map_shape=None)


def raster_for(theirs: OrientationMap, count: int) -> MapGrid | None:
    """Where a plain list of so many patterns lies: on the map's points, or on its holes too. None if on neither."""
    grid = theirs.grid
    if count == len(grid):
        grid = grid.cropped() if theirs.map_shape else grid
        order = np.lexsort((grid.col, grid.row))
        return replace(grid, row=grid.row[order], col=grid.col[order])
    shape = whole_shape(theirs)
    if count == shape[0] * shape[1]:
        return replace(MapGrid.full(shape, grid.step_um), hexagonal=grid.hexagonal)
    if grid.hexagonal and count == staggered_count(shape):
        return replace(MapGrid.staggered(shape), step_um=grid.step_um)
    return None


def points_at(grid: MapGrid, theirs: MapGrid) -> Array:
    """The number of the point of `theirs` at each position of `grid`, as (points,), with −1 where there is none."""
    keys = position_keys(theirs.row, theirs.col)
    order = np.argsort(keys)
    wanted = position_keys(grid.row, grid.col)
    found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def _grid_text(shape: Shape, grid: MapGrid) -> str:
    return f"{shape_text(shape)} {'hexagonal' if grid.hexagonal else 'square'}"
