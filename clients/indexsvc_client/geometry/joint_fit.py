"""Gauss-Newton over one pattern centre, or a plane of them, and an orientation for each pattern.

The orientations are eliminated one pattern at a time, and the errors come from the same sums. SciPy's least-squares
solvers do neither.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from indexsvc.arrays import Array, Shape, unit
from indexsvc.compiled import for_spans, kernel
from indexsvc.crystal import matrices_from_quaternions
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.forward import Detector
from indexsvc.forward.projection import project_with_slopes
from indexsvc_client.camera import IDEAL, Camera, seen_points
from indexsvc_client.preprocess.highpass import highpassed

#: The σ of the high-pass filter, as a fraction of the pattern's shorter side.
_HIGHPASS_FRACTION = 1 / 12
#: The least fraction of a pattern's variance that counts as noise. It limits the weight of a nearly perfect match.
_MIN_NOISE_VARIANCE = 0.05
#: Errors are estimated from about this many blocks of pixels along each side of a pattern.
_BLOCKS_PER_SIDE = 10
#: With at least this many patterns, their disagreement also gives an estimate of the centre's error.
_MIN_PATTERNS_FOR_SCATTER = 3

#: So many patterns and their slopes stay in the processor's cache.
_PATTERNS_AT_ONCE = 16

#: A Gauss-Newton step is scaled down if it would move a coordinate of the centre by more than this.
_MAX_PC_STEP = 0.04
#: No step rotates a pattern by more than this.
_MAX_ROTATION_STEP_RAD = 0.1
#: The centre's x, y and z are kept between these, in Bruker's convention.
_LOWEST_PC = (-1, -1, 0.1)
_HIGHEST_PC = (2, 2, 4)
#: Each step is stretched by a factor, which grows by this after a good step, up to `_MAX_STRETCH`.
_STRETCH_GROWTH = 1.5
_MAX_STRETCH = 2.5
#: The factor is divided by this after a bad step. The fit ends if it falls below `_MIN_STRETCH`.
_STRETCH_CUT = 3
_MIN_STRETCH = 0.1
#: The fit also ends when a step raises its quality by less than this fraction.
_MIN_GAIN = 1e-4
#: A direction whose curvature is below this fraction of the largest is lost in float32's rounding, and is not fitted.
_RCOND = 1e-6


def binned_detector(detector: Detector, mask: Array) -> Detector:
    """A detector's geometry in the shape of `mask`."""
    return replace(detector, shape=(mask.shape[0], mask.shape[1]))


@dataclass(frozen=True)
class Level:
    """The patterns to fit at one size, with a master pattern that is blurred to suit.

    Attributes:
        table: The blurred master pattern's `gradient_table`, or a list of each pattern's own.
        mask: The detector mask, bool (rows, columns).
        images: The prepared patterns, float32 (n, rows, columns).
        pc_shifts: Each pattern's own centre less the one that is fitted (n, 3). None if they share it.
        positions: Their places (n, 2) on the map, if the centre is to be fitted as a plane across it.
        camera: The camera whose distortion the patterns have.
    """

    table: Array | list[Array]
    mask: Array
    images: Array
    pc_shifts: Array | None = None
    positions: Array | None = None
    camera: Camera = IDEAL

    def only(self, chosen: Array | slice) -> Self:
        """The level with some of its patterns."""
        numbers = np.arange(len(self.images))[chosen]
        return replace(
            self,
            table=[self.table[number] for number in numbers] if isinstance(self.table, list) else self.table,
            images=self.images[numbers],
            pc_shifts=None if self.pc_shifts is None else self.pc_shifts[numbers],
            positions=None if self.positions is None else self.positions[numbers],
        )

    def highpass(self, images: Array) -> Array:
        """High-pass images (..., rows, columns), and give their pixels inside the mask (..., pixels) a mean of zero.

        Measured and simulated patterns get the same filter, so it does not move the optimum.
        """
        return highpassed(images, self.mask, min(self.mask.shape) * _HIGHPASS_FRACTION)

    def scores(self, detector: Detector, orientations: Array) -> Array:
        """Each pattern's correlation (n,) with its simulation."""
        simulated = self.simulate(detector, orientations, by_centre=False)[:, 0]
        return (unit(self.highpass(simulated)) * unit(self.highpass(self.images))).sum(axis=1)

    def simulate(
        self, detector: Detector, orientations: Array, pc_slopes: Array | None = None, by_centre: bool = True
    ) -> Array:
        """Simulate the pattern of each orientation (n, 4), with its derivatives. `pc_slopes` are as in a `Fit`.

        Returns:
            float32 (n, 7, rows, columns): the pattern, its slopes by rotations about the crystal's x, y and z, and its
            slopes by the pattern centre's x, y and z. Without `by_centre` it has only the first four.
        """
        detector = binned_detector(detector, self.mask)
        pc_shifts = self.pc_shifts
        if self.positions is not None and pc_slopes is not None:
            pc_shifts = self.positions @ pc_slopes
        points, moves = _points_and_moves(self.camera, detector)
        matrices = matrices_from_quaternions(orientations).astype(np.float32)
        models = np.empty((len(orientations), 7 if by_centre else 4, self.mask.size), np.float32)
        for number, (model, matrix) in enumerate(zip(models, matrices, strict=True)):
            table = self.table[number] if isinstance(self.table, list) else self.table
            own = points if pc_shifts is None else points + (pc_shifts[number] @ moves).astype(np.float32)[:, None]
            _project(table, own, matrix, moves @ matrix.T, model)
        return models.reshape(*models.shape[:2], *self.mask.shape)


@functools.lru_cache(4)
def _points_and_moves(camera: Camera, detector: Detector) -> tuple[Array, Array]:
    """The pixels' points (3, pixels) in the sample frame, and their shifts (3, 3) for each coordinate of the centre."""
    points = detector.to_sample() @ seen_points(camera, detector).reshape(-1, 3).T
    return points.astype(np.float32), (detector.point_shifts(np.eye(3)) @ detector.to_sample().T).astype(np.float32)


@kernel
def _project(table: Array, points: Array, matrix: Array, moves: Array, model: Array) -> None:
    """Fill `model` (7, pixels) as `Level.simulate` does. `moves` (3, 3) are the points' shifts in the crystal frame."""
    count = points.shape[1]
    directions = np.empty((3, count), np.float32)
    nearness = np.empty(count, np.float32)
    xs, ys, zs = directions[0], directions[1], directions[2]
    for p in range(count):
        nearness[p] = np.float32(1) / np.sqrt(points[0, p] ** 2 + points[1, p] ** 2 + points[2, p] ** 2)
    for axis in range(3):
        for p in range(count):
            directions[axis, p] = points[axis, p] * nearness[p]
    project_with_slopes(table, directions, matrix, model[:4])

    # A move t of the point p rotates its direction d by d × t / |p|, and s · (d × t) = t · (s × d).
    (m00, m01, m02), (m10, m11, m12), (m20, m21, m22) = matrix
    by_x, by_y, by_z = model[1], model[2], model[3]
    for axis in range(len(model) - 4):
        a, b, c = moves[axis]
        slope = model[4 + axis]
        for p in range(count):
            x = m00 * xs[p] + m01 * ys[p] + m02 * zs[p]
            y = m10 * xs[p] + m11 * ys[p] + m12 * zs[p]
            z = m20 * xs[p] + m21 * ys[p] + m22 * zs[p]
            slope[p] = nearness[p] * (by_x[p] * (y * c - z * b) + by_y[p] * (z * a - x * c) + by_z[p] * (x * b - y * a))


def plane_design(positions: Array) -> Array:
    """For each place (n, 2), the matrix (3, 9) from a plane's centre and its two slopes to the centre there."""
    terms = np.column_stack([np.ones(len(positions)), positions])
    return np.einsum("nt,ij->nitj", terms, np.eye(3)).reshape(-1, 3, 9)


@dataclass(frozen=True)
class Fit:
    """A pattern centre and the orientations of n patterns.

    Attributes:
        detector: The geometry, with that centre.
        slopes: The centre's change (2, 3) for a step along each axis of the level's `positions`; 0 if that has none.
        orientations: Quaternions (n, 4).
        scores: Each pattern's correlation (n,) with its simulation.
        pc_error: One standard deviation (3,) of the centre's x, y and z.
        disagreement: By how much (3,) the patterns' own centres scatter about it, beyond what their noise explains.
        curvatures: The matrix (n, 3, 3) of each pattern's own normal equations for a change of the centre.
        gradients: The right sides (n, 3) of those equations.
        coupling: The matrices (n, 3, 3) that take an error of the centre to the rotation that it causes, in radians.
    """

    detector: Detector
    slopes: Array
    orientations: Array
    scores: Array
    pc_error: Array
    disagreement: Array
    curvatures: Array
    gradients: Array
    coupling: Array

    def rotation_deg(self, pc_errors: Array) -> Array:
        """The angle (n,) by which errors of the centre, (3,) or (n, 3), rotate each pattern's orientation."""
        return np.degrees(np.linalg.norm(self.coupling @ pc_errors[..., None], axis=(1, 2)))

    @property
    def quality(self) -> float:
        """What the fit maximises: the sum of the squares of the positive scores."""
        return float(np.square(np.maximum(self.scores, 0), dtype=float).sum())


@dataclass(frozen=True)
class _Step:
    """A Gauss-Newton step of the centre and its slopes (3, 3), and of each pattern's centre and rotation (n, 3)."""

    plane: Array
    centres: Array
    rotations: Array


def fit_jointly(
    level: Level, detector: Detector, orientations: Array, iterations: int, slopes: Array | None = None
) -> Fit:
    """Improve the pattern centre and the orientations together.

    Args:
        level: The patterns and the master pattern.
        detector: The geometry to start from.
        orientations: The quaternions (n, 4) to start from.
        iterations: The most steps to try.
        slopes: The slopes (2, 3) to start from, if the level has `positions`.

    Returns:
        The best fit that was reached, which is never worse than the start.
    """
    queries = unit(level.highpass(level.images))
    best, step = _linearise(level, queries, detector, np.zeros((2, 3)) if slopes is None else slopes, orientations)
    stretch = 1.0
    for _ in range(iterations):
        trial, next_step = _linearise(level, queries, *_take_step(best, step, stretch))
        if trial.quality > best.quality:
            gain = trial.quality / max(best.quality, 1e-12) - 1
            best = trial
            step = next_step
            stretch = min(_MAX_STRETCH, _STRETCH_GROWTH * stretch)
            if gain < _MIN_GAIN:
                break
        else:
            stretch /= _STRETCH_CUT
            if stretch < _MIN_STRETCH:
                break
    return best


def _take_step(fit: Fit, step: _Step, stretch: float) -> tuple[Detector, Array, Array]:
    """The detector, the slopes and the orientations after a step, stretched and then kept within its limits."""
    scale = stretch * min(1.0, _MAX_PC_STEP / max(np.abs(step.centres).max(), 1e-12))
    pc = np.clip(fit.detector.pc + scale * step.plane[0], _LOWEST_PC, _HIGHEST_PC)
    rotations = scale * step.rotations
    excess = np.maximum(1, np.linalg.norm(rotations, axis=1, keepdims=True) / _MAX_ROTATION_STEP_RAD)
    orientations = multiply(quaternions_from_vectors(rotations / excess), fit.orientations)
    return replace(fit.detector, pc=tuple(pc.tolist())), fit.slopes + scale * step.plane[1:], orientations


class _Equations(NamedTuple):
    """What each of n patterns says of the centre, once its own rotation is eliminated. Most are as in a `Fit`.

    Attributes:
        scores: (n,).
        curvatures: (n, 3, 3).
        block_gradients: (n, 3, blocks): the gradients of its blocks of pixels.
        coupling: (n, 3, 3).
        rotations: (n, 3): its Gauss-Newton step if the centre stayed.
    """

    scores: Array
    curvatures: Array
    block_gradients: Array
    coupling: Array
    rotations: Array


def _equations(
    level: Level, queries: Array, detector: Detector, plane_slopes: Array, orientations: Array
) -> _Equations:
    models = level.highpass(level.simulate(detector, orientations, plane_slopes))
    # All that follows is a combination of the pattern, its six slopes and the query, so it needs only their products.
    products = (models @ models.swapaxes(1, 2)).astype(float)
    with_query = (models @ queries[..., None])[..., 0].astype(float)
    lengths = np.sqrt(products[:, 0, 0])
    scores = with_query[:, 0] / lengths

    # Each pattern is weighted by the inverse of its noise. Its scale is free, so it is projected out of its slopes.
    weights = 1 / np.sqrt(np.maximum(1 - scores**2, _MIN_NOISE_VARIANCE))
    along_pattern = products[:, 1:, :1] / products[:, :1, :1]
    slopes = np.concatenate([-along_pattern, np.broadcast_to(np.eye(6), (len(models), 6, 6))], axis=2)
    slopes *= (np.abs(scores) * weights / lengths)[:, None, None]
    residuals = (queries - (scores / lengths).astype(np.float32)[:, None] * models[:, 0]) * weights[:, None].astype("f")

    # Each pattern's own rotation is eliminated, which leaves three equations for the centre.
    normal = slopes @ products @ slopes.swapaxes(1, 2)
    inverse = np.linalg.pinv(normal[:, :3, :3], rcond=_RCOND)
    coupling = inverse @ normal[:, :3, 3:]
    rotations = (inverse @ slopes[:, :3] @ with_query[..., None])[..., 0] * weights[:, None]
    pc_slopes = slopes[:, 3:] - coupling.swapaxes(1, 2) @ slopes[:, :3]
    curvatures = pc_slopes @ products @ pc_slopes.swapaxes(1, 2)
    pixel_gradients = pc_slopes.astype(np.float32) @ models * residuals[:, None]
    order, block_starts = _pixel_blocks(level.mask.tobytes(), level.mask.shape)
    block_gradients = np.add.reduceat(pixel_gradients.take(order, axis=2), block_starts, axis=2).astype(float)
    return _Equations(scores.astype(np.float32), curvatures, block_gradients, coupling, rotations)


def _linearise(
    level: Level, queries: Array, detector: Detector, plane_slopes: Array, orientations: Array
) -> tuple[Fit, _Step]:
    """The fit as it stands, and the Gauss-Newton step from there."""
    parts: dict[int, _Equations] = {}

    def add_part(span: slice) -> None:
        parts[span.start] = _equations(level.only(span), queries[span], detector, plane_slopes, orientations[span])

    for_spans(add_part, len(queries), _PATTERNS_AT_ONCE, _PATTERNS_AT_ONCE // 2)
    scores, curvatures, block_gradients, coupling, rotations = map(
        np.concatenate, zip(*(parts[first] for first in sorted(parts)), strict=True)
    )
    gradients = block_gradients.sum(axis=2)

    design = plane_design(np.zeros((len(queries), 2)) if level.positions is None else level.positions)
    normal_matrix = np.einsum("nia,nij,njb->ab", design, curvatures, design)
    plane_step = np.linalg.pinv(normal_matrix, hermitian=True, rcond=1e-12) @ np.einsum("nia,ni->a", design, gradients)
    pc_steps = design @ plane_step
    rotation_steps = rotations - np.einsum("nij,nj->ni", coupling, pc_steps)
    pc_error, disagreement = _pc_errors(np.linalg.pinv(curvatures.sum(axis=0)) @ block_gradients)
    fit = Fit(detector, plane_slopes, orientations, scores, pc_error, disagreement, curvatures, gradients, coupling)
    return fit, _Step(plane_step.reshape(3, 3), pc_steps, rotation_steps)


@functools.lru_cache(8)
def _pixel_blocks(mask_bytes: bytes, shape: Shape) -> tuple[Array, Array]:
    """An order of the pixels inside a mask that goes block by block, and where in it each block starts."""
    rows, cols = np.nonzero(np.frombuffer(mask_bytes, bool).reshape(shape))
    size = max(2, round(np.sqrt(len(rows)) / _BLOCKS_PER_SIDE))
    blocks = rows // size * shape[1] + cols // size
    order = np.argsort(blocks, kind="stable")
    return order, np.flatnonzero(np.diff(blocks[order], prepend=-1))


def _pc_errors(influences: Array) -> tuple[Array, Array]:
    """A fit's `pc_error` and `disagreement`, from how far each block of pixels moves the centre (n, 3, blocks).

    Taken in blocks, the noise may be uneven, and correlated between nearby pixels.
    """
    variance = of_noise = np.square(influences).sum(axis=(0, 2))
    count = len(influences)
    if count >= _MIN_PATTERNS_FOR_SCATTER:  # Patterns may disagree by more than their noise explains.
        scatter = np.square(influences.sum(axis=2)).sum(axis=0) * count / (count - 1)
        variance = np.maximum(variance, scatter)
    return np.sqrt(variance), np.sqrt(count * (variance - of_noise))
