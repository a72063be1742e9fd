"""Non-local pattern averaging (NLPAR; Brewick, Wright and Rowenhorst 2019), on prepared patterns, a map row at a time.

Each pattern is averaged with those in a window around it. The weight is exp(−d / λ²), where d is how far the pair's
squared difference exceeds what their noise explains, in standard deviations. A pattern of another grain gets next to
none, which keeps boundaries sharp. A pattern's noise is taken from its most similar adjacent one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import for_spans, kernel
from indexsvc.errors import InputError

MAX_RADIUS = 10


@dataclass
class Row:
    """A map row: ascending columns (n,), unit patterns (n, pixels) that are zero if unusable, and their noise
    variances."""

    number: int
    col: Array
    vectors: Array
    noise: Array

    @classmethod
    def of(cls, number: int, col: Array, queries: Array) -> "Row":
        return cls(number, col, unit(queries.reshape(len(col), -1).astype(np.float32)), np.ones(len(col)))


def check_nlpar(radius: int, smoothing: float) -> None:
    if not (0 <= radius <= MAX_RADIUS and 0 < smoothing <= 10):
        raise InputError(
            f"NLPAR takes a radius of 0 to {MAX_RADIUS} and a λ of up to 10, not {radius} and {smoothing}."
        )


def estimate_noise(row: Row, around: Sequence[Row]) -> None:
    """Set a row's noise from the rows beside it, itself included."""
    for other in around:
        _least_difference(row.col, row.vectors, other.col, other.vectors, other is row, row.noise)


def average(row: Row, around: Sequence[Row], radius: int, smoothing: float, pixels: int) -> Array:
    """The row's averaged patterns as int16 (n, pixels), from the rows within the radius, whose noise is known."""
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
    return np.rint(np.clip(unit(total) * np.float32(1000 * math.sqrt(pixels)), -32_000, 32_000)).astype(np.int16)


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
    for n in range(len(col)):
        for m in range(np.searchsorted(other_col, col[n] - 1), np.searchsorted(other_col, col[n] + 2)):
            if not (same_row and m == n):
                noise[n] = min(noise[n], max(1 - _dot(vectors[n], others[m]), 1e-6))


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
    for n in range(len(col)):
        if _dot(vectors[n], vectors[n]) == 0:  # An unusable pattern stays so.
            continue
        for m in range(np.searchsorted(other_col, col[n] - radius), np.searchsorted(other_col, col[n] + radius + 1)):
            expected = noise[n] + other_noise[m]
            excess = (2 - 2 * _dot(vectors[n], others[m]) - expected) / expected * math.sqrt(pixels / 2)
            weight = np.float32(math.exp(-max(excess, 0.0) / smoothing**2))
            if weight > 1e-3:
                other, sums = others[m], total[n]
                for i in range(len(other)):
                    sums[i] += weight * other[i]
