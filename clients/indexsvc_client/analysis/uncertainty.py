"""A 95% bound on an orientation's error. It covers noise and the grid, and not a wrong geometry or a wrong peak."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import Description

_NORMAL_95 = 1.645
# Fitted to simulations; docs/performance.md has the coverage that they give.
_GRID_SHARE, _NOISE_DEG, _WIDE_VIEW_DEG = 0.175, 5.2, 75.0


def covariance_bound_deg(covariances: Array) -> Array:
    """The 95th percentile of the length of a Gaussian rotation vector with these covariances (n, 3, 3).

    The squared length is close to a scaled χ² (Satterthwaite), whose cube root is close to normal (Wilson and
    Hilferty).
    """
    mean = np.trace(covariances, axis1=1, axis2=2)
    ninths = 2 * np.square(covariances).sum(axis=(1, 2)) / np.maximum(9 * mean**2, 1e-300)
    return np.degrees(np.sqrt(mean * (1 - ninths + _NORMAL_95 * np.sqrt(ninths)) ** 3))


def grid_bound_deg(score: Array, pixels: int, description: Description) -> Array:
    """The bound for an estimate from the dictionary alone: a part for its grid, and a part for the pattern's noise.

    Both grow as the view narrows, since a turn about its middle then moves the pattern less.
    """
    detector, spacing = description.detector, description.spacing_deg
    narrow = max(1, _WIDE_VIEW_DEG / (detector.pixel_deg() * pixels**0.5)) if detector else 1
    weights = description.mean_pattern[description.mask] ** 2  # A simulated background makes dim pixels count less.
    effective = pixels * weights.mean() ** 2 / np.mean(weights**2)
    noise = np.sqrt(np.maximum(1 - score**2, 0) / effective) / np.maximum(score, 1e-6)
    grid = _GRID_SHARE * spacing * max(1, spacing / 1.25) ** 0.5
    return np.hypot(grid * narrow**2.6, _NOISE_DEG * noise * narrow)
