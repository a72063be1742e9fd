"""Finding the grid on which a file's x and y coordinates lie."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_client.analysis.grid import MAX_POSITION, MapGrid

_TOLERANCE = 0.1  # of a step


def _whole_steps(values: Array) -> tuple[Array, float | None]:
    """Coordinates as whole steps from the smallest, and the step; None if they are all one."""
    levels, inverse = np.unique(values, return_inverse=True)
    gaps = np.diff(levels)
    real = gaps[gaps > 1e-6 * np.abs(levels).max()]  # Smaller gaps are float32's rounding.
    if not len(real):
        return np.zeros(len(values), np.int64), None
    # Counting gap by gap keeps the rounding of printed coordinates from adding up along a row.
    counts = np.rint(gaps / np.median(real[real < 1.5 * real.min()]))
    if counts.sum() >= MAX_POSITION:
        raise InputError("The points' coordinates do not lie on a regular grid.")
    steps, step = np.append(0, np.cumsum(counts)), np.ptp(levels) / counts.sum()
    if np.abs((levels - levels[0]) / step - steps).max() > _TOLERANCE:
        raise InputError("The points' coordinates do not lie on a regular grid.")
    return steps.astype(np.int64)[inverse], float(f"{step:.6g}")


def grid_from_coordinates(x: Array, y: Array, in_micrometres: bool = True) -> MapGrid:
    """A square or hexagonal grid, in the order of the points, which may be any."""
    x, y = np.ravel(x).astype(float), np.ravel(y).astype(float)
    if not (len(x) == len(y) > 0 and np.isfinite(x).all() and np.isfinite(y).all()):
        raise InputError("The points' coordinates are missing or not finite.")
    (col, dx), (row, dy) = _whole_steps(x), _whole_steps(y)
    # On a hexagonal grid x moves in half steps, of which each row has every other one. A diagonal line does too.
    hexagonal = bool(dx and dy and len(x) > row.max() + 1 and np.ptp((col + row) % 2) == 0)
    if hexagonal and dx:
        row, col, dx = row + (col[0] + row[0]) % 2, col // 2, 2 * dx
    step = (dx or dy or 0, dy or dx or 0) if in_micrometres else None
    grid = MapGrid(row, col, hexagonal, step)
    grid.check_distinct()
    return grid
