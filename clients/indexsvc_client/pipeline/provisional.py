"""Similarity and classes while a map is still growing."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc_client.analysis.background import background_similarity, typical_background
from indexsvc_client.analysis.classifier import Thresholds, classify, fit_thresholds
from indexsvc_client.analysis.similarity import neighborhood_similarity
from indexsvc_client.pipeline.occupancy import Occupancy
from indexsvc_client.results.table import PointTable

_FIT_POINTS = 4000
_FIT_TIME_SHARE = 0.05


@dataclass(frozen=True)
class Settled:
    """Points whose neighbours have all arrived. Their similarity is final; their class may change at the end."""

    row: Array
    col: Array
    neighborhood_similarity: Array
    pixel_class: Array


class ProvisionalClassifier:
    """Classifies points as they settle, by thresholds that are fitted again each time the map has grown by half."""

    def __init__(self, table: PointTable, occupancy: Occupancy, run: dict[str, Any]) -> None:
        self._table, self._occupancy = table, occupancy
        self._settings, self._ceiling = run["settings"], run["dictionary"]["similarity_ceiling"]
        self._fitted_at, self._not_before = 0, 0.0
        self._typical, self._thresholds = np.zeros(0), Thresholds()

    def _overlaps(self, points: Array, neighbours: Array) -> tuple[Array, Array]:
        involved = np.unique(np.concatenate([points, neighbours[neighbours >= 0]]))
        local = np.where(neighbours >= 0, np.searchsorted(involved, neighbours), -1)
        ids, indexed = self._table["neighbor_ids"][involved], self._table["phase"][involved] >= 0
        return neighborhood_similarity(ids, local, indexed, np.searchsorted(involved, points))

    def _fit(self) -> None:
        began, table = time.monotonic(), self._table
        sample = spread_sample(len(table), _FIT_POINTS)
        indexed, moments = table["phase"][sample] >= 0, table["background_moments"][sample]
        self._typical = typical_background(moments, indexed & self._settings["fit_background"])
        overlaps = self._overlaps(sample, self._occupancy.around(table["row"][sample], table["col"][sample])[0])
        background = background_similarity(moments, self._typical, self._ceiling)
        fixed = Thresholds(**self._settings["fixed_thresholds"])
        self._thresholds, _ = fit_thresholds(
            indexed, *background, lambda _: overlaps, ceiling=self._ceiling, fixed=fixed
        )
        seconds = min(time.monotonic() - began, 0.2)
        self._fitted_at, self._not_before = len(table), time.monotonic() + seconds / _FIT_TIME_SHARE

    def settle(self, first: int) -> Settled:
        """The points that were settled by the arrival of those numbered from `first`."""
        table, arrived = self._table, np.arange(first, len(self._table))
        around, _ = self._occupancy.around(table["row"][arrived], table["col"][arrived])
        touched = np.unique(np.concatenate([arrived, around[around >= 0]]))
        neighbours, complete = self._occupancy.around(table["row"][touched], table["col"][touched])
        points = touched[complete]
        if not len(points):
            return Settled(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32), np.zeros(0, np.uint8))
        if len(table) >= 1.5 * self._fitted_at and time.monotonic() >= self._not_before:
            self._fit()
        similarity, _ = self._overlaps(points, neighbours[complete])
        background = background_similarity(table["background_moments"][points], self._typical, self._ceiling)
        classes = classify(table["phase"][points] >= 0, *background, similarity, self._thresholds)
        return Settled(table["row"][points], table["col"][points], similarity, classes)
