"""The refinement stage of a run, in its steps.

1. The peaks of the search, and then the variants of the best, are refined on the matched pixels.
2. With `refine_shape`, those that may still win are refined on the camera's own.
3. The best is chosen, with its probability among the given phases. `Presence` later weighs those that were not given.
4. With `overlap`, a second solution is sought in what that one leaves.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array, Shape, spans
from indexsvc.crystal import Phase
from indexsvc_client.matching.confirmation import peaks_of
from indexsvc_client.orientation.candidates import Candidates
from indexsvc_client.orientation.contest import settle_close_contests
from indexsvc_client.orientation.overlap import OverlapFitter, Peaks
from indexsvc_client.orientation.precision import PreciseRefiner, refined_shape
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.result.table import stored_euler
from indexsvc_client.stages.setup import Setup
from indexsvc_client.stages.stage import PatternStage, PatternWork

#: Steps 2 and 4 take about this many pixels at a time, which bounds their memory.
_PIXELS_AT_ONCE = 1 << 21


class Refine(PatternStage):
    """Refines each orientation and its competing solutions against the master pattern, if the settings ask for it."""

    reads = ("phase", "euler_rad", "error_deg")
    writes = (
        Column("probability", "Probability", form="{:.3f}"),
        Column("variant_probability", "Probability among the competing solutions", form=""),
        Column("alike_probability", "Probability of a phase that is alike", form=""),
        Column("unlike_probability", "Probability among the solutions of phases that are not alike", form=""),
        Column("refined_score", "Refined score", form="{:.3f}"),
        Column("unrefined_phase", "Phase before refinement", form=""),
        Column("unrefined_euler_rad", "Euler angles before refinement", "rad", "", angles_of="unrefined_phase"),
        Column("runner_up_phase", "Phase of the competing solution", form=""),
        Column("runner_up_euler_rad", "Competing solution", "rad", angles_of="runner_up_phase"),
        Column("runner_up_margin", "Lead", form="{:.3f} over the competing solution"),
        Column("blur_deg", "Blur", "°", "σ {:.2f}°"),
        Column("second_phase", "Phase of the second crystal", form=""),
        Column("second_euler_rad", "Second crystal", "rad", angles_of="second_phase"),
        Column("second_fraction", "Second crystal's part", form="{:.2f}"),
    )

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._settings = setup.settings
        self._matcher = setup.matcher
        self._entries = setup.matcher.description.entries
        if setup.settings.refine:
            self._refiner = setup.refiner
            self._alike = setup.variants.alike() & ~_are_hands(self._refiner.phases)
            self._precise: dict[Shape, PreciseRefiner] = {}
            self._making_precise = threading.Lock()
            self._overlap = OverlapFitter(setup.prepare, self._refiner, setup.variants, self._best_peaks, self._entries)

    def __call__(self, work: PatternWork) -> Columns:
        """The columns that refinement adds or changes."""
        if not self._settings.refine:
            return {}
        patterns = work.patterns
        pc_shifts = work.pc_shifts
        columns = {"unrefined_phase": work.columns["phase"], "unrefined_euler_rad": work.columns["euler_rad"]}
        candidates = on_matched_pixels(self.setup, work, pc_shifts)
        if self.setup.variants:
            self._settle(candidates, work)
        if self._settings.refine_shape is None and not self._settings.overlap:
            return columns | self._columns(patterns, candidates, pc_shifts)
        pixels = math.prod(patterns.shape[1:] if self._settings.refine_shape else self.setup.shape)
        parts = [
            self._columns(patterns[span], candidates.part(span), None if pc_shifts is None else pc_shifts[span])
            for span in list(spans(len(patterns), max(2, _PIXELS_AT_ONCE // pixels))) or [slice(0)]
        ]
        return columns | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _settle(self, candidates: Candidates, work: PatternWork) -> None:
        prepare = self.setup.prepare

        def contrast(rows: Array) -> Array:
            if self._settings.nlpar_radius:  # Only the prepared patterns have been averaged.
                return work.queries.prepared[rows].astype(np.float32)
            return prepare.contrast(work.patterns[rows])

        settle_close_contests(
            candidates, self._refiner, prepare, contrast, work.pc_shifts, self._refiner.pixel_blur_deg
        )

    def _columns(self, patterns: Array, candidates: Candidates, pc_shifts: Array | None) -> Columns:
        """Steps 2 to 4."""
        columns = {}
        if self._settings.refine_shape is not None:
            shape = refined_shape(self._settings.refine_shape, (patterns.shape[1], patterns.shape[2]), "A batch")
            with self._making_precise:
                if shape not in self._precise:
                    detector = self._matcher.description.detector
                    assert detector is not None
                    self._precise[shape] = PreciseRefiner(
                        self._matcher.masters,
                        detector,
                        shape,
                        self.setup.prepare,
                        self.setup.static,
                        self._matcher.camera,
                    )
            candidates, blur_deg = self._precise[shape](patterns, candidates, pc_shifts)
            columns["blur_deg"] = blur_deg.astype(np.float32)

        refined = candidates.outcome(self._refiner.phases, self._entries)
        alike_probability = candidates.alike_probability(self._alike)
        if self._alike.any():  # Chemistry may settle the rest.
            unlike = candidates.without_alike(self._alike).outcome(self._refiner.phases, self._entries)
            columns["unlike_probability"] = unlike.probability.astype(np.float32)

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
            "probability": np.minimum(refined.probability, 1 - alike_probability).astype(np.float32),
            "variant_probability": refined.probability.astype(np.float32),
            "alike_probability": alike_probability.astype(np.float32),
            "runner_up_phase": refined.runner_up_phase,
            "runner_up_euler_rad": stored_euler(refined.runner_up_orientation),
            "runner_up_margin": refined.margin.astype(np.float32),
        }

    def _best_peaks(self, prepared: Array, pc_shifts: Array) -> Peaks:
        """The peaks of the search for a second solution."""
        matcher = self._matcher
        options = replace(self.setup.options, k=self.setup.confirmer.count, space="compensated")
        hits = matcher.searcher.search_with(
            matcher.queries(prepared, pc_shifts).resampled, options, live=self.setup.live
        )
        ids, scores = peaks_of(hits, matcher)
        starts = matcher.starts(matcher.orientations[ids], pc_shifts, self._refiner)
        return Peaks(matcher.description.phase_of(ids), starts, scores, hits.significance)


def _are_hands(phases: Sequence[Phase]) -> Array:
    """Which phases are each other's mirror image, as bool (phases, phases). A simulation's errors favour neither."""

    def is_mirror_image(first: Phase, second: Phase) -> bool:
        mirrored = first.other_hand() if first.is_chiral else None
        return bool(mirrored and (mirrored.space_group, mirrored.lattice) == (second.space_group, second.lattice))

    return np.array([[is_mirror_image(first, second) for second in phases] for first in phases])


def on_matched_pixels(setup: Setup, work: PatternWork, pc_shifts: Array | None) -> Candidates:
    """Step 1, for a batch that has its estimates, as if its patterns had these shifts (n, 3) of their centres."""
    matcher = setup.matcher
    confirmation = work.confirmation
    assert confirmation is not None
    ids = np.where(work.accepted[:, None], confirmation.peak_ids, -1)
    starts = matcher.orientations[ids]
    starts[:, 0] = np.where(ids[:, :1] >= 0, confirmation.estimates.orientation, starts[:, 0])
    starts = matcher.starts(starts, pc_shifts, setup.refiner)
    phases = matcher.description.phase_of(ids)
    return setup.refiner(work.queries.prepared, phases, starts, confirmation.peak_scores, pc_shifts, setup.variants)
