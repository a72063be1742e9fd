"""Similarity, classes and findings while a map is still growing."""

import time
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc_client.classification.background_similarity import background_similarity, typical_background
from indexsvc_client.classification.decision_tree import PixelClass, Thresholds, apply_tree, fit_tree
from indexsvc_client.classification.neighborhood import Overlaps, overlaps
from indexsvc_client.findings import Finding
from indexsvc_client.result.diagnosis import diagnose
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.table import PointTable
from indexsvc_client.run.occupancy import Occupancy

_FIT_POINTS = 4000  # the sample that the thresholds are fitted to
_REFIT_GROWTH = 1.5  # They are fitted again when the map has grown by this factor,
_FIT_TIME_FRACTION = 0.05  # but never so often that fitting takes more of the run's time than this.
_LONGEST_FIT_S = 0.2  # A slower fit was loading its libraries, and says nothing of the next.
_DIAGNOSIS_POINTS = 1000  # the sample that findings are judged from
FEWEST_FOR_DIAGNOSIS = 16  # Fewer points may all lie in one pore.
_DIAGNOSIS_INTERVAL_S = 2  # They are judged again after this long, and whenever the map has grown by `_REFIT_GROWTH`.


@dataclass(frozen=True)
class Settled:
    """Points whose neighbours have all arrived.

    Attributes:
        row: int32 (n,): each point's row on the map.
        col: int32 (n,): its column.
        neighborhood_similarity: float32 (n,). It is final.
        pixel_class: uint8 (n,): its `PixelClass`. It may change at the end, when the thresholds are fitted to all.
    """

    row: Array
    col: Array
    neighborhood_similarity: Array
    pixel_class: Array


class ProvisionalClassifier:
    """Classifies points as they settle, by thresholds that are fitted again as the map grows.

    Args:
        table: The run's points. It reads those that are added.
        occupancy: Where they lie.
        record: The run.
    """

    def __init__(self, table: PointTable, occupancy: Occupancy, record: RunRecord) -> None:
        self._table = table
        self._occupancy = occupancy
        self._settings = record.settings
        self._ceiling = record.dictionary.similarity_ceiling
        self._background = np.zeros(0)
        self._thresholds = Thresholds()
        self._points_at_fit = 0
        self._next_fit_time = 0.0
        self._findings: tuple[Finding, ...] = ()
        self._points_at_diagnosis = 0
        self._next_diagnosis_time = 0.0

    def settle(self, first: int) -> Settled:
        """The points that were settled by the arrival of those numbered from `first`."""
        table = self._table
        arrived = np.arange(first, len(table))
        around, _ = self._around(arrived)
        touched = np.unique(np.concatenate([arrived, around[around >= 0]]))
        neighbours, complete = self._around(touched)
        points = touched[complete]
        if not len(points):
            return Settled(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32), np.zeros(0, np.uint8))

        if len(table) >= _REFIT_GROWTH * self._points_at_fit and time.monotonic() >= self._next_fit_time:
            self._fit()
        similarity, classes = self._classify(points, neighbours[complete])
        return Settled(table["row"][points], table["col"][points], similarity, classes)

    def findings(self, record: RunRecord) -> tuple[Finding, ...]:
        """The findings that the points so far, and the run's present record, call for."""
        count = len(self._table)
        is_due = count >= _REFIT_GROWTH * self._points_at_diagnosis or time.monotonic() >= self._next_diagnosis_time
        if is_due and count >= FEWEST_FOR_DIAGNOSIS:
            sample = spread_sample(count, _DIAGNOSIS_POINTS)
            _, classes = self._classify(sample, self._around(sample)[0])
            self._findings = diagnose(self._table.select(sample), classes == PixelClass.GRAIN_BOUNDARY, record)
            self._points_at_diagnosis = count
            self._next_diagnosis_time = time.monotonic() + _DIAGNOSIS_INTERVAL_S
        return self._findings

    def _classify(self, points: Array, neighbours: Array) -> tuple[Array, Array]:
        """The neighbourhood similarity and the class of some points."""
        similarity = self._overlaps(points, neighbours).mean
        indexed = self._table["phase"][points] >= 0
        if not self._points_at_fit:  # Nothing has settled yet.
            return similarity, np.full(len(points), PixelClass.GRAIN_INTERIOR, np.uint8)
        mean_similarity, smooth_share = self._mean_similarity(points)
        return similarity, apply_tree(indexed, mean_similarity, smooth_share, similarity, self._thresholds)

    def _mean_similarity(self, points: Array) -> tuple[Array, Array | None]:
        """The mean similarity that the run's tree uses, and the smooth fraction if it uses that."""
        if self._settings.paper:
            return self._table["raw_mean_similarity"][points], None
        return background_similarity(self._table["background_moments"][points], self._background, self._ceiling)

    def _around(self, points: Array) -> tuple[Array, Array]:
        return self._occupancy.around(self._table["row"][points], self._table["col"][points])

    def _overlaps(self, points: Array, neighbours: Array) -> Overlaps:
        """The overlaps of some points. Only they and their neighbours are read, however large the map is."""
        involved = np.unique(np.concatenate([points, neighbours[neighbours >= 0]]))
        renumbered = np.where(neighbours >= 0, np.searchsorted(involved, neighbours), -1)
        indexed = self._table["phase"][involved] >= 0
        return overlaps(self._table["neighbor_ids"][involved], renumbered, indexed, np.searchsorted(involved, points))

    def _fit(self) -> None:
        began = time.monotonic()
        sample = spread_sample(len(self._table), _FIT_POINTS)
        indexed = self._table["phase"][sample] >= 0
        moments = self._table["background_moments"][sample]
        self._background = typical_background(moments, indexed & self._settings.fit_background)
        mean_similarity, smooth_share = self._mean_similarity(sample)
        among_indexed = self._overlaps(sample, self._around(sample)[0])
        self._thresholds, _ = fit_tree(
            indexed,
            mean_similarity,
            smooth_share,
            lambda _: among_indexed,
            ceiling=self._ceiling,
            grain_id=None,
            fixed=self._settings.fixed_thresholds,
        )
        seconds = min(time.monotonic() - began, _LONGEST_FIT_S)
        self._points_at_fit = len(self._table)
        self._next_fit_time = time.monotonic() + seconds / _FIT_TIME_FRACTION
