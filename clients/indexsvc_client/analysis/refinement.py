"""Refinement of orientations against the master pattern, off the dictionary's grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import for_spans
from indexsvc.crystal import misorientation_deg, to_fundamental_zone
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.forward import Detector, MasterPattern
from indexsvc.forward.gradients import gradient_table
from indexsvc_client.analysis.gauss_newton import refine_each
from indexsvc_client.analysis.uncertainty import covariance_bound_deg

PIXEL_BLUR = 0.35  # the σ, in pixels, of averaging over a pixel with a little of the optics' blur
_ITERATIONS, _FEW_ITERATIONS = 15, 3
_SERIOUS = 0.6  # A rival below this share of the best score cannot win, so it gets few iterations, or none.
_SAME_DEG = 1.5


@dataclass(frozen=True)
class Refined:
    """One row for each pattern; phase −1 and NaN where there is no candidate, or no second.

    Attributes:
        score: The correlation with the master pattern's projection.
        error_deg: A 95% bound; see `covariance_bound_deg`.
        margin: The score less the runner-up's.
    """

    phase: Array
    orientation: Array
    score: Array
    error_deg: Array
    runner_up_phase: Array
    runner_up_orientation: Array
    margin: Array


def pixel_blocks(mask: Array) -> Array:
    """For each used pixel, its block in a grid of about ten by ten."""
    rows, cols = np.nonzero(mask)
    size = max(2, round(np.sqrt(mask.sum()) / 10))
    return np.unique(rows // size * mask.shape[1] + cols // size, return_inverse=True)[1].astype(np.int32)


class Refiner:
    """Refines patterns of one detector. Several threads may call it at once."""

    def __init__(self, masters: Sequence[MasterPattern], detector: Detector, mask: Array) -> None:
        self._masters, self._detector, self._mask = masters, detector, mask
        self._tables = [(gradient_table(m, PIXEL_BLUR * detector.pixel_deg()), gradient_table(m)) for m in masters]
        points = detector.screen_points()[mask] @ detector.to_sample().T
        self._points, self._blocks = np.ascontiguousarray(points.T, dtype=np.float32), pixel_blocks(mask)
        # A shift of the points looks much like a rotation. This is the rotation that fits each unit shift best.
        directions, distances = unit(points), np.linalg.norm(points, axis=1, keepdims=True)
        moments = len(points) * np.eye(3) - directions.T @ directions
        self._shift_turns = np.linalg.solve(moments, np.cross((directions / distances).sum(axis=0), np.eye(3)).T).T

    def __call__(
        self, queries: Array, phases: Array, starts: Array, scores: Array, pc_shifts: Array | None = None
    ) -> Refined:
        """Refine each pattern's candidates, and keep the best.

        Args:
            queries: Prepared patterns (n, rows, columns).
            phases, starts, scores: (n, c), (n, c, 4) and (n, c): the candidates from the search, best first. A phase
                of −1 is none.
            pc_shifts: (n, 3): each pattern's centre less the detector's, in Bruker's convention.
        """
        vectors = queries[:, self._mask].astype(np.float32, order="C")
        vectors = unit(vectors - vectors.mean(axis=1, keepdims=True))
        shifts = np.zeros((len(vectors), 3)) if pc_shifts is None else self._detector.point_shifts(pc_shifts)
        shifts = np.einsum("ij,nj->ni", self._detector.to_sample(), shifts)
        found = multiply(starts, quaternions_from_vectors(-np.einsum("ni,ij->nj", shifts, self._shift_turns))[:, None])
        serious = scores >= _SERIOUS * scores[:, :1]
        phases = np.where(serious | (np.arange(phases.shape[1]) < 2), phases, -1)
        fitted, covariances = np.full(phases.shape, -np.inf), np.full((*phases.shape, 3, 3), np.nan)
        for number in range(len(self._masters)):
            chosen = np.nonzero(phases == number)
            iterations = np.where(serious[chosen], _ITERATIONS, _FEW_ITERATIONS)
            found[chosen], fitted[chosen], covariances[chosen] = self._refine(
                number, vectors, chosen[0], shifts, iterations, found[chosen]
            )

        rows, best = np.arange(len(phases)), fitted.argmax(axis=1)
        others = fitted.copy()
        for number, master in enumerate(self._masters):  # A candidate that has climbed the winner's peak is no rival.
            row, column = np.nonzero((phases == number) & (phases[rows, best, None] == number))
            same = misorientation_deg(found[row, column], found[row, best[row]], master.phase.symmetry) < _SAME_DEG
            others[row[same], column[same]] = -np.inf
        second = others.argmax(axis=1)
        score, rival = (np.where(np.isfinite(v), v, np.nan) for v in (fitted[rows, best], others[rows, second]))
        orientations = [
            np.where(np.isnan(v)[:, None], np.nan, found[rows, at]) for v, at in ((score, best), (rival, second))
        ]
        return Refined(
            phase=np.where(np.isnan(score), -1, phases[rows, best]).astype(np.int32),
            orientation=orientations[0],
            score=score,
            error_deg=covariance_bound_deg(covariances[rows, best]),
            runner_up_phase=np.where(np.isnan(rival), -1, phases[rows, second]).astype(np.int32),
            runner_up_orientation=orientations[1],
            margin=score - rival,
        )

    def _refine(
        self, phase: int, vectors: Array, rows: Array, shifts: Array, iterations: Array, orientations: Array
    ) -> tuple[Array, Array, Array]:
        scores, covariances, rows = np.empty(len(rows)), np.empty((len(rows), 3, 3)), np.ascontiguousarray(rows)
        fixed = *self._tables[phase], self._points, self._blocks, vectors
        shifts = np.ascontiguousarray(shifts, dtype=np.float32)

        def refine(span: slice) -> None:
            refine_each(
                *fixed, rows[span], shifts, iterations[span], orientations[span], scores[span], covariances[span]
            )

        for_spans(refine, len(rows), 64, 8)
        return (
            to_fundamental_zone(orientations, self._masters[phase].phase.symmetry),
            np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf),
            covariances,
        )
