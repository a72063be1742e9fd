"""A 95% bound on an orientation's error. It leaves out a wrong geometry or phase."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import Description
from indexsvc_client.orientation.peaks import JUDGED_MATCHES

#: The 95th percentile of the standard normal distribution.
_NORMAL_95 = 1.645
#: A view that is narrower than this widens the bound.
_WIDE_VIEW_DEG = 75.0


@dataclass(frozen=True, kw_only=True)
class BoundConstants:
    """The constants of the bound without refinement. `python -m tools.confidence fit` fits them."""

    #: The grid's part of the bound, as a fraction of the grid spacing, if the best peak fills the list of matches.
    grid_fraction: float = 0.2
    #: The grid's part grows with this power of the length of that list over the size of the peak.
    sharp_peak_power: float = 0.36
    #: The grid's part grows with this power of the view's narrowness. The noise's part grows in proportion to it.
    narrow_view_power: float = 2.5
    #: The noise's part of the bound, in degrees for each unit of the score's relative standard error.
    noise_deg: float = 4.4
    #: The cosine at which a bound and a departure from its estimate are added: 0 is in quadrature, and 1 is their sum.
    departure_cosine: float = 0.65
    #: A peak of n entries may lose this over n of its score, by falling between them.
    grid_loss: float = 1.7


FITTED_BOUND = BoundConstants()


def covariance_bound_deg(covariances: Array) -> Array:
    """The 95th percentile (n,), in degrees, of the length of Gaussian rotation vectors.

    The squared length is close to a scaled χ² (Satterthwaite), whose cube root is close to normal (Wilson and
    Hilferty).

    Args:
        covariances: The covariances (n, 3, 3) of the rotation vectors, in radians².
    """
    mean_square = np.trace(covariances, axis1=1, axis2=2)
    # This is 2 / (9ν) for a χ² of ν degrees of freedom.
    root_variance = 2 * np.square(covariances).sum(axis=(1, 2)) / np.maximum(9 * mean_square**2, 1e-300)
    root_percentile = 1 - root_variance + _NORMAL_95 * np.sqrt(root_variance)
    return np.degrees(np.sqrt(mean_square * root_percentile**3))


def grid_bound_deg(
    score: Array, peak_size: Array, pixels: int, description: Description, constants: BoundConstants = FITTED_BOUND
) -> Array:
    """The 95% bound (n,), in degrees, of the robust estimate from the `JUDGED_MATCHES` best matches.

    It has a part for the dictionary's grid and a part for the pattern's noise. Both grow as the view narrows, since a
    rotation about the middle of the view then moves the pattern less. The grid's part also grows as the peak gets
    sharper, since there are then fewer entries to interpolate between.

    Args:
        score: Each pattern's best score (n,).
        peak_size: How many (n,) of those matches lie on the best peak.
        pixels: The number of pixels that were matched.
        description: The dictionary's description.
        constants: The constants of the error bound's formula.
    """
    narrowness = 1.0
    if description.detector:
        view_deg = description.detector.pixel_deg() * pixels**0.5
        narrowness = max(1, _WIDE_VIEW_DEG / view_deg)

    weights = description.mean_pattern[description.mask] ** 2  # A simulated background makes dim pixels count less.
    effective_pixels = pixels * weights.mean() ** 2 / np.mean(weights**2)
    relative_error = np.sqrt(np.maximum(1 - score**2, 0) / effective_pixels) / np.maximum(score, 1e-6)
    noise_deg = constants.noise_deg * relative_error * narrowness

    sharpness = JUDGED_MATCHES / np.maximum(peak_size, 1)
    widening = sharpness**constants.sharp_peak_power * narrowness**constants.narrow_view_power
    grid_deg = constants.grid_fraction * description.spacing_deg * widening
    return np.hypot(grid_deg, noise_deg)


def departed_bound_deg(bound_deg: Array, departure_deg: Array, constants: BoundConstants = FITTED_BOUND) -> Array:
    """The 95% bound (n,) of orientations that lie `departure_deg` (n,) from estimates whose bound is `bound_deg`."""
    cross_term = 2 * constants.departure_cosine * bound_deg * departure_deg
    return np.sqrt(bound_deg**2 + departure_deg**2 + cross_term)


def may_be_truth(
    peak_scores: Array, peak_size: Array, significance: Array, chance: float, constants: BoundConstants = FITTED_BOUND
) -> Array:
    """Which competing solutions beat chance, and trail the best by no more than falling between entries may cost.

    Args:
        peak_scores: The score of each peak (n, peaks), best first. NaN is none.
        peak_size: How many (n,) of the judged matches lie on the best peak.
        significance: The significance (n,) of each best match.
        chance: The significance that a match must have to beat chance.
        constants: The constants of the error bound's formula.

    Returns:
        bool (n, peaks − 1), for the peaks after the first.
    """
    best = peak_scores[:, :1]
    competing = peak_scores[:, 1:]
    loss = constants.grid_loss / np.maximum(peak_size[:, None], 1)
    return (competing >= (1 - loss) * best) & (significance[:, None] * competing >= chance * best)
