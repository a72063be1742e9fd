"""The three decisions of a result's tree, and the classes that other thresholds would give."""

import functools
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.classification.decision_tree import PixelClass, Thresholds, apply_tree
from indexsvc_client.classification.merged_map import with_vendor_classes
from indexsvc_client.classification.neighborhood import overlaps
from indexsvc_client.classification.thresholds import USUAL_SHIFTED
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.result import IndexResult

_BINS = 80


class Decision(NamedTuple):
    """The histogram behind one threshold.

    Attributes:
        name: The threshold's name in `Thresholds`.
        label: What is counted.
        below: What a point below the threshold is called.
        above: What the others are called.
        threshold: None if the map has no such points.
        edges: The edges (bins + 1,) of the bins.
        counts: The number (bins,) of points in each.
    """

    name: str
    label: str
    below: str
    above: str
    threshold: float | None
    edges: Array
    counts: Array


def decisions(result: IndexResult, thresholds: Thresholds, pixel_class: Array) -> list[Decision]:
    """The histograms of a result whose points these thresholds have put in these classes."""
    anomalous = pixel_class >= PixelClass.NOISY_BACKGROUND
    mean, smooth = _asked_of(result)
    whole = _histogram(mean)
    if smooth is None:
        first = "mean similarity, by equation 3"
        second = "mean similarity, of anomalies", "shifted", "noisy"
        of_anomalies = _histogram(mean[anomalous])
    else:
        first = "mean similarity"
        second = "smooth fraction, of anomalies", "noisy", "shifted"
        of_anomalies = _histogram(smooth[anomalous], (0, 1))
    third = "neighbourhood similarity, of the rest", "boundary", "interior"
    of_rest = _histogram(result.neighborhood_similarity[~anomalous], (0, 1))
    return [
        Decision("anomaly", first, "anomaly", "normal", thresholds.anomaly, *whole),
        Decision("shifted", *second, thresholds.shifted, *of_anomalies),
        Decision("boundary", *third, thresholds.boundary, *of_rest),
    ]


def spelled_out(result: IndexResult, thresholds: Thresholds) -> Thresholds:
    """Thresholds that give the same classes, with a number for each None, since as a setting that means "fit it"."""
    usual_shifted = 0 if _asked_of(result)[1] is None else USUAL_SHIFTED
    shifted = usual_shifted if thresholds.shifted is None else thresholds.shifted
    return Thresholds(anomaly=thresholds.anomaly or 0, shifted=shifted, boundary=thresholds.boundary or 0)


def _asked_of(result: IndexResult) -> tuple[Array, Array | None]:
    """The mean similarity that the result's tree uses, and the smooth fraction if it uses that."""
    if result.run_record.settings.paper and result.raw_mean_similarity is not None:
        return result.raw_mean_similarity, None
    return result.mean_similarity, result.smooth_share


def _histogram(values: Array, limits: tuple[float, float] | None = None) -> tuple[Array, Array]:
    values = values[np.isfinite(values)]
    if limits is None and len(values):
        limits = float(values.min()) - 1e-4, float(values.max()) + 1e-4
    low, high = limits or (0, 1)
    # Similarities are multiples of 1/320 (8 neighbours, k = 40), so many lie exactly on an edge. Unless all of those
    # fall to the same side, the histogram looks like a comb.
    bins = ((values - low) * (_BINS / (high - low)) + 1e-3).astype(np.intp).clip(0, _BINS - 1)
    return np.linspace(low, high, _BINS + 1), np.bincount(bins, minlength=_BINS)


class ThresholdTrial:
    """Classifies a result again, quickly enough to follow a threshold as it is dragged.

    The classes are those of `reclassify`. Only the points beside an anomaly have their similarity found again.
    """

    def __init__(self, result: IndexResult) -> None:
        self._result = result
        self._mean, self._smooth = _asked_of(result)
        self._ours = is_ours(result.arrays)
        self._similarity_without = functools.lru_cache(1)(self._similarity_among_normal)

    def classes(self, thresholds: Thresholds) -> Array:
        """Each point's `PixelClass`, as uint8 (points,)."""
        result = self._result
        if thresholds == result.thresholds:
            return result.pixel_class
        similarity = self._similarity_without(thresholds.anomaly)
        classes = apply_tree(result.indexed & self._ours, self._mean, self._smooth, similarity, thresholds)
        if self._ours.all():
            return classes
        return with_vendor_classes(classes, ~self._ours, result.indexed, result.grain_id, self._neighbours)

    @functools.cached_property
    def _neighbours(self) -> Array:
        return self._result.grid.neighbours()

    def _similarity_among_normal(self, anomaly: float | None) -> Array:
        result = self._result
        usable = result.indexed & self._ours
        left_out = usable & (self._mean < (anomaly or -np.inf))
        if self._smooth is None or not left_out.any():  # In the tree as published, anomalies count as neighbours.
            return result.neighborhood_similarity
        normal = usable & ~left_out
        is_touched = np.zeros(len(result) + 1, bool)  # A neighbour of −1 marks the spare last place.
        is_touched[self._neighbours[left_out]] = True
        points = np.flatnonzero(is_touched[:-1] & normal)
        similarity = result.neighborhood_similarity.copy()
        similarity[points] = overlaps(result.neighbor_ids, self._neighbours[points], normal, points).mean
        return similarity
