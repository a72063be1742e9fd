"""The part of the pipeline in which each pattern stands alone: prepare, search, estimate, refine."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, shape_text, unit
from indexsvc.crystal import euler_from_quaternions
from indexsvc.errors import InputError
from indexsvc.search import Hits, SearchOptions
from indexsvc.search.request import chance_level
from indexsvc_client.analysis.background import Screen
from indexsvc_client.analysis.orientation import Estimates, estimate_orientations, neighbour_count
from indexsvc_client.analysis.peaks import find_peaks, peak_score, stands_out
from indexsvc_client.analysis.preparation import Prepared, Preparer
from indexsvc_client.analysis.refinement import Refiner
from indexsvc_client.analysis.uncertainty import grid_bound_deg
from indexsvc_client.connection import Searcher
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.results.table import Columns

_LEAST_SUPPORT = 2.0


def _euler(orientations: Array) -> Array:
    """The last bit of an angle can depend on the process that computed it. Cutting at 10⁻¹⁰ hides that."""
    return np.floor(euler_from_quaternions(orientations) * 2**33) / 2**33


class PointIndexer:
    """Turns batches of patterns into rows of a `PointTable`. Several threads may call it at once."""

    def __init__(
        self, searcher: Searcher, settings: Settings, static: ArrayLike | None, lit: ArrayLike | None, live: bool
    ) -> None:
        self._searcher, self._settings, self._live = searcher, settings, live
        self._description = description = searcher.description
        # Fixing the mode here keeps it the same even if the server comes back on another device.
        self.options = settings.search.resolved(description, searcher.default_mode)
        self.shape, mask = description.shape, description.mask
        if lit is not None and (np.shape(lit) != description.shape or (mask := np.logical_and(lit, mask)).sum() < 32):
            raise InputError(
                f"The lit pixels must be a {shape_text(description.shape)} mask that leaves some to match."
            )
        self.prepare = Preparer(Screen(mask, description.mean_pattern), static, settings.highpass_px)
        self._refiner = None
        if settings.refine:
            masters = searcher.masters()
            if not masters or description.detector is None:
                raise InputError(
                    f"Refinement needs master patterns, and the imported dictionary {description.name} has none."
                )
            self._refiner = Refiner(masters, description.detector, mask)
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
            "refine": settings.refine,
            "screen_height_mm": settings.screen_height_mm,
            "scan_rotated": settings.scan_rotated,
            "nlpar_radius": settings.nlpar_radius,
            "nlpar_smoothing": settings.nlpar_smoothing if settings.nlpar_radius else None,
        }

    def __call__(self, patterns: Array, queries: Array | None = None, pc_shifts: Array | None = None) -> Columns:
        """`queries` are searched in the place of the prepared patterns, if there are any."""
        prepared = self.prepare(patterns)
        searched = prepared.queries if queries is None else queries
        hits = self.search(searched, self.options)
        columns, peaks, estimates = self._estimate(prepared, hits, averaged=queries is not None)
        if self._refiner is None:
            return columns
        refined = self._refiner(searched, *self._candidates(hits, peaks, estimates), pc_shifts)
        return columns | {
            "phase": refined.phase,
            "euler_rad": _euler(refined.orientation),
            "error_deg": refined.error_deg.astype(np.float32),
            "refined_score": refined.score.astype(np.float32),
            "unrefined_phase": columns["phase"],
            "unrefined_euler_rad": columns["euler_rad"],
            "runner_up_phase": refined.runner_up_phase,
            "runner_up_euler_rad": _euler(refined.runner_up_orientation),
            "runner_up_margin": refined.margin.astype(np.float32),
        }

    def search(self, queries: Array, options: SearchOptions) -> Hits:
        return self._searcher.search_with(queries, options, live=self._live and options == self.options)

    def describe(self, prepared: Prepared, hits: Hits) -> Columns:
        """The unrefined rows that follow from any search of prepared patterns."""
        return self._estimate(prepared, hits, averaged=False)[0]

    def _estimate(self, prepared: Prepared, hits: Hits, averaged: bool) -> tuple[Columns, Array, Estimates]:
        description, settings = self._description, self._settings
        peaks, matched = find_peaks(hits.ids, self._table, description), hits.significance >= self._least
        if settings.min_significance is None:
            matched &= stands_out(hits.scores, hits.significance, peaks, self._least)
        if averaged:
            matched[matched] = self._own_support(prepared.queries[matched], hits.ids[matched, 0]) >= _LEAST_SUPPORT
        ids = np.where(matched[:, None], hits.ids, -1)
        estimates = estimate_orientations(
            ids, hits.scores, self._table, description, settings.estimator, settings.estimator_k
        )
        bound = grid_bound_deg(hits.scores[:, 0], int(self.prepare.mask.sum()), description)
        columns = {
            "phase": estimates.phase,
            "euler_rad": _euler(estimates.orientation),
            "kappa": estimates.kappa.astype(np.float32),
            "error_deg": np.where(matched, bound, np.nan).astype(np.float32),
            "significance": hits.significance,
            "rival_score": peak_score(hits.scores, peaks, 1),
            "neighbor_ids": hits.ids,
            "neighbor_scores": hits.scores,
            "background_moments": prepared.moments,
        }
        return columns, np.where(matched[:, None], peaks, -1), estimates

    def _own_support(self, queries: Array, ids: Array) -> Array:
        """How far above noise, in σ, each pattern itself matches an entry. Averaging must not lend it its bands."""
        mask = self.prepare.mask
        own, entries = (side[:, mask].astype(float) for side in (queries, self._searcher.entries(ids)))
        return (unit(own) * unit(entries - entries.mean(axis=1, keepdims=True))).sum(axis=1) * mask.sum() ** 0.5

    def _candidates(self, hits: Hits, peaks: Array, estimates: Estimates) -> tuple[Array, Array, Array]:
        """The phases, orientations and scores to refine from: the estimate, and the best entry of each other peak."""
        ids = np.where(peaks >= 0, np.take_along_axis(hits.ids, peaks, axis=1), -1)
        starts = self._table[ids]
        if self._settings.estimator == "robust":  # The plain mean may lie between two grains.
            starts[:, 0] = np.where(ids[:, :1] >= 0, estimates.orientation, starts[:, 0])
        return self._description.phase_of(ids), starts, np.take_along_axis(hits.scores, peaks, axis=1)
