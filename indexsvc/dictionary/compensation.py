"""Background compensation: projecting out the dictionary's first principal component (Chen et al. 2015, section
2.2)."""

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import kernel


def leading_direction(patterns: Array) -> Array:
    """The first right singular vector of patterns (n, pixels), each scaled to unit length, by power iteration.

    Intensities are positive, so the first singular value dwarfs the second and a few steps reach float32 precision.
    """
    rows = unit(patterns)
    direction = unit(rows.mean(axis=0))
    for _ in range(8):
        direction = unit((rows @ direction) @ rows)
    return direction


@kernel
def add_moments(patterns: Array, direction: Array, sums: Array) -> None:
    """Add the unit patterns x to `sums[0]`, and (x · direction) x, a step of power iteration, to `sums[1]`."""
    total, step = sums[0], sums[1]
    for n in range(len(patterns)):
        pattern = patterns[n]
        square = along = 0.0
        for i in range(len(pattern)):
            square += np.float64(pattern[i]) * pattern[i]
            along += np.float64(pattern[i]) * direction[i]
        inverse, weight = 1 / np.sqrt(square), along / square
        for i in range(len(pattern)):
            total[i] += pattern[i] * inverse
            step[i] += pattern[i] * weight


@kernel
def compensate(patterns: Array, background: Array, weights: Array) -> None:
    """Turn patterns (n, pixels) into unit compensated patterns c, in place.

    The unit raw pattern is `weights[n, 0]` × c + `weights[n, 1]` × `background`. A pattern that is all background, or
    is not finite, becomes zero with a first weight of 0.
    """
    for n in range(len(patterns)):
        pattern = patterns[n]
        square = along = 0.0
        for i in range(len(pattern)):
            square += np.float64(pattern[i]) * pattern[i]
            along += np.float64(pattern[i]) * background[i]
        inverse = 1 / np.sqrt(square)
        rest = 0.0
        for i in range(len(pattern)):
            pattern[i] = (pattern[i] - along * background[i]) * inverse
            rest += np.float64(pattern[i]) * pattern[i]
        weights[n, 1] = along * inverse
        if rest > 1e-12:
            weights[n, 0] = np.sqrt(rest)
            scale = np.float32(1) / weights[n, 0]
            for i in range(len(pattern)):
                pattern[i] *= scale
        else:
            weights[n, 0] = 0
            pattern[:] = 0
