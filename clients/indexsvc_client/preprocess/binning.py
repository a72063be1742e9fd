"""Binning patterns to the dictionary's shape, by whole or fractional factors."""

import functools
import operator
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.compiled import inner_kernel
from indexsvc.compiled.vectors import LANES, aligned_zeros, load, load_as_floats, repeat, store, transpose, zeros
from indexsvc.errors import InputError
from indexsvc.search.request import plain_patterns

#: The length of the shorter side that patterns are binned to by default, in pixels.
_MATCHED_SIDE = 60
#: A whole binning factor is preferred if it comes within this many pixels of that length.
_SIDE_TOLERANCE = 8
#: Patterns whose shorter side is below this many times that length are matched as they are.
_MIN_FACTOR = 1.25
#: An overlap of less than this many pixels is only rounding error.
_ROUNDING_PX = 1e-9


def matched_shape(pattern_shape: Shape, shape: Shape | None = None, *, source: str = "The patterns") -> Shape:
    """The shape at which to match a scan's patterns, and so to build their dictionary.

    By default patterns are binned to 60 pixels on the shorter side, or to within 8 pixels of that if a whole factor
    divides both sides. Patterns under 75 pixels on the shorter side are not binned.

    Args:
        pattern_shape: The (rows, columns) of the patterns as they are stored, such as `Scan.pattern_shape`.
        shape: The (rows, columns) to use in place of the default. It is checked against `pattern_shape`.
        source: What error messages call the patterns.

    Returns:
        (rows, columns), in binned pixels.

    Raises:
        InputError: A shape is not two positive whole numbers, or `shape` is larger than the patterns or has another
            aspect ratio.

    Example:
        >>> from indexsvc_client import matched_shape
        >>> matched_shape((480, 640))
        (60, 80)
        >>> matched_shape((480, 640), (120, 160))
        (120, 160)
    """
    rows, cols = checked_shape(pattern_shape, "`pattern_shape`")
    if shape is not None:
        shape = checked_shape(shape, "`shape`")
        check_binnable((rows, cols), shape, source)
        return shape

    side = min(rows, cols)
    if side < _MIN_FACTOR * _MATCHED_SIDE:
        return rows, cols

    def miss(factor: float) -> float:
        return abs(side / factor - _MATCHED_SIDE)

    whole_factors = [factor for factor in range(2, side) if rows % factor == 0 and cols % factor == 0]
    near_factors = [factor for factor in whole_factors if miss(factor) <= _SIDE_TOLERANCE]
    best = min(near_factors, key=miss, default=side / _MATCHED_SIDE)
    return round(rows / best), round(cols / best)


def checked_shape(shape: Shape, name: str) -> Shape:
    """A caller's (rows, columns) as a tuple of two positive ints. `name` is what the `InputError` calls it."""
    try:
        rows, cols = (operator.index(size) for size in shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be two whole numbers, rows and columns, not {shape!r}.") from None
    if rows < 1 or cols < 1:
        raise InputError(f"{name} must have at least one row and one column, not {rows}×{cols}.")
    return rows, cols


def check_binnable(source: Shape, target: Shape, subject: str = "The scan") -> None:
    """Raise an `InputError` unless images of shape `source` can be binned to `target`.

    Binning neither enlarges nor stretches, except that the shorter side may be rounded by half a pixel. `subject` is
    what the message calls the images.
    """
    problem = f"{subject}: {shape_text(source)} images cannot be binned to {shape_text(target)}"
    if source[0] < target[0] or source[1] < target[1]:
        raise InputError(f"{problem}, because they are smaller.")
    if abs(source[0] * target[1] - source[1] * target[0]) > max(source) / 2:
        raise InputError(f"{problem} without changing their aspect ratio.")


def bin_patterns(patterns: Array, shape: Shape) -> Array:
    """Bin patterns (n, rows, columns) into a new float32 array (n, *shape). Each pixel is the mean over its area.

    NumPy's reshape and mean can bin only by whole factors, and SciPy's zoom interpolates instead of averaging.

    Raises:
        InputError: The patterns are smaller than `shape`, or have another aspect ratio.
    """
    if patterns.shape[1:] == shape:
        with np.errstate(over="ignore"):
            return patterns.astype(np.float32, order="C")
    rows, cols = patterns.shape[1:]
    check_binnable((rows, cols), shape, "The batch")
    source = plain_patterns(patterns)
    if cols < LANES:
        source = np.pad(source, ((0, 0), (0, 0), (0, LANES - cols)))
    width = source.shape[2]
    out = np.empty((len(patterns), *shape), np.float32)
    overlaps = _overlaps(rows, shape[0]), _overlaps(cols, shape[1])
    lines = aligned_zeros(2, LANES * width)
    _bin(source.reshape(len(source), rows * width), width, *overlaps, lines, out)
    return out


class _Overlaps(NamedTuple):
    """Along one axis: each bin's first source pixel, how many it touches, and the fraction of it that each covers."""

    first: Array
    counts: Array
    weights: Array


@functools.lru_cache(16)
def _overlaps(source: int, target: int) -> _Overlaps:
    edges = np.arange(target + 1) * source / target
    first = np.floor(edges[:-1] + _ROUNDING_PX).astype(np.int64)
    counts = np.ceil(edges[1:] - first - _ROUNDING_PX).astype(np.int64)
    pixels = first[:, None] + np.arange(counts.max())
    overlaps = np.minimum(pixels + 1, edges[1:, None]) - np.maximum(pixels, edges[:-1, None])
    return _Overlaps(first, counts, (overlaps * target / source).astype(np.float32))


@inner_kernel
def _bin(patterns: Array, width: int, down: _Overlaps, across: _Overlaps, lines: Array, out: Array) -> None:
    """Average the source rows of 16 rows of bins into one line each, and then average along those lines together.

    `patterns` are flattened, and at least 16 wide. `lines` (2, 16 × width) is scratch space.
    """
    by_row = lines[0]
    by_col = lines[1]
    rows, cols = out.shape[1:]
    for n in range(len(patterns)):
        pattern = patterns[n]
        for first_row in range(0, rows, LANES):
            own_rows = min(LANES, rows - first_row)
            for row in range(first_row, first_row + own_rows):
                weights = down.weights[row]
                for start in range(0, width, 4 * LANES):  # Four sums at a time need not wait for each other.
                    last = width - LANES
                    a, b, c, d = (
                        min(start, last),
                        min(start + LANES, last),
                        min(start + 2 * LANES, last),
                        min(start + 3 * LANES, last),
                    )
                    first = second = third = fourth = zeros()
                    for tap in range(down.counts[row]):
                        at = (down.first[row] + tap) * width
                        first += load_as_floats(pattern, at + a) * repeat(weights, tap)
                        second += load_as_floats(pattern, at + b) * repeat(weights, tap)
                        third += load_as_floats(pattern, at + c) * repeat(weights, tap)
                        fourth += load_as_floats(pattern, at + d) * repeat(weights, tap)
                    to = (row - first_row) * width
                    store(by_row, to + a, first)
                    store(by_row, to + b, second)
                    store(by_row, to + c, third)
                    store(by_row, to + d, fourth)
            for start in range(0, width, LANES):
                col = min(start, width - LANES)
                transpose(by_row, col, width, by_col, LANES * col, LANES)
            for col in range(cols):
                mean = zeros()
                for tap in range(across.counts[col]):
                    mean += load(by_col, LANES * (across.first[col] + tap)) * across.weights[col, np.uint64(tap)]
                store(by_row, LANES * col, mean)
            if cols < LANES:
                for row in range(own_rows):
                    for col in range(cols):
                        out[n, first_row + row, col] = by_row[LANES * col + row]
                continue
            for start in range(0, cols, LANES):
                col = min(start, cols - LANES)
                transpose(by_row, LANES * col, LANES, by_col, col, cols)
            binned = out[n, first_row : first_row + own_rows].reshape(-1)
            for at in range(len(binned)):
                binned[at] = by_col[at]


def scaled_shape(shape: Shape, side: int) -> Shape:
    """`shape`, scaled down so that its shorter side is at most `side`."""
    factor = max(1, min(shape) / side)
    return round(shape[0] / factor), round(shape[1] / factor)
