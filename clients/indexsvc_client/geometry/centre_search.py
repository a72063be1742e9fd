"""From many trial pattern centres to the one that fits best, on ever sharper patterns."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from indexsvc.crystal.rotations import multiply
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.detector import PatternCentre
from indexsvc.forward.gradients import blurred, gradient_table, tabulate
from indexsvc.progress import Progress
from indexsvc_client.geometry.coarse_search import (
    BLUR_DEG,
    CoarseMatches,
    CoarseSearch,
    likeliest_centres,
    trial_centres,
)
from indexsvc_client.geometry.joint_fit import Fit, Level, binned_detector, fit_jointly
from indexsvc_client.geometry.sample import PatternSample
from indexsvc_client.orientation.refinement import PIXEL_BLUR

#: How many of the best trial centres are fitted, of the usual ones and again of those near a guess.
_FINALISTS = 6
#: If those give no clear fit, more are fitted, up to this many.
_MOST_FINALISTS = 60
#: The blurs of the master pattern that are tried at the finest size, as σ in pixels.
_FINE_BLURS_PX = (2 * PIXEL_BLUR, PIXEL_BLUR, 0)
#: One fit is clearly better than another at this ratio of their qualities. Two fits to noise are about equal.
_CLEARLY_BETTER = 2
#: Coarse matches are clear from this median significance. Chance gives about 4.
_CLEAR_SIGNIFICANCE = 6.0
#: Two quaternions with this dot product are one rotation.
_SAME_ROTATION = 0.999


@dataclass(frozen=True)
class Trial:
    """The coarse matches of the patterns, and of their negatives, for one trial detector."""

    detector: Detector
    matches: CoarseMatches
    of_negatives: CoarseMatches

    @property
    def strength(self) -> float:
        """The sum of the squares of the matches' significances."""
        return float(np.square(self.matches.significance).sum())

    def negative(self) -> "Trial":
        """The trial as it would be for the patterns' negatives."""
        return Trial(self.detector, self.of_negatives, self.matches)


class CentreSearch:
    """Finds the pattern centre of a sample of patterns.

    Args:
        master: The master pattern of their phase.
        sample: The patterns.
    """

    def __init__(self, master: MasterPattern, sample: PatternSample) -> None:
        self._master = master
        self._sample = sample
        coarse_master = blurred(master, BLUR_DEG)
        self._coarse = Level(tabulate(coarse_master), *sample.coarse)
        self._middle = Level(gradient_table(master, BLUR_DEG / 2), *sample.middle)
        self._search = CoarseSearch(coarse_master, self._coarse)

    def try_centres(self, tilts: Detector, guess: PatternCentre | None, progress: Progress) -> list[list[Trial]]:
        """Index the coarse patterns at every usual centre, and near the guess if there is one. Each gives one list."""
        groups = [trial_centres(None)] if guess is None else [trial_centres(None), trial_centres(guess)]
        detectors = [replace(tilts, pc=centre) for group in groups for centre in group]
        found = zip(detectors, self._search(detectors, progress), strict=True)
        trials = (Trial(detector, *matches) for detector, matches in found)
        return [list(itertools.islice(trials, len(group))) for group in groups]

    def quick_fit(self, tilts: Detector, progress: Progress) -> Fit | None:
        """A rough fit from the usual centres on the screen's middle line, if the patterns match clearly at one."""
        detectors = [replace(tilts, pc=centre) for centre in likeliest_centres()]
        found = zip(detectors, self._search(detectors, progress), strict=True)
        best = max((Trial(detector, *matches) for detector, matches in found), key=lambda trial: trial.strength)
        if np.median(best.matches.significance) < _CLEAR_SIGNIFICANCE:
            return None
        return self._best_start([best])

    def fit(self, groups: list[list[Trial]]) -> tuple[Fit, Level]:
        """Fit each list of trials to the end. Return the best fit, and the patterns at the size that it has fitted.

        The lists do not compete before that, so adding one can only improve the fit.
        """
        starts = [self.rough_fit(trials) for trials in groups]
        pixel_deg = binned_detector(starts[0].detector, self._sample.fine.mask).pixel_deg()
        levels = [Level(gradient_table(self._master, px * pixel_deg), *self._sample.fine) for px in _FINE_BLURS_PX]
        fits = [
            (fit_jointly(level, start.detector, start.orientations, iterations=8), level)
            for start in starts
            for level in levels
        ]
        fit, level = max(fits, key=lambda pair: pair[0].quality)
        return self._with_polarities(fit, level), level

    def _with_polarities(self, fit: Fit, level: Level) -> Fit:
        """Give each pattern of a polar crystal the polarity that fits it better. Blurred patterns can mistake it."""
        phase = self._master.phase
        is_twin = np.abs(phase.laue_symmetry @ phase.symmetry.T).max(axis=1) < _SAME_ROTATION
        if not is_twin.any():
            return fit
        twins = multiply(phase.laue_symmetry[is_twin][0], fit.orientations)
        is_better = level.scores(fit.detector, twins) > level.scores(fit.detector, fit.orientations)
        return fit_jointly(level, fit.detector, np.where(is_better[:, None], twins, fit.orientations), iterations=4)

    def rough_fit(self, trials: list[Trial]) -> Fit:
        """The best fit that starts from these trials, to the patterns at their middle size."""
        return self._index_again(self._best_start(trials))

    def further_fits(self, trials: list[Trial]) -> Iterator[Fit]:
        """Rough fits from the trials that `rough_fit` passes over. One grain ranks the trials poorly."""
        ranked = sorted(trials, key=lambda trial: -trial.strength)[:_MOST_FINALISTS]
        for first in range(_FINALISTS, len(ranked), _FINALISTS):
            yield self.rough_fit(ranked[first : first + _FINALISTS])

    def favours_negatives(self, groups: list[list[Trial]]) -> bool:
        """Whether the best trial of all is one of the patterns' negatives."""
        trials = [trial for group in groups for trial in group]
        return max(trial.negative().strength for trial in trials) > max(trial.strength for trial in trials)

    def negatives_fit_better(self, groups: list[list[Trial]], fit: Fit) -> bool:
        """Whether the patterns' negatives give a better fit than `fit`. They are fitted only if they look likely to."""
        if not self.favours_negatives(groups):
            return False
        negatives = [[trial.negative() for trial in trials] for trials in groups]
        other, _ = CentreSearch(self._master, self._sample.negative()).fit(negatives)
        return other.quality > _CLEARLY_BETTER * fit.quality

    def _best_start(self, trials: list[Trial]) -> Fit:
        """Fit the most promising few trials, and keep the best."""
        finalists = sorted(trials, key=lambda trial: -trial.strength)[:_FINALISTS]
        coarse = [fit_jointly(self._coarse, t.detector, t.matches.orientations, iterations=12) for t in finalists]
        middle = [fit_jointly(self._middle, fit.detector, fit.orientations, iterations=4) for fit in coarse]
        return max(middle, key=lambda fit: fit.quality)

    def _index_again(self, fit: Fit) -> Fit:
        """With the centre nearly right, give the patterns that were indexed wrongly at first another chance."""
        matches, _ = self._search([fit.detector])[0]
        continued = fit_jointly(self._middle, fit.detector, fit.orientations, iterations=10)
        restarted = fit_jointly(self._middle, fit.detector, matches.orientations, iterations=10)
        better, worse = (continued, restarted) if continued.quality >= restarted.quality else (restarted, continued)
        orientations = np.where((better.scores >= worse.scores)[:, None], better.orientations, worse.orientations)
        return fit_jointly(self._middle, better.detector, orientations, iterations=10)
