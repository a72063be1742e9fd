"""Binning patterns to the dictionary's shape, by whole or fractional factors."""

import functools

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.compiled import kernel
from indexsvc.errors import InputError
from indexsvc.search.request import plain_patterns


def check_binnable(source: Shape, target: Shape, subject: str = "The scan") -> None:
    """Refuse shapes that differ by more than a scale. Rounding the shorter side by half a pixel is allowed."""
    problem = f"{subject} holds {shape_text(source)} patterns, which cannot be binned to {shape_text(target)}"
    if source[0] < target[0] or source[1] < target[1]:
        raise InputError(f"{problem}, because they are smaller.")
    if abs(source[0] * target[1] - source[1] * target[0]) > max(source) / 2:
        raise InputError(f"{problem} without changing their aspect.")


@functools.lru_cache(16)
def _overlaps(source: int, target: int) -> tuple[Array, Array]:
    """For each bin, its first source pixel and the weights of that and the next ones: their share of its area."""
    edges = np.arange(target + 1) * source / target
    first = np.floor(edges[:-1] + 1e-9).astype(np.int64)
    pixels = first[:, None] + np.arange(int(np.ceil(edges[1:] - first - 1e-9).max()))
    weights = np.minimum(pixels + 1, edges[1:, None]) - np.maximum(pixels, edges[:-1, None])
    return first, np.where(weights > 1e-9, weights * target / source, 0).astype(np.float32)


def bin_patterns(patterns: Array, shape: Shape) -> Array:
    """New float32 patterns (n, *shape), each pixel the mean over its area of patterns (n, rows, columns)."""
    if patterns.shape[1:] == shape:
        with np.errstate(over="ignore"):
            return patterns.astype(np.float32, order="C")
    check_binnable((patterns.shape[1], patterns.shape[2]), shape, "The batch")
    out = np.empty((len(patterns), *shape), np.float32)
    _bin(
        plain_patterns(patterns), *_overlaps(patterns.shape[1], shape[0]), *_overlaps(patterns.shape[2], shape[1]), out
    )
    return out


@kernel
def _bin(
    patterns: Array, first_row: Array, row_weights: Array, first_col: Array, col_weights: Array, out: Array
) -> None:
    line = np.empty(patterns.shape[2], np.float32)
    for n in range(len(patterns)):
        for row in range(len(first_row)):
            line[:] = 0
            for tap in range(row_weights.shape[1]):
                weight = row_weights[row, tap]
                if weight > 0:
                    source = patterns[n, first_row[row] + tap]
                    for i in range(len(line)):
                        line[i] += weight * np.float32(source[i])
            for col in range(len(first_col)):
                total = np.float32(0)
                for tap in range(col_weights.shape[1]):
                    if col_weights[col, tap] > 0:
                        total += col_weights[col, tap] * line[first_col[col] + tap]
                out[n, row, col] = total
