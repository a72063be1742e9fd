"""Refinement of orientations against the master pattern, off the dictionary's grid."""

import copy
import functools
import math
import threading
from collections.abc import Sequence
from typing import Self

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import for_spans
from indexsvc.crystal import to_fundamental_zone
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.cube import Cube
from indexsvc.forward.gradients import without_broad_features
from indexsvc_client.camera import IDEAL, Camera, screen_maps, seen_master, seen_points
from indexsvc_client.orientation.candidates import SAME_PEAK_DEG, Candidates
from indexsvc_client.orientation.correlation import Pixels, Work, correlate_each, simulate_each
from indexsvc_client.orientation.gauss_newton import EITHER, SHARP, SMOOTH, Leaders, Starts, refine_each
from indexsvc_client.orientation.variants import Variants

#: The σ, in pixels, of averaging over a pixel, with a little of the optics' blur.
PIXEL_BLUR = 0.35
#: A candidate below this fraction of the best search score cannot win. It is dropped, unless it is the second.
_CONTENDER_FRACTION = 0.6


class Refiner:
    """Refines the orientations of one detector's patterns. Several threads may call it at once.

    Every `pc_shifts` is None, or each pattern's centre less the detector's (n, 3), in Bruker's convention.

    Args:
        masters: The master pattern of each phase, in the dictionary's order.
        detector: The geometry, in the shape of the patterns.
        mask: bool (rows, columns), True for the pixels to use.
        camera: The camera, for which the patterns have been prepared.
        highpass_px: The σ of the filter that they have been through. If the camera is not ideal, the master patterns
            lose their broad features too: those are what real patterns differ in most.

    Attributes:
        phases: The phases of the master patterns.
        pixel_blur_deg: The σ of the blur that a pixel gives.
        seen: Gives a phase's master pattern with the camera's band widths and tone.
    """

    def __init__(
        self,
        masters: Sequence[MasterPattern],
        detector: Detector,
        mask: Array,
        camera: Camera = IDEAL,
        highpass_px: float = 0,
    ) -> None:
        self.seen = functools.cache(lambda phase: seen_master(camera, masters[phase]))
        self._highpass_deg = 0 if camera.is_ideal else highpass_px * detector.pixel_deg()
        self._filtered = functools.cache(lambda phase: without_broad_features(self.seen(phase), self._highpass_deg))
        self._detector = detector
        self.phases = [master.phase for master in masters]
        self.pixel_blur_deg = PIXEL_BLUR * detector.pixel_deg()
        self._table_choice = SMOOTH if camera.blur_deg else {None: EITHER, False: SMOOTH, True: SHARP}[camera.sharp]
        self._tables: dict[tuple[int, float, bool, bool], tuple[Cube, float]] = {}
        self._tabulating = threading.Lock()
        self._to_sample = detector.to_sample()
        points = seen_points(camera, detector) @ self._to_sample.T
        self._pixels_in = functools.partial(Pixels.of, points=points, gains=screen_maps(camera, detector.shape).gains)
        self._pixels = self._pixels_in(mask)
        self._shift_rotations = _rotations_like_shifts(points[mask])

    def on_pixels(self, mask: Array) -> Self:
        """The refiner for another mask (rows, columns). It shares this one's tables."""
        other = copy.copy(self)
        other._pixels = self._pixels_in(mask)
        return other

    def _table(
        self, phase: int, blur_deg: float, finely: bool = False, is_filtered: bool = False
    ) -> tuple[Cube, float]:
        """A phase's blurred table and the deviation of its values. It is made when it is first needed."""
        key = phase, blur_deg, finely, is_filtered
        with self._tabulating:
            if key not in self._tables:
                cube = Cube.of(self._filtered(phase) if is_filtered else self.seen(phase), blur_deg, finely)
                self._tables[key] = cube, cube.deviation()
            return self._tables[key]

    def _point_shifts(self, pc_shifts: Array | None, count: int) -> Array:
        """How far the screen's points move in the sample frame, as float32 (n, 3)."""
        if pc_shifts is None:
            return np.zeros((count, 3), np.float32)
        shifts = np.einsum("ij,nj->ni", self._to_sample, self._detector.point_shifts(pc_shifts))
        return np.ascontiguousarray(shifts, np.float32)

    def without_shifts(self, starts: Array, pc_shifts: Array) -> Array:
        """Correct candidates (n, candidates, 4) from a search that took each shift of the centre for a rotation."""
        rotations = -np.einsum("ni,ij->nj", self._point_shifts(pc_shifts, len(starts)), self._shift_rotations)
        return multiply(starts, quaternions_from_vectors(rotations)[:, None])

    def __call__(
        self,
        queries: Array,
        phases: Array,
        starts: Array,
        scores: Array,
        pc_shifts: Array | None = None,
        variants: Variants | None = None,
    ) -> Candidates:
        """Refine each pattern's candidates from the search, and then the variants of the best.

        The first chooses between the master pattern as it is and as a pixel blurs it, unless the camera says
        which. The others follow that choice, since the difference can be larger than that between two variants.

        Args:
            queries: Prepared patterns (n, rows, columns).
            phases: The phase numbers (n, candidates) of the candidates, best first. −1 is none.
            starts: The candidates' quaternions (n, candidates, 4).
            scores: The candidates' search scores (n, candidates).
            pc_shifts: See the class.
            variants: The near-symmetries of the phases. The default is none.
        """
        contender = scores >= _CONTENDER_FRACTION * scores[:, :1]
        column = np.arange(phases.shape[1])
        candidates = Candidates.at(np.where(contender | (column < 2), phases, -1), starts, contender)
        was_contender = candidates.may_win.copy()
        leaders = Leaders.of(len(queries), self._table_choice)
        self._refine(queries, candidates, column == 0, pc_shifts, leaders)
        leaders.scores[:], leaders.variances[:] = candidates.score[:, 0], candidates.variance[:, 0]
        self._refine(queries, candidates, column > 0, pc_shifts, leaders)
        if variants:
            best = candidates.best()
            further = Candidates.at(*variants.of(candidates.phase[best], candidates.orientation[best]))
            for phase, orientation, may_win in zip(
                candidates.phase.T, candidates.orientation.swapaxes(0, 1), was_contender.T, strict=True
            ):
                is_done = further.on_peak(np.where(may_win, phase, -1), orientation, self.phases, SAME_PEAK_DEG)
                further.phase[is_done] = -1
                further.may_win[is_done] = False
            self._refine(queries, further, True, pc_shifts, leaders)
            candidates = candidates.joined(further)

        # A last step may miss its peak by enough to sway a close contest, so those solutions take more steps.
        is_contested = candidates.may_win & (candidates.may_win.sum(axis=1, keepdims=True) > 1)
        self._refine(queries, candidates, is_contested, pc_shifts, leaders)
        return candidates

    def again(
        self,
        queries: Array,
        candidates: Candidates,
        pc_shifts: Array | None,
        blur_deg: Array | float,
        curvatures: Array | float = np.nan,
    ) -> Array:
        """Refine candidates in place, on a master pattern with a given blur (n,) for each pattern.

        It returns the curvature (n,) of each pattern's first score. Given as `curvatures`, it is not measured again.
        """
        leaders = Leaders.of(len(queries), SMOOTH)
        leaders.curvatures[:] = curvatures
        blurs_deg = np.broadcast_to(blur_deg, len(queries))
        found = np.full(len(queries), np.nan)
        for blur in np.unique(blurs_deg).tolist():
            own = blurs_deg == blur
            found[own] = self._refine(queries, candidates, own[:, None], pc_shifts, leaders, blur)[own, 0]
        return found

    def _refine(
        self,
        queries: Array,
        candidates: Candidates,
        wanted: Array | bool,
        pc_shifts: Array | None,
        leaders: Leaders,
        blur_deg: float | None = None,
    ) -> Array:
        """Refine the `wanted` candidates in place, and return the curvatures (n, candidates) of their scores."""
        curvatures = np.full(candidates.phase.shape, np.nan)
        vectors = np.ascontiguousarray(queries).reshape(len(queries), math.prod(queries.shape[1:]))
        shifts = self._point_shifts(pc_shifts, len(vectors))
        is_filtered = blur_deg is None and self._highpass_deg > 0
        for number, crystal in enumerate(self.phases):
            chosen = np.nonzero((candidates.phase == number) & wanted)
            if not len(chosen[0]):
                continue
            # Only the tables that will be read are made.
            tables = leaders.tables[chosen[0]]
            smooth_deg = self.pixel_blur_deg if blur_deg is None else blur_deg
            smooth = self._table(number, 0 if (tables == SHARP).all() else smooth_deg, False, is_filtered)[0]
            sharp = self._table(number, smooth_deg if (tables == SMOOTH).all() else 0, False, is_filtered)[0]
            starts = Starts.of(chosen[0], candidates.may_win[chosen], candidates.orientation[chosen])

            def refine(span: slice, smooth: Cube = smooth, sharp: Cube = sharp, starts: Starts = starts) -> None:
                refine_each(smooth, sharp, self._pixels, vectors, shifts, leaders, starts.part(span))

            for_spans(refine, len(chosen[0]), 1024, 8 if vectors.shape[1] < 10_000 else 1)
            candidates.may_win[chosen] = starts.may_win
            candidates.orientation[chosen] = to_fundamental_zone(starts.orientations, crystal.symmetry)
            candidates.score[chosen] = np.where(np.isnan(starts.scores), -np.inf, starts.scores)
            candidates.covariance[chosen] = starts.covariances
            candidates.variance[chosen] = starts.variances
            curvatures[chosen] = starts.curvatures
        return curvatures

    def correlations(
        self, queries: Array, phases: Array, orientations: Array, pc_shifts: Array | None, blur_deg: float
    ) -> Array:
        """The correlations (n,) of prepared patterns with their solutions, at one blur. The phase −1 gets NaN."""
        vectors = np.ascontiguousarray(queries).reshape(len(queries), math.prod(queries.shape[1:]))
        shifts = self._point_shifts(pc_shifts, len(phases))
        orientations = np.ascontiguousarray(orientations)
        scores = np.full(len(phases), np.nan)
        for number in np.unique(phases[phases >= 0]).tolist():
            cube, rows = self._table(number, blur_deg)[0], np.flatnonzero(phases == number)
            correlate_each(cube, self._pixels, vectors, rows, shifts, orientations, Work.of(self._pixels), scores)
        return scores

    def simulate(
        self, phases: Array, orientations: Array, pc_shifts: Array | None, blur_deg: Array | float, finely: bool = False
    ) -> Array:
        """The patterns of n solutions, with a given blur (n,) for each. `finely` is as for `Cube.of`.

        Returns:
            float32 (n, rows, columns), in standard deviations of the whole master pattern. Each has a mean of 0, and is
            0 outside the mask and for the phase −1.
        """
        patterns = np.zeros((len(phases), math.prod(self._detector.shape)), np.float32)
        shifts = self._point_shifts(pc_shifts, len(phases))
        orientations = np.ascontiguousarray(orientations)
        blurs_deg = np.broadcast_to(blur_deg, len(phases))
        for number, blur in sorted(set(zip(phases.tolist(), blurs_deg.tolist(), strict=True))):
            if number >= 0:
                cube, deviation = self._table(number, blur, finely)
                rows = np.flatnonzero((phases == number) & (blurs_deg == blur))
                work = Work.of(self._pixels)
                simulate_each(cube, 1 / deviation, self._pixels, rows, shifts, orientations, work, patterns)
        return patterns.reshape(len(phases), *self._detector.shape)


def _rotations_like_shifts(points: Array) -> Array:
    """A shift of the screen's points (pixels, 3) looks much like a rotation.

    Row i of the result (3, 3) is the rotation vector that best fits a unit shift along the sample's axis i.
    """
    directions = unit(points)
    distances = np.linalg.norm(points, axis=1, keepdims=True)
    normal_matrix = len(points) * np.eye(3) - directions.T @ directions
    right_sides = np.cross((directions / distances).sum(axis=0), np.eye(3))
    return np.linalg.solve(normal_matrix, right_sides.T).T
