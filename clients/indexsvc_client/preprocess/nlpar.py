"""Non-local pattern averaging (NLPAR; Brewick, Wright and Rowenhorst 2019), on prepared patterns, a map row at a time.

Each pattern is averaged with those in a window around it. The weight is exp(−d / λ²), where d is how far the pair's
squared difference exceeds what their noise explains, in standard deviations. A pattern of another grain gets almost
no weight, which keeps boundaries sharp. A pattern's noise is estimated from the adjacent pattern that is most like it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import for_spans, kernel
from indexsvc.errors import InputError
from indexsvc_client.preprocess.highpass import STEPS_PER_DEVIATION

#: The largest radius of the window, in map points.
MAX_RADIUS = 10
#: The largest smoothing parameter λ.
_MAX_SMOOTHING = 10
#: The least noise variance of a unit pattern. Identical patterns would otherwise cause a division by zero.
_MIN_NOISE = 1e-6
#: A pattern with less weight than this is not worth adding.
_MIN_WEIGHT = 1e-3
#: Averaged patterns are clipped at this value, which keeps them within int16.
_MAX_VALUE = 32_000


@dataclass
class Row:
    """The patterns of one map row.

    Attributes:
        number: The row's number on the map.
        col: The points' columns (n,), ascending.
        vectors: The prepared patterns, as float32 unit vectors (n, rows × columns). An unusable pattern is zero.
        noise: The fraction (n,) of each pattern's variance that is noise. It is 1 until `estimate_noise` sets it.
    """

    number: int
    col: Array
    vectors: Array
    noise: Array

    @classmethod
    def of(cls, number: int, col: Array, queries: Array) -> "Row":
        """The row of the prepared patterns `queries` (n, rows, columns), which lie at the columns `col` (n,)."""
        vectors = unit(queries.reshape(len(col), -1).astype(np.float32))
        return cls(number, col, vectors, np.ones(len(col)))


def check_nlpar(radius: int, smoothing: float) -> None:
    """Raise an `InputError` unless the radius, in map points, and the smoothing parameter λ are in range."""
    if not (0 <= radius <= MAX_RADIUS and 0 < smoothing <= _MAX_SMOOTHING):
        raise InputError(
            f"NLPAR takes a radius of 0 to {MAX_RADIUS} and a λ of up to {_MAX_SMOOTHING}, "
            f"not {radius} and {smoothing}."
        )


def estimate_noise(row: Row, around: Sequence[Row]) -> None:
    """Set `row.noise` from `around`, which holds the row itself and the rows above and below it."""
    for other in around:
        _least_difference(row.col, row.vectors, other.col, other.vectors, other is row, row.noise)


def average(row: Row, around: Sequence[Row], radius: int, smoothing: float, pixels: int) -> Array:
    """Average each of a row's patterns with the similar ones around it.

    Args:
        row: The row to average.
        around: The rows within `radius` of it, itself included, with their noise estimated.
        radius: How far the window reaches to each side, in map points.
        smoothing: λ. A larger one gives more weight to patterns that differ.
        pixels: The number of pixels inside the mask.

    Returns:
        int16 (n, rows × columns), on the scale of prepared patterns. An unusable pattern stays zero.
    """
    total = np.zeros(row.vectors.shape, np.float32)

    def add(span: slice) -> None:
        for other in around:
            _add_similar(
                row.col[span],
                row.vectors[span],
                row.noise[span],
                other.col,
                other.vectors,
                other.noise,
                radius,
                smoothing,
                pixels,
                total[span],
            )

    for_spans(add, len(total), 64)
    scale = np.float32(STEPS_PER_DEVIATION * math.sqrt(pixels))
    return np.rint(np.clip(unit(total) * scale, -_MAX_VALUE, _MAX_VALUE)).astype(np.int16)


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def _least_difference(
    col: Array, vectors: Array, other_col: Array, others: Array, same_row: bool, noise: Array
) -> None:
    """Lower each pattern's `noise` to half its squared difference from any adjacent pattern of the other row."""
    for n in range(len(col)):
        start = np.searchsorted(other_col, col[n] - 1)
        stop = np.searchsorted(other_col, col[n] + 2)
        for m in range(start, stop):
            if not (same_row and m == n):
                noise[n] = min(noise[n], max(1 - _dot(vectors[n], others[m]), _MIN_NOISE))


@kernel
def _add_similar(
    col: Array,
    vectors: Array,
    noise: Array,
    other_col: Array,
    others: Array,
    other_noise: Array,
    radius: int,
    smoothing: float,
    pixels: int,
    total: Array,
) -> None:
    """Add to each pattern's `total` the weighted patterns of the other row that lie in its window."""
    for n in range(len(col)):
        if _dot(vectors[n], vectors[n]) == 0:  # An unusable pattern is not filled in from its neighbours.
            continue
        start = np.searchsorted(other_col, col[n] - radius)
        stop = np.searchsorted(other_col, col[n] + radius + 1)
        for m in range(start, stop):
            expected = noise[n] + other_noise[m]
            squared_difference = 2 - 2 * _dot(vectors[n], others[m])
            excess = (squared_difference - expected) / expected * math.sqrt(pixels / 2)
            weight = np.float32(math.exp(-max(excess, 0.0) / smoothing**2))
            if weight > _MIN_WEIGHT:
                other = others[m]
                sums = total[n]
                for i in range(len(other)):
                    sums[i] += weight * other[i]
