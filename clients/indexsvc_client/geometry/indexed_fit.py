"""From a rough pattern centre to the best one near it, by indexing a sample and fitting it, in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.gradients import blurred, tabulate
from indexsvc_client.camera import Camera
from indexsvc_client.geometry.joint_fit import Fit, Level, binned_detector, fit_jointly
from indexsvc_client.geometry.plane import FEWEST_FOR_PLANE, grain_numbers, plane_errors
from indexsvc_client.orientation.refinement import PIXEL_BLUR
from indexsvc_client.preprocess.binning import bin_patterns, scaled_shape
from indexsvc_client.preprocess.masks import bin_mask

#: Larger patterns are fitted at this shorter side.
SIDE = 64
#: The first fit, which only has to come near, takes this many of the best matches.
_FIRST_PATTERNS = 16
#: The most times that the sample is indexed and fitted after that.
_ROUNDS = 3
#: The sample is not indexed again once a fit has moved no pattern's centre by more than this.
_SETTLED = 0.006
#: The most Gauss-Newton steps in a fit.
_ITERATIONS = 14
#: The blurs of the master pattern that are tried, as σ in pixels. A real camera's optics add to a pixel's own.
_BLURS_PX = (PIXEL_BLUR, 2 * PIXEL_BLUR)
#: From this blur on, a small table of the master pattern loses nothing.
_SMALL_TABLE_BLUR_DEG = 0.5
#: A pattern is left out if it would move the centre this many times as far as most, as one of two grains does.
_OUTLIER_SHIFT = 3.0


@dataclass(frozen=True)
class BestMatches:
    """The best match of each of n patterns: its phase (n,), orientation (n, 4), significance (n,), and if it counts."""

    phase: Array
    orientation: Array
    significance: Array
    counts: Array


#: Indexes prepared patterns (n, rows, columns), given a detector, its mask, each one's shift (n, 3) of the centre, and
#: the camera.
SampleIndexer: TypeAlias = Callable[[Array, Detector, Array, Array, Camera], BestMatches]


@dataclass(frozen=True)
class IndexedFit:
    """A fitted geometry.

    Attributes:
        fit: The centre, any slopes, and the orientations of the patterns that are in it.
        numbers: The numbers (n,) of those patterns in the sample.
        phase: The numbers (n,) of their phases.
        matched: The fraction of the sample whose matches count.
        strength: The sum of the squares of their significances.
        significance: The median of their significances.
        grains: How many grains they come from.
    """

    fit: Fit
    numbers: Array
    phase: Array
    matched: float
    strength: float
    significance: float
    grains: int


class MasterTables:
    """The blurred tables of some master patterns, each made when it is first needed.

    Attributes:
        masters: The master patterns.
        phases: Their phases.
        blur_px: The blur that suited the patterns in the last fit.
    """

    def __init__(self, masters: list[MasterPattern]) -> None:
        self.masters = masters
        self.phases = [master.phase for master in masters]
        self._tables: dict[tuple[int, float], Array] = {}
        self.blur_px = _BLURS_PX[0]

    def of(self, phase: int, blur_deg: float) -> Array:
        """The `gradient_table` of one phase."""
        if (phase, blur_deg) not in self._tables:
            smooth = blurred(self.masters[phase], blur_deg, small=blur_deg >= _SMALL_TABLE_BLUR_DEG)
            self._tables[phase, blur_deg] = tabulate(smooth)
        return self._tables[phase, blur_deg]


class SampleFitter:
    """Fits the geometry of one sample of patterns.

    Args:
        index: Finds the patterns' best matches at a trial geometry.
        tables: The tables of the master patterns.
        mask: bool (rows, columns), True for the pixels to use.
        queries: Prepared patterns (n, rows, columns), none of them blank.
        positions: Their places (n, 2) on the map, measured from its middle. None if they do not lie on a map.
        camera: The camera that they were prepared for.
    """

    def __init__(
        self,
        index: SampleIndexer,
        tables: MasterTables,
        mask: Array,
        queries: Array,
        positions: Array | None,
        camera: Camera,
    ) -> None:
        self._camera = camera
        self._index = index
        self.mask = mask
        self.queries = queries
        self._positions = positions
        shape = scaled_shape((mask.shape[0], mask.shape[1]), SIDE)
        self._small_mask = bin_mask(mask, shape)
        self._images = bin_patterns(queries, shape)
        self.tables = tables

    def __call__(self, start: Detector, slopes: Array | None = None) -> IndexedFit | None:
        """The best geometry near `start`, whose centre has these slopes (2, 3). None if nothing matches there."""
        slopes = np.zeros((2, 3)) if slopes is None else slopes
        detector = self._first_fit(start, slopes)
        for _ in range(_ROUNDS):
            matches = self._index(self.queries, detector, self.mask, self._shifts(slopes), self._camera)
            if not matches.counts.any():
                return None
            fit, numbers, grains = self._fit(detector, slopes, matches)
            moved = np.subtract(fit.detector.pc, detector.pc) + self._shifts(fit.slopes - slopes)
            detector = fit.detector
            slopes = fit.slopes
            if np.abs(moved).max() <= _SETTLED:
                break
        significance = matches.significance[matches.counts]
        strength = float(np.square(significance).sum())
        matched = float(matches.counts.mean())
        return IndexedFit(
            fit, numbers, matches.phase[numbers], matched, strength, float(np.median(significance)), grains
        )

    def negative(self) -> "SampleFitter":
        """A fitter of one centre to the patterns' negatives."""
        return SampleFitter(self._index, self.tables, self.mask, -self.queries, None, self._camera)

    def _shifts(self, slopes: Array) -> Array:
        return np.zeros((len(self.queries), 3)) if self._positions is None else self._positions @ slopes

    def _level(self, detector: Detector, matches: BestMatches, chosen: Array, blur_px: float | None = None) -> Level:
        # The blur is rounded, so that one table serves all the centres that are tried.
        pixel_deg = round(binned_detector(detector, self._small_mask).pixel_deg(), 1)
        blur_deg = (blur_px or self.tables.blur_px) * pixel_deg
        tables = [self.tables.of(phase, blur_deg) for phase in matches.phase[chosen].tolist()]
        return Level(tables, self._small_mask, self._images[chosen], camera=self._camera)

    def _first_fit(self, start: Detector, slopes: Array) -> Detector:
        """Fit one centre to the best matches, and find out how blurred the patterns are."""
        matches = self._index(self.queries, start, self.mask, self._shifts(slopes), self._camera)
        best = np.argsort(-matches.significance, kind="stable")[:_FIRST_PATTERNS]
        level = self._level(start, matches, best, _BLURS_PX[0])
        level = replace(level, pc_shifts=self._shifts(slopes)[best])
        fit = fit_jointly(level, start, matches.orientation[best], _ITERATIONS)

        def quality(blur_px: float) -> float:
            other = replace(self._level(start, matches, best, blur_px), pc_shifts=level.pc_shifts)
            return float(other.scores(fit.detector, fit.orientations).sum())

        self.tables.blur_px = max(_BLURS_PX, key=quality)
        return fit.detector

    def _fit(self, detector: Detector, slopes: Array, matches: BestMatches) -> tuple[Fit, Array, int]:
        """Fit the matches that count, with slopes if those prove real. Also return which they are, and their grains."""
        chosen = np.flatnonzero(matches.counts)
        level = self._level(detector, matches, chosen)
        phases = self.tables.phases
        if self._positions is None or len(chosen) < FEWEST_FOR_PLANE:
            fit = fit_jointly(level, detector, matches.orientation[chosen], _ITERATIONS)
            return fit, chosen, int(grain_numbers(fit.orientations, matches.phase[chosen], phases).max()) + 1

        positions = self._positions[chosen]
        level = replace(level, positions=positions)
        fit = fit_jointly(level, detector, matches.orientation[chosen], _ITERATIONS, slopes)
        kept = _agreeing(fit)
        level = level.only(kept)
        if not kept.all():
            fit = fit_jointly(level, fit.detector, fit.orientations[kept], _ITERATIONS, fit.slopes)
        grains = grain_numbers(fit.orientations, matches.phase[chosen[kept]], phases)
        if not plane_errors(fit, positions[kept], grains).slopes_are_real:
            fit = fit_jointly(replace(level, positions=None), fit.detector, fit.orientations, _ITERATIONS)
        return fit, chosen[kept], int(grains.max()) + 1


def _agreeing(fit: Fit) -> Array:
    """Which patterns (n,) agree with the fitted centre about as well as most do."""
    inverses = np.linalg.pinv(fit.curvatures, hermitian=True)
    chi_square = np.einsum("ni,nij,nj->n", fit.gradients, inverses, fit.gradients)
    return chi_square <= _OUTLIER_SHIFT**2 * np.median(chi_square)
