"""Gauss-Newton over one pattern centre and an orientation for each pattern."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from indexsvc.arrays import Array, unit
from indexsvc.crystal import matrices_from_quaternions
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.forward import Detector
from indexsvc.forward.projection import project_with_slopes
from indexsvc_client.analysis.refinement import pixel_blocks

_HIGHPASS_SHARE = 1 / 12


@dataclass(frozen=True)
class Level:
    """Patterns at one size, with a `gradient_table` that is blurred to suit."""

    table: Array
    mask: Array
    images: Array

    def flatten(self, images: Array) -> Array:
        """High-passed pixels (..., used). Patterns and models get the same filter, so it shifts no optimum."""
        sigma = min(self.mask.shape) * _HIGHPASS_SHARE
        blur = gaussian_filter(images * self.mask, sigma, axes=(-2, -1), mode="constant", truncate=2.5)
        cover = gaussian_filter(self.mask.astype(np.float32), sigma, mode="constant", truncate=2.5)
        values = images[..., self.mask] - blur[..., self.mask] / cover[self.mask]
        return values - values.mean(axis=-1, keepdims=True)

    def models(self, detector: Detector, orientations: Array) -> Array:
        """(n, 7, rows, columns): each pattern, and its slopes by three turns and by the centre's x, y and z."""
        detector = replace(detector, shape=(self.mask.shape[0], self.mask.shape[1]))
        points = detector.screen_points().reshape(-1, 3) @ detector.to_sample().T
        directions = np.ascontiguousarray(unit(points).T, dtype=np.float32)
        shifts = detector.point_shifts(np.eye(3)) @ detector.to_sample().T
        # A shift t of the point p turns its direction by p × t / |p|².
        turns = (np.cross(points, shifts[:, None]) / np.square(points).sum(axis=1, keepdims=True)).astype(np.float32)
        out = np.empty((len(orientations), 7, len(points)), np.float32)
        for model, matrix in zip(out, matrices_from_quaternions(orientations).astype(np.float32), strict=True):
            project_with_slopes(self.table, directions, matrix, model[:4])
            model[4:] = np.einsum("kpi,ip->kp", turns, matrix.T @ model[1:4])
        return out.reshape(len(orientations), 7, *self.mask.shape)


@dataclass(frozen=True)
class Fit:
    """`pc_error` is one standard deviation of each coordinate."""

    detector: Detector
    orientations: Array
    scores: Array
    pc_error: Array

    @property
    def quality(self) -> float:
        return float(np.square(np.maximum(self.scores, 0)).sum())


def _linearise(level: Level, queries: Array, detector: Detector, orientations: Array) -> tuple[Fit, Array, Array]:
    """The fit as it stands, and the steps for the centre (3,) and the orientations (n, 3)."""
    models = level.flatten(level.models(detector, orientations)).astype(float)
    lengths = np.linalg.norm(models[:, 0], axis=1)[:, None, None]
    pattern, slopes = models[:, :1] / lengths, models[:, 1:] / lengths
    scores = np.einsum("np,np->n", pattern[:, 0], queries)
    weights = 1 / np.sqrt(np.maximum(1 - scores**2, 0.05))[:, None]
    residuals = (queries - scores[:, None] * pattern[:, 0]) * weights
    slopes = (slopes - (slopes * pattern).sum(axis=2, keepdims=True) * pattern) * (np.abs(scores)[:, None] * weights)[
        ..., None
    ]
    # Each pattern's own turns are eliminated, which leaves three equations for the centre.
    turns, centre = slopes[:, :3], slopes[:, 3:]
    solver = np.linalg.pinv(turns @ turns.swapaxes(1, 2)) @ turns
    coupling = solver @ centre.swapaxes(1, 2)
    centre = centre - coupling.swapaxes(1, 2) @ turns
    inverse = np.linalg.pinv(np.einsum("nip,njp->ij", centre, centre))
    pulls = np.einsum("ij,njp->nip", inverse, centre * residuals[:, None])
    pc_step = pulls.sum(axis=(0, 2))
    turn_steps = np.einsum("nip,np->ni", solver, residuals) - coupling @ pc_step

    blocks = pixel_blocks(level.mask)
    variance = np.sum([[np.square(np.bincount(blocks, pull)).sum() for pull in each] for each in pulls], axis=0)
    if len(pulls) >= 3:  # Patterns may disagree by more than their noise explains.
        variance = np.maximum(variance, np.square(pulls.sum(axis=2)).sum(axis=0) * len(pulls) / (len(pulls) - 1))
    return Fit(detector, orientations, scores, np.sqrt(variance)), pc_step, turn_steps


def fit_jointly(
    level: Level, detector: Detector, orientations: Array, iterations: int, chosen: Array | slice = slice(None)
) -> Fit:
    """Improve the centre, and the orientations (n, 4) of the level's `chosen` patterns."""
    queries = unit(level.flatten(level.images[chosen]).astype(float))
    best, pc_step, turn_steps = _linearise(level, queries, detector, orientations)
    length = 1.0
    for _ in range(iterations):
        share = length * min(1.0, 0.04 / max(np.abs(pc_step).max(), 1e-12))
        pc = np.clip(best.detector.pc + share * pc_step, [-1, -1, 0.1], [2, 2, 4])
        steps = share * turn_steps / np.maximum(1, np.linalg.norm(share * turn_steps, axis=1, keepdims=True) / 0.1)
        moved = multiply(quaternions_from_vectors(steps), best.orientations)
        trial, next_pc, next_turns = _linearise(level, queries, replace(best.detector, pc=tuple(pc.tolist())), moved)
        if trial.quality > best.quality:
            gain, best, pc_step, turn_steps = trial.quality / max(best.quality, 1e-12) - 1, trial, next_pc, next_turns
            length = min(2.5, 1.5 * length)
            if gain < 1e-4:
                break
        elif (length := length / 3) < 0.1:
            break
    return best
