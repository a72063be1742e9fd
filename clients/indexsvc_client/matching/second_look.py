"""Judging a ring dictionary's borderline matches on the detector's own pixels, and off the grid.

The cap blurs a pattern a little and loses its corners, and the truth lies between entries. That costs a true match
about a tenth of its significance, which decides the fate of a weak pattern. Refinement wins it back, and gives a chance
match far less.
"""

import functools
from collections.abc import Callable

import numpy as np

from indexsvc.arrays import Array
from indexsvc.search import Hits, SearchOptions
from indexsvc.search.request import MIN_EFFORT, chance_level
from indexsvc_client.matching.matcher import Matcher, Queries
from indexsvc_client.orientation.peaks import FITTED_REJECTION
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.preprocess.resampling import Resampler

#: A match is borderline from this far below the chance level, up to this far above it.
_BELOW_CHANCE = 0.8
ABOVE_CHANCE = 0.5
#: A match is also borderline if it leads its fourth peak by this factor, which is not quite enough.
_NEAR_LEAD = 1.3
#: How refinement raises a chance match's significance. Noise then passes twice in a thousand, as it does the search.
_CHANCE_GAIN = 1.062
#: This many patterns of white noise show what the spread of their scores is. Their deviation is a prepared pattern's.
_NOISE_PATTERNS = 32
_NOISE_DEVIATION = 1000


class SecondLook:
    """Decides which matches to believe. Several threads may use it at once.

    Args:
        matcher: The dictionary, with its detector.
        resample: Puts that detector's patterns on the cap.
        refiner: Refines that detector's patterns.
        mask: bool (rows, columns): the pixels that are matched.
    """

    def __init__(self, matcher: Matcher, resample: Resampler, refiner: Refiner, mask: Array) -> None:
        self._matcher = matcher
        self._resample = resample
        self._refiner = refiner
        self._mask = mask
        self._chance = chance_level(matcher.description.entries)

    def __call__(self, batch: Queries, hits: Hits, fourth: Array, stands_out: Callable[[Array], Array]) -> Array:
        """Which matches (n,) to believe.

        Args:
            batch: The patterns.
            hits: Their best matches.
            fourth: The score (n,) of each one's fourth peak. NaN is none.
            stands_out: Given which patterns are in question, bool (n,), it tells whose best peak is clear of the rest.
        """
        significance = hits.significance
        hopeful = significance >= self._chance - _BELOW_CHANCE
        is_clear = stands_out(hopeful)
        lead = hits.scores[:, 0] / fourth
        accepted = is_clear & (significance >= self._chance + ABOVE_CHANCE)
        may_be_clear = is_clear | (lead >= _NEAR_LEAD)
        borderline = np.flatnonzero(~accepted & may_be_clear & hopeful)
        if not len(borderline):
            return accepted
        queries = batch.prepared[borderline]
        pc_shifts = None if batch.pc_shifts is None else batch.pc_shifts[borderline]
        ids = hits.ids[borderline, :1]
        scores = hits.scores[borderline, :1]
        phases = self._matcher.description.phase_of(ids)
        refined = self._refiner(queries, phases, self._matcher.orientations[ids], scores, pc_shifts)

        # White noise correlates with any pattern by 1/√pixels. Smoother noise does so more, in the search as well.
        spread = self._spread(queries, scores[:, 0], hits.significance[borderline], pc_shifts)
        excess = np.maximum(spread / self._white_spread, 1)
        second = refined.score[:, 0] * self._mask.sum() ** 0.5 / excess / _CHANCE_GAIN
        is_ahead = second * lead[borderline] >= FITTED_REJECTION.min_lead * significance[borderline]
        accepted[borderline] = (second >= self._chance) & (is_clear[borderline] | is_ahead)
        return accepted

    def _spread(self, queries: Array, score: Array, significance: Array, pc_shifts: Array | None) -> Array:
        """The spread (n,) of each pattern's scores, if it had a length of 1 on the detector and not on the cap."""
        return score / significance * self._resample.gains(queries, pc_shifts)

    @functools.cached_property
    def _white_spread(self) -> float:
        noise = np.random.default_rng(0).normal(0, _NOISE_DEVIATION, (_NOISE_PATTERNS, *self._mask.shape))
        queries = (noise * self._mask).astype(np.int16)
        hits = self._matcher.searcher.search_with(
            self._resample(queries), SearchOptions(k=1, mode="fast", effort=MIN_EFFORT)
        )
        return float(self._spread(queries, hits.scores[:, 0], hits.significance, None).mean())
