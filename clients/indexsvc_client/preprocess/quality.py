"""Pattern quality: how much of a prepared pattern is bands, and not noise.

It is the correlation between adjacent pixels. That is the image quality of Krieger Lassen (1994), which compares the
spread of a pattern's spectrum with that of white noise, taken on the power spectrum so that it needs no transform.
"""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.vectors import LANES, load_as_floats, total, zeros


def adjacent_correlation(patterns: Array) -> Array:
    """The quality, float32 (n,), of int16 patterns (n, rows, columns) that have a mean of 0. NaN for a blank one."""
    quality = np.empty(len(patterns), np.float32)
    _correlate(patterns.reshape(len(patterns), math.prod(patterns.shape[1:])), patterns.shape[2], quality)
    return quality


@inner_kernel
def _lagged(pattern: Array, lag: int) -> float:
    """The sum of the products of the values that lie `lag` apart."""
    count = len(pattern) - lag
    first = second = zeros()
    whole = count - count % (2 * LANES)
    for at in range(0, whole, 2 * LANES):
        first += load_as_floats(pattern, at) * load_as_floats(pattern, at + lag)
        second += load_as_floats(pattern, at + LANES) * load_as_floats(pattern, at + LANES + lag)
    products = float(total(first + second))
    for at in range(whole, count):
        products += float(pattern[at]) * pattern[at + lag]
    return products


@inner_kernel
def _correlate(patterns: Array, cols: int, quality: Array) -> None:
    for n in range(len(patterns)):
        pattern = patterns[n]
        adjacent = _lagged(pattern, as_int64(1)) + _lagged(pattern, cols)
        for row_start in range(cols, len(pattern), cols):  # The end of a row is not beside the start of the next.
            adjacent -= float(pattern[row_start - 1]) * pattern[row_start]
        quality[n] = adjacent / (2 * _lagged(pattern, as_int64(0)))
