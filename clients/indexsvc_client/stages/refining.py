"""The refinement stage of a run, in its steps.

1. The peaks of the search, and then the variants of the best, are refined on the matched pixels.
2. With `refine_shape`, those that may still win are refined on the camera's own.
3. The best is chosen, with its probability.
4. With `overlap`, a second solution is sought in what that one leaves.
"""

import functools
import math
import threading

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape, spans
from indexsvc.search import SearchOptions
from indexsvc_client.connection import Searcher
from indexsvc_client.matching.confirmation import Matches, Queries
from indexsvc_client.matching.ring_view import RingView
from indexsvc_client.orientation.candidates import Candidates
from indexsvc_client.orientation.contest import settle_close_contests
from indexsvc_client.orientation.overlap import OverlapFitter, Peaks
from indexsvc_client.orientation.peaks import find_peaks
from indexsvc_client.orientation.precision import PreciseRefiner, refined_shape
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.orientation.variants import Variants
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.result.table import Columns, stored_euler
from indexsvc_client.stages.settings import Settings

#: Steps 2 and 4 take about this many pixels at a time, which bounds their memory.
_PIXELS_AT_ONCE = 1 << 20


class Refinement:
    """Refines batches of one run's patterns. Several threads may call it at once.

    Args:
        searcher: The dictionary, with its detector.
        settings: How to index.
        prepare: How the patterns are prepared for the search.
        static: The static background, as it was given.
        refiner: Refines on the matched pixels.
        variants: The near-symmetries of the phases.
        search: How to search for second solutions.
        live: Go ahead of bulk work on a server.
    """

    def __init__(
        self,
        searcher: Searcher,
        settings: Settings,
        prepare: Preparer,
        static: ArrayLike | None,
        refiner: Refiner,
        variants: Variants,
        search: SearchOptions,
        live: bool,
    ) -> None:
        description = searcher.description
        assert description.detector is not None
        self._searcher = searcher
        self._settings = settings
        self._live = live
        self._prepare = prepare
        self._refiner = refiner
        self._variants = variants
        self._new_precise = functools.partial(
            PreciseRefiner, searcher.masters(), description.detector, matched=prepare, static=static
        )
        self._precise: dict[Shape, PreciseRefiner] = {}
        self._making_precise = threading.Lock()
        self._second_search = search
        self._overlap = OverlapFitter(prepare, self._refiner, self._variants, self._best_peaks, description.entries)

    def __call__(self, patterns: Array, queries: Queries, matches: Matches) -> Columns:
        """The columns that refinement adds or changes, for camera frames (n, height, width) and their matches."""
        pc_shifts = queries.pc_shifts
        candidates = self._on_matched_pixels(queries.prepared, matches, pc_shifts)
        if self._variants:
            self._settle(candidates, patterns, queries)
        if self._settings.refine_shape is None and not self._settings.overlap:
            return self._columns(patterns, candidates, pc_shifts)
        pixels = math.prod(patterns.shape[1:] if self._settings.refine_shape else queries.prepared.shape[1:])
        parts = [
            self._columns(patterns[span], candidates.part(span), None if pc_shifts is None else pc_shifts[span])
            for span in list(spans(len(patterns), max(2, _PIXELS_AT_ONCE // pixels))) or [slice(0)]
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def scores(self, queries: Array, matches: Matches, pc_shifts: Array | None) -> Array:
        """The scores, float32 (n,), that step 1 gives prepared patterns. NaN for those that are not indexed."""
        candidates = self._on_matched_pixels(queries, matches, pc_shifts)
        return candidates.outcome(self._refiner.phases, self._searcher.description.entries).score.astype(np.float32)

    def _on_matched_pixels(self, queries: Array, matches: Matches, pc_shifts: Array | None) -> Candidates:
        confirmation = matches.confirmation
        ids = np.where(matches.accepted[:, None], confirmation.peak_ids, -1)
        starts = self._searcher.orientations[ids]
        starts[:, 0] = np.where(ids[:, :1] >= 0, confirmation.estimates.orientation, starts[:, 0])
        phases = self._searcher.description.phase_of(ids)
        starts = self._at_own_centres(starts, pc_shifts)
        return self._refiner(queries, phases, starts, confirmation.peak_scores, pc_shifts, self._variants)

    def _settle(self, candidates: Candidates, patterns: Array, queries: Queries) -> None:
        def contrast(rows: Array) -> Array:
            if self._settings.nlpar_radius:  # Only the prepared patterns have been averaged.
                return queries.prepared[rows].astype(np.float32)
            return self._prepare.contrast(patterns[rows])

        blur_deg = self._refiner.pixel_blur_deg
        settle_close_contests(candidates, self._refiner, self._prepare, contrast, queries.pc_shifts, blur_deg)

    def _at_own_centres(self, starts: Array, pc_shifts: Array | None) -> Array:
        """A fixed dictionary searches every pattern from the same centre, which rotates its matches."""
        if pc_shifts is None or isinstance(self._searcher, RingView):
            return starts
        return self._refiner.without_shifts(starts, pc_shifts)

    def _columns(self, patterns: Array, candidates: Candidates, pc_shifts: Array | None) -> Columns:
        """Steps 2 to 4."""
        columns = {}
        if self._settings.refine_shape is not None:
            shape = refined_shape(self._settings.refine_shape, (patterns.shape[1], patterns.shape[2]), "A batch")
            with self._making_precise:
                if shape not in self._precise:
                    self._precise[shape] = self._new_precise(shape)
            candidates, blur_deg = self._precise[shape](patterns, candidates, pc_shifts)
            columns["blur_deg"] = blur_deg.astype(np.float32)

        refined = candidates.outcome(self._refiner.phases, self._searcher.description.entries)

        if self._settings.overlap:
            pairs = self._overlap(patterns, refined, pc_shifts)
            refined = pairs.first
            columns["second_phase"] = pairs.second_phase
            columns["second_euler_rad"] = stored_euler(pairs.second_orientation)
            columns["second_fraction"] = pairs.second_fraction.astype(np.float32)
        return columns | {
            "phase": refined.phase,
            "euler_rad": stored_euler(refined.orientation),
            "error_deg": refined.error_deg.astype(np.float32),
            "refined_score": refined.score.astype(np.float32),
            "probability": refined.probability.astype(np.float32),
            "runner_up_phase": refined.runner_up_phase,
            "runner_up_euler_rad": stored_euler(refined.runner_up_orientation),
            "runner_up_margin": refined.margin.astype(np.float32),
        }

    def _best_peaks(self, queries: Array, pc_shifts: Array) -> Peaks:
        searcher = self._searcher
        if isinstance(searcher, RingView):
            queries = searcher.resample(queries, pc_shifts)
        hits = searcher.search_with(queries, self._second_search, live=self._live)
        peaks = find_peaks(hits.ids, searcher.orientations, searcher.description)
        ids = np.where(peaks >= 0, np.take_along_axis(hits.ids, peaks, axis=1), -1)
        scores = np.where(peaks >= 0, np.take_along_axis(hits.scores, peaks, axis=1), np.nan)
        starts = self._at_own_centres(searcher.orientations[ids], pc_shifts)
        return Peaks(searcher.description.phase_of(ids), starts, scores, hits.significance)
