"""Fitting the decision tree's three thresholds to a map, with no labelled points."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.classification.mixture import Mode, best_modes, crossing, quantile_sample, refit_modes

#: The smooth fraction that divides noisy from shifted backgrounds, unless a map has both kinds to fit it to.
USUAL_SHIFTED = 1 / 3

# A pattern's distance from the background is log(1 − similarity / ceiling). These three are differences of it.
_LEAST_ANOMALY = math.log(1.8)  # Orientation alone changes the band contrast, and so the distance, by less than this.
_LEAST_FITTED_ANOMALY = _LEAST_ANOMALY * 2 / 3  # how near to the normal points a fitted threshold may come
_LEAST_GAP = math.log(1.15)  # the narrowest gap between the grains and the anomalies that counts as one

_FENCE_DEVIATIONS = 4  # A lone point this many standard deviations from the normal points is an anomaly.
_MODE_DEVIATIONS = 3  # So is a whole mode this many away.
_GAP_DEVIATIONS = 6  # A gap is at least this many standard deviations of the scatter inside grains.
_APART_DEVIATIONS = 2  # Two modes are separate if they do not overlap within this many of their own.
_MOST_MODES = 5
_FEWEST_GRAIN_POINTS = 3  # A smaller grain says nothing of what is normal.
_FEWEST_BEYOND_GAP = 3  # points
_SIGMA_PER_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation

# An adjacent point is in another grain if its overlap is under this fraction of the overlap inside grains.
_OTHER_GRAIN_OVERLAP = 0.25


def fit_anomaly_threshold(
    mean_similarity: Array, indexed: Array, ceiling: float = 1.0, grain_id: Array | None = None
) -> float | None:
    """The mean similarity below which a point is an anomaly.

    The fit is to the distance log(1 − similarity / ceiling), in which modes as unlike as 0.997 and 0.7 have like
    widths. The mode of the median indexed point is normal. An anomaly lies well outside it, and 1.8 times as far from
    the background; or, given the grains, beyond a clear gap from all of them.

    Args:
        mean_similarity: (points,). NaN is left out.
        indexed: bool (points,).
        ceiling: The similarity of a pattern that is pure background.
        grain_id: (points,), with −1 for a point in no grain.

    Returns:
        The threshold; None if the map has no anomaly.
    """
    known = np.isfinite(mean_similarity)
    distance = _distance(mean_similarity[known], ceiling)
    normal = distance[indexed[known]]
    if len(normal) < 4:
        return None
    centre = float(np.median(normal))
    width = _SIGMA_PER_MAD * float(np.median(np.abs(normal - centre)))

    limit = _limit_between_modes(distance, centre, width)
    if limit is None:  # Any outliers are too few to form a mode.
        limit = centre + max(_LEAST_ANOMALY, _FENCE_DEVIATIONS * width)
    if grain_id is not None and (grain_id[known] >= 0).any():
        limit = min(limit, _limit_beyond_every_grain(distance, grain_id[known], centre))
    if not (distance > limit).any():
        return None
    return max(0.0, ceiling * (1 - math.exp(limit)))


def _distance(mean_similarity: Array, ceiling: float) -> Array:
    return np.log(np.maximum(1 - mean_similarity / np.float32(ceiling), np.float32(1e-6)))


def _limit_between_modes(distance: Array, centre: float, width: float) -> float | None:
    """The distance at which the anomalous modes of a Gaussian mixture overtake the normal ones, if it has both."""
    if not (distance > centre + _LEAST_ANOMALY).any():
        return None
    modes = best_modes(quantile_sample(distance).astype(float), _MOST_MODES)
    anomalous = [mode for mode in modes if mode.mean > centre + max(_LEAST_ANOMALY, _MODE_DEVIATIONS * width)]
    normal = [mode for mode in modes if mode not in anomalous]
    if not (anomalous and normal):
        return None
    nearest = min(mode.mean for mode in anomalous)
    return max(crossing(normal, anomalous, centre, nearest), centre + _LEAST_FITTED_ANOMALY)


def _limit_beyond_every_grain(distance: Array, grain_id: Array, centre: float) -> float:
    """The far side of a clear gap between all the grains and some other points; infinity if there is no such gap."""
    in_grain = np.flatnonzero(grain_id >= 0)
    ids = grain_id[in_grain]
    values = distance[in_grain]
    order = np.lexsort((values, ids))
    _, starts, sizes = np.unique(ids[order], return_index=True, return_counts=True)
    medians = values[order][starts + sizes // 2]
    normal_grains = (sizes >= _FEWEST_GRAIN_POINTS) & (medians < centre + _LEAST_ANOMALY)

    scatter = (values[order] - np.repeat(medians, sizes))[np.repeat(normal_grains, sizes)]
    if len(scatter) < len(values) / 2:  # Most points are in tiny grains, so take their scatter about the whole map.
        scatter = values - centre
    gap = max(_GAP_DEVIATIONS * _SIGMA_PER_MAD * float(np.median(np.abs(scatter))), _LEAST_GAP)
    farthest_grain = medians[normal_grains].max(initial=centre)

    # The gap is clear if its outer part adds few points to those beyond it.
    beyond = np.count_nonzero(distance > farthest_grain + gap)
    with_outer_part = np.count_nonzero(distance > farthest_grain + 0.6 * gap)
    if beyond >= _FEWEST_BEYOND_GAP and with_outer_part < 1.2 * beyond:
        return float(farthest_grain + gap)
    return math.inf


def fit_shifted_threshold(smooth_share: Array) -> float | None:
    """The smooth fraction from which an anomaly has a shifted background, and not a noisy one.

    Args:
        smooth_share: (anomalies,), from 0 to 1.

    Returns:
        The threshold; None if there are no anomalies.
    """
    if not len(smooth_share):
        return None
    noisy = smooth_share[smooth_share < USUAL_SHIFTED]
    shifted = smooth_share[smooth_share >= USUAL_SHIFTED]
    if not (len(noisy) and len(shifted)):
        return USUAL_SHIFTED
    low = Mode.of(noisy, len(smooth_share), least_deviation=0.05)
    high = Mode.of(shifted, len(smooth_share), least_deviation=0.05)
    return crossing([low], [high], low.mean, high.mean)


def fit_second_mean_threshold(mean_similarity: Array, ceiling: float) -> float | None:
    """The paper's threshold between the two kinds of anomaly: the crossing of two modes of their mean similarity.

    Args:
        mean_similarity: (anomalies,).
        ceiling: The similarity of a pattern that is pure background.

    Returns:
        The threshold; None unless the anomalies form two separate modes.
    """
    if len(mean_similarity) < 2:
        return None
    modes = best_modes(quantile_sample(_distance(mean_similarity, ceiling)).astype(float), most=2)
    if len(modes) < 2:
        return None
    near, far = sorted(modes, key=lambda mode: mode.mean)
    if far.mean - near.mean < max(_LEAST_GAP, _APART_DEVIATIONS * (near.deviation + far.deviation)):
        return None
    return max(0.0, ceiling * (1 - math.exp(crossing([near], [far], near.mean, far.mean))))


def fit_boundary_threshold(similarity: Array, lowest: Array) -> float | None:
    """The neighbourhood similarity below which a normal point is on a grain boundary.

    Two Gaussians are fitted and their crossing is taken, as in the paper. Two can be fitted to anything, so they start
    from evidence: the points that have a neighbour with almost no matches in common. A single crystal has none.

    Args:
        similarity: The `Overlaps.mean` (points,) of the normal points. NaN is left out.
        lowest: The `Overlaps.lowest` (points,) of the normal points.

    Returns:
        The threshold; None if the map has no boundary.
    """
    known = np.isfinite(similarity)
    similarity = similarity[known].astype(float)
    if not len(similarity):
        return None
    by_other_grain = lowest[known] <= _OTHER_GRAIN_OVERLAP * np.quantile(similarity, 0.9)
    if not by_other_grain.any():
        return None
    if by_other_grain.all():
        return 1.0

    boundary_guess = Mode.of(similarity[by_other_grain], len(similarity), least_deviation=0.01)
    interior_guess = Mode.of(similarity[~by_other_grain], len(similarity), least_deviation=0.01)
    modes = refit_modes(quantile_sample(similarity), [boundary_guess, interior_guess])
    boundary, interior = sorted(modes, key=lambda mode: mode.mean)
    if abs(boundary.weight - boundary_guess.weight) > 0.25 * min(boundary_guess.weight, interior_guess.weight):
        # The fit has wandered off to some other feature of the histogram.
        boundary = boundary_guess
        interior = interior_guess
    # One neighbour in eight from another grain costs an eighth of the similarity. Half of that is the least drop that
    # can mean one.
    return min(crossing([boundary], [interior], boundary.mean, interior.mean), interior.mean * 15 / 16)
