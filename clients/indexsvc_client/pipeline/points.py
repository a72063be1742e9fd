"""The part of the pipeline in which each pattern stands alone: prepare, search, estimate."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.crystal import euler_from_quaternions
from indexsvc.search.request import chance_level
from indexsvc_client.analysis.orientation import estimate_orientations, neighbour_count
from indexsvc_client.analysis.preparation import Preparer
from indexsvc_client.connection import Searcher
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.results.table import Columns


class PointIndexer:
    """Turns batches of patterns into rows of a `PointTable`. Several threads may call it at once."""

    def __init__(
        self, searcher: Searcher, settings: Settings, static: ArrayLike | None, lit: ArrayLike | None, live: bool
    ) -> None:
        self._searcher, self._settings, self._live = searcher, settings, live
        self._description = description = searcher.description
        # Fixing the mode here keeps it the same even if the server comes back on another device.
        self.options = settings.search.resolved(description, searcher.default_mode)
        self.prepare = Preparer(description, static, settings.highpass_px, lit)
        self._table = searcher.orientations
        self._least = (
            chance_level(description.entries) if settings.min_significance is None else settings.min_significance
        )
        self.device = searcher.search_with(np.zeros((0, *description.shape), np.int16), self.options).device

    def recipe(self) -> dict[str, Any]:
        """Every setting that a point depends on, with the defaults filled in."""
        search, static, settings = asdict(self.options), self.prepare.static, self._settings
        return {
            "search_mode": search.pop("mode"),
            **search,
            "static_background": None if static is None else xxhash.xxh3_64_hexdigest(static.tobytes()),
            "used_pixels": int(self.prepare.mask.sum()),
            "highpass_px": self.prepare.highpass_px,
            "estimator": settings.estimator,
            "estimator_k": min(neighbour_count(settings.estimator, settings.estimator_k), self.options.k),
            "min_significance": self._least,
        }

    def __call__(self, patterns: Array) -> Columns:
        prepared = self.prepare(patterns)
        hits = self._searcher.search_with(prepared.queries, self.options, live=self._live)
        matched = np.where((hits.significance >= self._least)[:, None], hits.ids, -1)
        estimator = self._settings.estimator, self._settings.estimator_k
        estimates = estimate_orientations(matched, hits.scores, self._table, self._description, *estimator)
        return {
            "phase": estimates.phase,
            "euler_rad": euler_from_quaternions(estimates.orientation),
            "kappa": estimates.kappa.astype(np.float32),
            "significance": hits.significance,
            "neighbor_ids": hits.ids,
            "neighbor_scores": hits.scores,
            "background_moments": prepared.moments,
        }
