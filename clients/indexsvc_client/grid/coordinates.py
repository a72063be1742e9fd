"""Finding the grid on which a file's x and y coordinates lie. Every format's positions are fitted here."""

from itertools import product
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MAX_POSITION, MapGrid

#: How far a coordinate may lie from its grid line, in steps, unless the rounding of its digits explains more.
_TOLERANCE_STEPS = 0.1
#: A gap below this fraction of the largest coordinate is the rounding of float32, not a step.
_ROUNDING_FRACTION = 1e-6
#: A gap below this multiple of the smallest one is a single step.
_SINGLE_STEP_RATIO = 1.5
#: Gaps may be scatter about one grid line if the next larger gap is this many times as wide.
_SCATTER_RATIO = 4
#: The numbers of significant digits to which files print coordinates: a `.ctf`'s, and that of C's "%g".
_SIGNIFICANT_DIGITS = (5, 6)
#: The most decimals that are looked for in printed coordinates.
_MAX_DECIMALS = 6
#: The fraction of a last digit by which a printed number may be off once it is binary.
_DIGIT_TOLERANCE = 1e-4


class _Axis(NamedTuple):
    """The grid lines along x or y."""

    line: Array  # each point's line (points,), in whole steps from the first
    step: float  # 0 if there is only one line


def grid_from_coordinates(x: Array, y: Array, in_micrometres: bool = True) -> MapGrid:
    """Find the square or hexagonal grid on which points lie.

    The coordinates may scatter by a tenth of a step, and may be rounded to whole numbers, to some decimals or to five
    significant digits.

    Args:
        x: The points' coordinates (points,) along the rows, in any order and from any origin.
        y: The points' coordinates (points,) from row to row.
        in_micrometres: Whether the coordinates are in µm. If not, the grid has no `step_um`.

    Returns:
        The grid, with the points in the order given.

    Raises:
        InputError: A coordinate is missing or off the grid, or two points coincide.
    """
    x = np.ravel(x).astype(float)
    y = np.ravel(y).astype(float)
    if not (len(x) == len(y) > 0 and np.isfinite(x).all() and np.isfinite(y).all()):
        raise InputError("The points' coordinates are missing or not finite.")

    # Close coordinates are scatter about one line, unless that would put two points in one place.
    problem = InputError("The points' coordinates do not lie on a regular grid.")
    for x_axis, y_axis in product(_possible_axes(x), _possible_axes(y)):
        grid = _grid_of_axes(x_axis, y_axis, in_micrometres)
        try:
            grid.check_distinct()
        except InputError as error:
            problem = error
        else:
            return grid
    raise problem


def _grid_of_axes(x_axis: _Axis, y_axis: _Axis, in_micrometres: bool) -> MapGrid:
    col, x_step = x_axis
    row, y_step = y_axis
    hexagonal = False
    if x_step and y_step and _is_staggered(row, col):
        hexagonal = True
        # The shifted rows must be the odd ones. If the top row is shifted, the rows are numbered from 1.
        row = row + (col[0] + row[0]) % 2
        col = col // 2
        x_step = 2 * x_step

    step_um = None
    if in_micrometres and (x_step or y_step):
        # A single row or column shows only one step, which then serves for both.
        step_um = (x_step or y_step, y_step or x_step)
    return MapGrid(row, col, hexagonal, step_um)


def _possible_axes(coordinates: Array) -> list[_Axis]:
    """The sets of evenly spaced lines that fit some coordinates, coarsest first."""
    levels, level_of_point = np.unique(coordinates, return_inverse=True)
    noise = _ROUNDING_FRACTION * np.abs(levels).max()
    gaps = np.sort(np.diff(levels))
    gaps = gaps[gaps > noise]
    if not len(gaps):
        return [_Axis(np.zeros(len(coordinates), np.int64), 0.0)]

    possible_scatter = gaps[:-1][gaps[1:] > _SCATTER_RATIO * gaps[:-1]]
    axes = []
    for scatter in (*possible_scatter[::-1], noise):
        # Coordinates are taken as exact if they can be, since whole numbers may also count the steps.
        fit = _fit_lines(levels, scatter, 0) or _fit_lines(levels, scatter, _last_digit(levels))
        if fit:
            axes.append(_Axis(fit.line[level_of_point], fit.step))
    return axes


def _fit_lines(levels: Array, scatter: float, last_digit: float) -> _Axis | None:
    """Fit lines to distinct, ascending coordinates. None if they do not fit.

    Args:
        levels: The coordinates (levels,).
        scatter: The widest gap between coordinates on the same line.
        last_digit: The unit to which they were rounded, or 0.
    """
    starts_line = np.append(True, np.diff(levels) > scatter)
    ends_line = np.append(starts_line[1:], True)
    centres = (levels[starts_line] + levels[ends_line]) / 2
    gaps = np.diff(centres)

    # Counting gap by gap keeps the rounding of printed coordinates from adding up along a row.
    is_single = gaps < _SINGLE_STEP_RATIO * gaps.min()
    is_single |= gaps <= gaps.min() + last_digit * (1 + _DIGIT_TOLERANCE)
    steps_in_gap = np.where(is_single, 1, np.rint(gaps / gaps[is_single].mean()))
    if steps_in_gap.sum() >= MAX_POSITION:
        return None
    line = np.append(0, np.cumsum(steps_in_gap))[np.cumsum(starts_line) - 1]
    step = np.ptp(centres) / steps_in_gap.sum()

    # The lines are drawn through the two ends, which are rounded too.
    tolerance = max(last_digit / step, _TOLERANCE_STEPS)
    if np.abs((levels - centres[0]) / step - line).max() > tolerance:
        return None
    return _Axis(line.astype(np.int64), float(f"{step:.6g}"))


def _last_digit(levels: Array) -> float:
    """The unit to which the largest of some coordinates seem to have been rounded. 0 if they were not."""
    nonzero = np.abs(levels[levels != 0])
    decades = 10 ** np.floor(np.log10(nonzero)).clip(min=-_MAX_DECIMALS)
    units = [np.array(10.0**-decimals) for decimals in range(_MAX_DECIMALS + 1)]
    units += [decades * 10.0 ** (1 - digits) for digits in _SIGNIFICANT_DIGITS]
    fitting = [unit for unit in units if np.abs(nonzero / unit - np.rint(nonzero / unit)).max() < _DIGIT_TOLERANCE]
    return max((float(unit.max()) for unit in fitting), default=0.0)


def _is_staggered(row: Array, col: Array) -> bool:
    """Whether the points lie on one colour of a chessboard, as those of a hexagonal grid do in half steps of x."""
    # A diagonal line lies on one colour too, but has only one point in each row.
    more_points_than_rows = len(row) > row.max() + 1
    return bool(more_points_than_rows and np.ptp((col + row) % 2) == 0)
