"""Refinement of orientations against the master pattern, off the dictionary's grid."""

import functools
import math
import threading
from collections.abc import Sequence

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
from indexsvc_client.orientation.gauss_newton import EITHER, SMOOTH, Pixels, Starts, refine_each, simulate_each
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
        self._tables: dict[tuple[int, float, bool, bool], tuple[Cube, float]] = {}
        self._tabulating = threading.Lock()
        points = seen_points(camera, detector) @ detector.to_sample().T
        self._pixels = Pixels.of(mask, points, screen_maps(camera, detector.shape).gains)
        self._shift_rotations = _rotations_like_shifts(points[mask])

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
        shifts = np.einsum("ij,nj->ni", self._detector.to_sample(), self._detector.point_shifts(pc_shifts))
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

        The first chooses between the master pattern as it is and as a pixel blurs it. The others follow that choice,
        since the difference can be larger than that between two variants.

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
        tables = np.full(len(queries), EITHER, np.int8)
        for chosen in (column == 0, column > 0):
            self._refine(queries, candidates, chosen, pc_shifts, tables)
        if not variants:
            return candidates

        best = candidates.best()
        further = Candidates.at(*variants.of(candidates.phase[best], candidates.orientation[best]))
        for phase, orientation, may_win in zip(
            candidates.phase.T, candidates.orientation.swapaxes(0, 1), candidates.may_win.T, strict=True
        ):
            is_done = further.on_peak(np.where(may_win, phase, -1), orientation, self.phases, SAME_PEAK_DEG)
            further.phase[is_done] = -1
            further.may_win[is_done] = False
        self._refine(queries, further, True, pc_shifts, tables)
        return candidates.joined(further)

    def again(self, queries: Array, candidates: Candidates, pc_shifts: Array | None, blur_deg: Array | float) -> None:
        """Refine candidates in place, on a master pattern with a given blur (n,) for each pattern."""
        tables = np.full(len(queries), SMOOTH, np.int8)
        blurs_deg = np.broadcast_to(blur_deg, len(queries))
        for blur in np.unique(blurs_deg).tolist():
            self._refine(queries, candidates, (blurs_deg == blur)[:, None], pc_shifts, tables, (blur, blur))

    def _refine(
        self,
        queries: Array,
        candidates: Candidates,
        wanted: Array | bool,
        pc_shifts: Array | None,
        tables: Array,
        blurs_deg: tuple[float, float] | None = None,
    ) -> None:
        """Refine the `wanted` candidates in place. `tables` (n,) is as for `refine_each`."""
        vectors = np.ascontiguousarray(queries).reshape(len(queries), math.prod(queries.shape[1:]))
        shifts = self._point_shifts(pc_shifts, len(vectors))
        for number, crystal in enumerate(self.phases):
            chosen = np.nonzero((candidates.phase == number) & wanted)
            if not len(chosen[0]):
                continue
            smooth, sharp = (
                self._table(number, blur, is_filtered=blurs_deg is None and self._highpass_deg > 0)[0]
                for blur in blurs_deg or (self.pixel_blur_deg, 0)
            )
            starts = Starts.of(chosen[0], candidates.may_win[chosen], candidates.orientation[chosen])

            def refine(span: slice, smooth: Cube = smooth, sharp: Cube = sharp, starts: Starts = starts) -> None:
                refine_each(smooth, sharp, self._pixels, vectors, shifts, tables, starts.part(span))

            for_spans(refine, len(chosen[0]), 256, 8 if vectors.shape[1] < 10_000 else 1)
            candidates.orientation[chosen] = to_fundamental_zone(starts.orientations, crystal.symmetry)
            candidates.score[chosen] = np.nan_to_num(starts.scores, nan=-np.inf, neginf=-np.inf)
            candidates.covariance[chosen] = starts.covariances
            candidates.variance[chosen] = starts.variances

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
                simulate_each(cube, 1 / deviation, self._pixels, rows, shifts, orientations, patterns)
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
