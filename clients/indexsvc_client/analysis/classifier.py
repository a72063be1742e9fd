"""The paper's unsupervised decision tree (Chen et al. 2015, section 3.1).

    mean similarity below `anomaly`?
      yes: smooth share at least `shifted`?             shifted background, or else noisy background
      no:  neighbourhood similarity below `boundary`?   grain boundary, or else grain interior

The paper tells the two anomalies apart by a second threshold on mean similarity. Which of them is lower depends on the
sample, so the tree asks instead whether the pattern's departure from the background is smooth.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_client.analysis.mixture import Mode, crossing, fit_modes, quantile_sample

# Orientation alone changes a pattern's band contrast, and with it its distance from the background, by less than this.
_LEAST_ANOMALY = math.log(1.8)
_LEAST_GAP, _LEAST_GRAIN = math.log(1.15), 3
_FENCE_DEVIATIONS = 4
_SMOOTH = 1 / 3
_FOREIGN = 0.25  # A neighbour that shares less than this part of the usual overlap lies in another grain.


class PixelClass(enum.IntEnum):
    NOT_INDEXED = 0
    GRAIN_INTERIOR = 1
    GRAIN_BOUNDARY = 2
    NOISY_BACKGROUND = 3
    SHIFTED_BACKGROUND = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """The tree's thresholds, each from 0 to 1. As a setting, None means fit it. In a result, None means that the scan
    has no such points."""

    anomaly: float | None = None
    shifted: float | None = None
    boundary: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 <= value <= 1:
                raise InputError(f"The {name} threshold must be between 0 and 1, not {value}.")


def _beyond_every_grain(distance: Array, grain_id: Array, centre: float) -> float:
    """A limit below the usual least anomaly, if a clear gap parts some points from all that the grains show; else
    inf."""
    inside = np.flatnonzero(grain_id >= 0)
    ids, values = grain_id[inside], distance[inside]
    order = np.lexsort((values, ids))
    _, first, sizes = np.unique(ids[order], return_index=True, return_counts=True)
    medians = values[order][first + sizes // 2]
    real = (sizes >= _LEAST_GRAIN) & (medians < centre + _LEAST_ANOMALY)
    scatter = (values[order] - np.repeat(medians, sizes))[np.repeat(real, sizes)]
    if len(scatter) < len(values) / 2:
        scatter = values - centre
    top, gap = medians[real].max(initial=centre), max(6 * 1.4826 * float(np.median(np.abs(scatter))), _LEAST_GAP)
    beyond, within = np.count_nonzero(distance > top + gap), np.count_nonzero(distance > top + 0.6 * gap)
    return float(top + gap) if beyond >= 3 and within < 1.2 * beyond else math.inf


def fit_anomaly_threshold(
    mean_similarity: Array, indexed: Array, ceiling: float = 1.0, grain_id: Array | None = None
) -> float | None:
    """The mean similarity below which a point is an anomaly; None if none is.

    The fit is to log(1 − similarity / ceiling), in which modes as unlike as 0.997 and 0.7 have like widths. The mode of
    the median indexed point is normal. An anomaly lies well outside it, and 1.8 times as far from the background; or,
    given the grains, beyond a clear gap from all of them.
    """
    known = np.isfinite(mean_similarity)
    distance = np.log(np.maximum(1 - mean_similarity[known] / np.float32(ceiling), np.float32(1e-6)))
    normal = distance[indexed[known]]
    if len(normal) < 4:
        return None
    centre = float(np.median(normal))
    width = 1.4826 * float(np.median(np.abs(normal - centre)))
    limit = centre + max(_LEAST_ANOMALY, _FENCE_DEVIATIONS * width)  # for outliers too few to form a mode
    if (distance > centre + _LEAST_ANOMALY).any():
        modes = fit_modes(quantile_sample(distance).astype(float), range(1, 6))
        odd = [mode for mode in modes if mode.mean > centre + max(_LEAST_ANOMALY, 3 * width)]
        usual = [mode for mode in modes if mode not in odd]
        if odd and usual:
            limit = max(crossing(usual, odd, centre, min(mode.mean for mode in odd)), centre + _LEAST_ANOMALY * 2 / 3)
    if grain_id is not None and (grain_id[known] >= 0).any():
        limit = min(limit, _beyond_every_grain(distance, grain_id[known], centre))
    return max(0.0, ceiling * (1 - math.exp(limit))) if (distance > limit).any() else None


def fit_shifted_threshold(smooth_share: Array) -> float | None:
    """The smooth share that divides the anomalies' two kinds; None if there are no anomalies."""
    noisy, shifted = smooth_share[smooth_share < _SMOOTH], smooth_share[smooth_share >= _SMOOTH]
    if not (len(noisy) and len(shifted)):
        return _SMOOTH if len(smooth_share) else None
    low, high = (Mode.of(part, len(smooth_share), 0.05) for part in (noisy, shifted))
    return crossing([low], [high], low.mean, high.mean)


def fit_boundary_threshold(similarity: Array, lowest: Array) -> float | None:
    """The neighbourhood similarity below which a normal point is on a boundary; None if there is no boundary.

    Two Gaussians are fitted and their crossing is taken, as in the paper. Two can be fitted to anything, so they start
    from evidence: the points that have a neighbour with almost no entries in common. A single crystal has none.
    """
    known = np.isfinite(similarity)
    similarity, lowest = similarity[known].astype(float), lowest[known]
    if not len(similarity):
        return None
    foreign = lowest <= _FOREIGN * np.quantile(similarity, 0.9)
    if not foreign.any():
        return None
    if foreign.all():
        return 1.0
    guesses = [Mode.of(similarity[side], len(similarity), 0.01) for side in (foreign, ~foreign)]
    low, high = sorted(fit_modes(quantile_sample(similarity), guesses), key=lambda mode: mode.mean)
    if abs(low.weight - guesses[0].weight) > 0.25 * min(guesses[0].weight, guesses[1].weight):
        low, high = guesses  # The fit has wandered off to some other feature of the histogram.
    # One foreign neighbour in eight costs an eighth of the similarity. Half of that is the least that can mean one.
    return min(crossing([low], [high], low.mean, high.mean), high.mean * 15 / 16)


def fit_thresholds(
    indexed: Array,
    mean_similarity: Array,
    smooth_share: Array,
    overlaps: Callable[[Array], tuple[Array, Array]],
    *,
    ceiling: float = 1.0,
    grain_id: Array | None = None,
    fixed: Thresholds | None = None,
) -> tuple[Thresholds, Array]:
    """Fit the tree to a map. Returns its thresholds, and the neighbourhood similarity to classify by.

    Args:
        mean_similarity, smooth_share, ceiling: See `background_similarity`.
        overlaps: Gives `neighborhood_similarity` among the points that it is told are usable. Anomalies are not, or
            they would be ringed by boundaries.
        fixed: Thresholds to use instead of fitted ones.
    """
    fixed = fixed or Thresholds()
    anomaly = (
        fit_anomaly_threshold(mean_similarity, indexed, ceiling, grain_id) if fixed.anomaly is None else fixed.anomaly
    )
    anomalous = mean_similarity < (anomaly or -np.inf)
    shifted = fit_shifted_threshold(smooth_share[anomalous]) if fixed.shifted is None else fixed.shifted
    normal = indexed & ~anomalous
    similarity, lowest = overlaps(normal)
    one_crystal = grain_id is not None and normal.any() and np.ptp(grain_id[normal]) == 0 and grain_id.max() >= 0
    boundary = fixed.boundary
    if boundary is None and not one_crystal:
        boundary = fit_boundary_threshold(similarity[normal], lowest[normal])
    return Thresholds(anomaly=anomaly, shifted=shifted, boundary=boundary), similarity


def classify(
    indexed: Array, mean_similarity: Array, smooth_share: Array, similarity: Array, thresholds: Thresholds
) -> Array:
    """Each point's `PixelClass`, as uint8.

    Anomalies are found whether or not they could be indexed. Any other point that could not is `NOT_INDEXED`.
    """
    anomalous = mean_similarity < (thresholds.anomaly or -np.inf)
    classes = np.full(len(indexed), PixelClass.NOT_INDEXED, np.uint8)
    classes[indexed] = PixelClass.GRAIN_INTERIOR
    classes[indexed & (similarity < (thresholds.boundary or 0))] = PixelClass.GRAIN_BOUNDARY
    classes[anomalous] = PixelClass.NOISY_BACKGROUND
    shifted = _SMOOTH if thresholds.shifted is None else thresholds.shifted
    classes[anomalous & (smooth_share >= shifted)] = PixelClass.SHIFTED_BACKGROUND
    return classes
