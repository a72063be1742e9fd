"""Patterns that hold two crystals, as those on a boundary do.

The first solution's bands are subtracted, and what is left is searched like any pattern. Then each of the pair is
refined in turn, on the pattern less the other, and their amplitudes are fitted together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from indexsvc.arrays import Array
from indexsvc.search.request import chance_level
from indexsvc_client.orientation.candidates import Candidates, Refined
from indexsvc_client.orientation.peaks import stands_out
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.orientation.subtraction import as_queries, subtract
from indexsvc_client.orientation.variants import Variants
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.preprocess.quality import adjacent_correlation

#: The least fraction that is reported. A smaller one may be only what the master pattern gets wrong about the first.
LEAST_FRACTION = 0.1
#: The least angle between two solutions of one phase. Closer ones look like one blurred pattern.
LEAST_ANGLE_DEG = 4.0
_ROUNDS = 2
#: The first crystal is subtracted with several blurs, which together stand for any: multiples of the usual one on the
#: sphere, and some in pixels on the screen. With one alone a blurred pattern leaves a ghost of its bands.
_BLURS = (1, 2.5)
_SCREEN_BLURS_PX = (1.0, 2.2)
#: What is left of smooth bands is smooth, and so passes the chance level more often than noise does. The level is
#: raised by up to this much, as the correlation between adjacent pixels of the first crystal's bands spans this range.
_SMOOTH_MARGIN = 0.9
_SMOOTHNESS = (0.72, 0.85)


class Peaks(NamedTuple):
    """The best peaks of n patterns, as `Refiner` takes them, and the significance (n,) of the first."""

    phases: Array
    orientations: Array
    scores: Array
    significance: Array


@dataclass(frozen=True)
class Pairs:
    """Two solutions for each of n patterns.

    Attributes:
        first: The stronger. It is as it was given, unless there is a second.
        second_phase: int32 (n,): the phase of the weaker, or −1 if there is none.
        second_orientation: The weaker crystal's quaternions (n, 4), or NaN.
        second_fraction: (n,): the weaker's part of the band contrast, up to 0.5. 0 if there is none, and NaN with no
            first.
    """

    first: Refined
    second_phase: Array
    second_orientation: Array
    second_fraction: Array


@dataclass(frozen=True)
class OverlapFitter:
    """Finds second solutions. Several threads may call it at once.

    Attributes:
        prepare: Prepares the patterns.
        refiner: Refines them.
        variants: The near-symmetries of its phases.
        search: Searches the dictionary for queries, with their `pc_shifts`.
        entries: The size of the dictionary.
    """

    prepare: Preparer
    refiner: Refiner
    variants: Variants
    search: Callable[[Array, Array], Peaks]
    entries: int

    def __call__(self, patterns: Array, first: Refined, pc_shifts: Array | None) -> Pairs:
        """Look for a second solution in camera frames (n, height, width) that have a `first`."""
        count = len(patterns)
        shifts = np.zeros((count, 3)) if pc_shifts is None else pc_shifts
        least_significance = chance_level(self.entries)
        rows = np.flatnonzero(first.phase >= 0)
        contrast = self.prepare.contrast(patterns[rows])
        proposed = self._propose(contrast, first.phase[rows], first.orientation[rows], shifts[rows])

        hopeful = proposed.phase >= 0
        rows = rows[hopeful]
        phases = np.column_stack([first.phase[rows], proposed.phase[hopeful]])
        orientations = np.stack([first.orientation[rows], proposed.orientation[hopeful]], axis=1)
        pair, amplitudes = self._refine_together(contrast[hopeful], phases, orientations, shifts[rows])

        stronger = amplitudes.argmax(axis=1)
        fraction = amplitudes.min(axis=1) / np.maximum(amplitudes.sum(axis=1), 1e-30)
        weaker = Candidates.at(pair[1].phase[:, None], pair[1].orientation[:, None])
        is_apart = ~weaker.on_peak(pair[0].phase, pair[0].orientation, self.refiner.phases, LEAST_ANGLE_DEG)[:, 0]
        is_clear = np.minimum(pair[0].significance, pair[1].significance) >= least_significance
        is_pair = is_clear & is_apart & (fraction >= LEAST_FRACTION)

        def filled(values: Array, name: str, which: Array) -> Array:
            """A copy of `values` (n, ...), with a field of one of each pair where there is a pair."""
            both = np.stack([getattr(solution, name) for solution in pair], axis=1)
            values = values.copy()
            values[rows[is_pair]] = both[is_pair, which[is_pair]]
            return values

        second_fraction = np.where(first.phase >= 0, 0.0, np.nan)
        second_fraction[rows[is_pair]] = fraction[is_pair]
        changed = {name: filled(getattr(first, name), name, stronger) for name in ("phase", "orientation", "error_deg")}
        return Pairs(
            replace(first, **changed),
            filled(np.full(count, -1, np.int32), "phase", 1 - stronger),
            filled(np.full((count, 4), np.nan), "orientation", 1 - stronger),
            second_fraction,
        )

    def _propose(self, contrast: Array, phase: Array, orientation: Array, pc_shifts: Array) -> Refined:
        """The best solution for what the first leaves of each pattern, other than the first itself."""
        refiner = self.refiner
        simulated = [refiner.simulate(phase, orientation, pc_shifts, n * refiner.pixel_blur_deg) for n in _BLURS]
        simulated += [gaussian_filter(simulated[0], (0, px, px)) * self.prepare.mask for px in _SCREEN_BLURS_PX]
        subtraction = subtract(self.prepare, contrast, simulated)
        queries = as_queries(subtraction.residual)
        smoothness = adjacent_correlation(as_queries(subtraction.parts.sum(axis=1)))
        margin = np.interp(smoothness, _SMOOTHNESS, (0, _SMOOTH_MARGIN))
        phases, starts, scores, significance = self.search(queries, pc_shifts)
        is_first = Candidates.at(phases, starts).on_peak(phase, orientation, refiner.phases, LEAST_ANGLE_DEG)
        order = np.arange(len(phases))[:, None], np.argsort(is_first, axis=1, kind="stable")
        # What a simulation gets wrong about a real pattern lies along its bands, and matches many orientations better
        # than noise does. Only the search, which sees them all, can allow for that.
        best = scores[order][:, 0]
        significance = significance * best / scores[:, 0]
        chance = chance_level(self.entries)
        is_clear = (significance >= chance + margin) & stands_out(best, scores[:, -1], significance, chance)
        phases = np.where(is_first | ~is_clear[:, None], -1, phases)
        candidates = refiner(queries, phases[order], starts[order], scores[order], pc_shifts, self.variants)
        candidates.score[candidates.on_peak(phase, orientation, refiner.phases, LEAST_ANGLE_DEG)] = -np.inf
        return candidates.outcome(refiner.phases, self.entries)

    def _refine_together(
        self, contrast: Array, phases: Array, orientations: Array, pc_shifts: Array
    ) -> tuple[list[Refined], Array]:
        """Refine pairs of phases (n, 2) and quaternions (n, 2, 4). Return both solutions, and amplitudes (n, 2)."""
        refiner = self.refiner
        pair = [Candidates.at(phases[:, [own]], orientations[:, [own]]) for own in (0, 1)]
        for _ in range(_ROUNDS):
            simulated = [
                refiner.simulate(own.phase[:, 0], own.orientation[:, 0], pc_shifts, refiner.pixel_blur_deg)
                for own in pair
            ]
            subtraction = subtract(self.prepare, contrast, simulated)
            for number, own in enumerate(pair):
                refiner.again(subtraction.with_only(number), own, pc_shifts, refiner.pixel_blur_deg)
        return [own.outcome(refiner.phases, self.entries) for own in pair], subtraction.amplitudes
