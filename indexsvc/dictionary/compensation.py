"""Background compensation: projecting out the dictionary's first principal component.

This is section 2.2 of Chen et al. (2015). The component is called the background here. It is that of the patterns
themselves, with no mean subtracted.
"""

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import kernel

_POWER_ITERATIONS = 8
_MIN_RESIDUAL_SQUARE = 1e-12  # A unit pattern that keeps no more squared length than this is all background.


def leading_direction(patterns: Array) -> Array:
    """The first right singular vector (pixels,) of patterns (n, pixels), each scaled to unit length.

    Intensities are positive, so the first singular value dwarfs the second, and a few steps of power iteration reach
    float32 precision. SciPy's `svds` rounds differently, which would change the fingerprint of every dictionary.
    """
    rows = unit(patterns)
    direction = unit(rows.mean(axis=0))
    for _ in range(_POWER_ITERATIONS):
        direction = unit((rows @ direction) @ rows)
    return direction


@kernel
def add_moments(patterns: Array, direction: Array, sums: Array) -> None:
    """Add a block of patterns to the sums that give the mean pattern and the background.

    Args:
        patterns: float32 (n, pixels). Each counts as its unit pattern x.
        direction: (pixels,): an estimate of the background.
        sums: float64 (2, pixels). Row 0 gains x. Row 1 gains (x · direction) x, which is a step of power iteration.
    """
    pattern_sum = sums[0]
    power_step = sums[1]
    for n in range(len(patterns)):
        pattern = patterns[n]
        square = 0.0
        along = 0.0
        for i in range(len(pattern)):
            square += np.float64(pattern[i]) * pattern[i]
            along += np.float64(pattern[i]) * direction[i]
        inverse_length = 1 / np.sqrt(square)
        weight = along / square
        for i in range(len(pattern)):
            pattern_sum[i] += pattern[i] * inverse_length
            power_step[i] += pattern[i] * weight


@kernel
def compensate(patterns: Array, background: Array, weights: Array) -> None:
    """Project the background out of each pattern and scale what is left to unit length, in place.

    Args:
        patterns: float32 (n, pixels), overwritten by the compensated patterns. One that is all background, or is not
            finite, becomes zero and gets a first weight of 0.
        background: float32 (pixels,), of unit length.
        weights: float32 (n, 2), filled so that the unit raw pattern is `weights[n, 0]` × the compensated pattern +
            `weights[n, 1]` × `background`.
    """
    for n in range(len(patterns)):
        pattern = patterns[n]
        square = 0.0
        along = 0.0
        for i in range(len(pattern)):
            square += np.float64(pattern[i]) * pattern[i]
            along += np.float64(pattern[i]) * background[i]
        inverse_length = 1 / np.sqrt(square)

        residual_square = 0.0
        for i in range(len(pattern)):
            pattern[i] = (pattern[i] - along * background[i]) * inverse_length
            residual_square += np.float64(pattern[i]) * pattern[i]
        weights[n, 1] = along * inverse_length

        if residual_square > _MIN_RESIDUAL_SQUARE:
            weights[n, 0] = np.sqrt(residual_square)
            scale = np.float32(1) / weights[n, 0]
            for i in range(len(pattern)):
                pattern[i] *= scale
        else:
            weights[n, 0] = 0
            pattern[:] = 0
