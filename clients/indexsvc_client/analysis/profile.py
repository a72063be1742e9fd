"""The misorientation along a line across a map."""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import misorientation_deg, quaternions_from_euler
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps.matching import points_at
from indexsvc_client.result.result import IndexResult


class Profile(NamedTuple):
    """The points along a line, in order. An angle is NaN unless both of its points are indexed as one phase.

    Attributes:
        point: (n,): each one's number in the result.
        distance: (n,): how far along the line it lies, in µm; or in steps if the map has no scale.
        to_first_deg: (n,): its misorientation to the first indexed point of the line, in degrees.
        to_previous_deg: (n,): its misorientation to the point before it, in degrees.
    """

    point: Array
    distance: Array
    to_first_deg: Array
    to_previous_deg: Array


def misorientation_profile(result: IndexResult, start: tuple[int, int], end: tuple[int, int]) -> Profile:
    """Find the misorientation along a straight line. Holes in the map are passed over.

    Args:
        result: An indexed map.
        start: The row and the column at which the line begins.
        end: Those at which it ends.

    Returns:
        The points nearest to the line, with their distances and angles.

    Raises:
        InputError: An end is outside the map, the ends are the same, or the line passes no point.

    Example:
        >>> from indexsvc_client import load_result, misorientation_profile
        >>> misorientation_profile(load_result("result.h5"), (0, 0), (2, 2)).point.tolist()
        [0, 4, 8]
    """
    grid = result.grid
    rows, cols = grid.shape
    for row, col in (start, end):
        if not (0 <= row < rows and 0 <= col < cols):
            raise InputError(f"Row {row}, column {col} is outside the map, which has {rows} rows and {cols} columns.")
    if tuple(start) == tuple(end):
        raise InputError("A profile needs a line, but its two ends are the same point.")
    ends = MapGrid(np.array([start[0], end[0]]), np.array([start[1], end[1]]), grid.hexagonal, grid.step_um)
    point = _points_between(grid, ends)
    if not len(point):
        raise InputError("The line passes no point of the map.")

    (start_xy, end_xy) = np.transpose(ends.coordinates())
    places = np.transpose(MapGrid(grid.row[point], grid.col[point], grid.hexagonal, grid.step_um).coordinates())
    distance = (places - start_xy) @ (end_xy - start_xy) / np.linalg.norm(end_xy - start_xy)
    first = point[np.argmax(result.phase[point] >= 0)]
    to_previous_deg = np.append(np.nan, _angles_deg(result, point[1:], point[:-1]))
    return Profile(point, distance, _angles_deg(result, point, np.full_like(point, first)), to_previous_deg)


def _points_between(grid: MapGrid, ends: MapGrid) -> Array:
    """The numbers of the points along a line: one in each row or in each column, whichever gives more."""
    shift = 0.5 * grid.hexagonal
    x = ends.col + shift * (ends.row % 2)
    count = int(np.ceil(max(np.ptp(ends.row), np.ptp(x)))) + 1
    row = np.rint(np.linspace(ends.row[0], ends.row[1], count)).astype(int)
    col = np.floor(np.linspace(x[0], x[1], count) - shift * (row % 2) + 0.5).astype(int)
    points = points_at(MapGrid(row, col), grid)
    return np.array(list(dict.fromkeys(points[points >= 0].tolist())), int)


def _angles_deg(result: IndexResult, points: Array, others: Array) -> Array:
    angles_deg = np.full(len(points), np.nan)
    for number, phase in enumerate(result.phases):
        both = (result.phase[points] == number) & (result.phase[others] == number)
        first, second = (quaternions_from_euler(result.euler_rad[some[both]]) for some in (points, others))
        angles_deg[both] = misorientation_deg(first, second, phase.symmetry)
    return angles_deg
