"""The global part of calibration: indexing small, blurred patterns at many trial pattern centres."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from indexsvc.arrays import Array, spans, unit
from indexsvc.crystal import sample_fundamental_zone
from indexsvc.crystal.rotations import conjugate, matrices_from_quaternions, multiply, quaternions_from_matrices
from indexsvc.forward import Detector, MasterPattern, Projector
from indexsvc.progress import Progress, silent
from indexsvc_client.geometry.joint_fit import Level, binned_detector

#: The σ of the blur of the master pattern. It widens each peak, so that a coarse grid of orientations finds it.
BLUR_DEG = 1.3
#: The size of that cubochoric grid.
_GRID = 34
#: The radius of the dictionary's cap, and the distance between its directions.
_CAP_RADIUS_DEG = 52
_CAP_SPACING_DEG = 2.0
#: A direction is on the screen if the mask, interpolated there, is above this.
_WHOLLY_COVERED = 0.99
#: About this many scores are held at once,
_SCORES_AT_ONCE = 1 << 23
#: for at most this many entries.
_ENTRIES_AT_ONCE = 2048

#: The centres that are tried with no guess, in Bruker's convention. z runs from 0.36 to 1.24 in steps of 10%.
#: The largest y is for patterns that are upside down, so that they are fitted and then known by it.
_USUAL_X = (0.38, 0.5, 0.62)
_USUAL_Y = (0.1, 0.24, 0.38, 0.52, 0.66, 0.8)
_USUAL_Z = (0.36 * 1.1 ** np.arange(14)).tolist()
#: Around a guess, x and y are also tried this far to either side.
_GUESS_XY_STEP = 0.06
#: Around a guess, z is tried at two steps of this factor to either side.
_GUESS_Z_FACTOR = 1.08


def trial_centres(guess: tuple[float, float, float] | None) -> list[tuple[float, float, float]]:
    """Pattern centres around a guess, or with None all over the range that cameras have, in Bruker's convention.

    A rotation makes up for most of an error in x or y, so those are tried in wide steps. It makes up for none of an
    error in z.
    """
    if guess is None:
        return list(itertools.product(_USUAL_X, _USUAL_Y, _USUAL_Z))
    x, y, z = guess
    corners = itertools.product((-_GUESS_XY_STEP, _GUESS_XY_STEP), repeat=2)
    offsets = [(0, 0), *corners]
    return [(x + dx, y + dy, z * _GUESS_Z_FACTOR**step) for dx, dy in offsets for step in range(-2, 3)]


def likeliest_centres() -> list[tuple[float, float, float]]:
    """The sixth of the usual centres among which most cameras have theirs."""
    return list(itertools.product(_USUAL_X[1:2], _USUAL_Y[:4], _USUAL_Z[1:11]))


class CoarseMatches(NamedTuple):
    """The best orientation (n, 4) of each pattern, and its significance (n,): its score over the spread of all."""

    orientations: Array
    significance: Array


class CoarseSearch:
    """Indexes a few small patterns against one coarse dictionary, for any number of trial detectors.

    The dictionary holds a cap of directions about +z. For each detector the patterns are resampled onto that cap, about
    the mean direction of their pixels. So a trial costs a matrix product, and no new dictionary.

    Args:
        blurred_master: The master pattern, blurred by `BLUR_DEG`.
        level: The patterns.
    """

    def __init__(self, blurred_master: MasterPattern, level: Level) -> None:
        self._cap = _cap_directions()
        self._project = Projector(blurred_master, self._cap)
        self._orientations = sample_fundamental_zone(blurred_master.phase.symmetry, _GRID)
        self._mask = level.mask
        self._images = np.zeros(level.images.shape, np.float32)
        self._images[:, level.mask] = level.highpass(level.images)

    def __call__(
        self, detectors: list[Detector], progress: Progress = silent
    ) -> list[tuple[CoarseMatches, CoarseMatches]]:
        """For each detector, the best matches of the patterns, and those of their negatives."""
        queries, covered, to_sample = (np.array(part) for part in zip(*map(self._resample, detectors), strict=True))
        shape = queries.shape[:2]
        best = np.full((2, *shape), -np.inf, np.float32)  # of the patterns, and of their negatives
        best_entry = np.zeros((2, *shape), int)
        squares = np.zeros(shape)
        area = np.maximum(covered.sum(axis=1, keepdims=True), 1)
        for span in spans(len(self._orientations), min(_ENTRIES_AT_ONCE, _SCORES_AT_ONCE // math.prod(shape))):
            entries = self._project(self._orientations[span])
            entries -= entries.mean(axis=1, keepdims=True)
            # The queries have a mean of zero, so an entry's mean on the screen matters only to its length there.
            variation = covered @ np.square(entries).T - (covered @ entries.T) ** 2 / area
            scores = (queries.reshape(-1, len(self._cap)) @ entries.T).reshape(*shape, -1)
            scores /= np.sqrt(np.maximum(variation, 1e-12))[:, None]
            squares += np.einsum("tne,tne->tn", scores, scores)
            found = np.stack([scores.max(axis=2), -scores.min(axis=2)])
            found_entry = span.start + np.stack([scores.argmax(axis=2), scores.argmin(axis=2)])
            best_entry = np.where(found > best, found_entry, best_entry)
            best = np.maximum(found, best)
            progress("Trying pattern centres", span.stop, len(self._orientations))

        significance = best / np.sqrt(np.maximum(squares, 1e-12) / len(self._orientations))
        orientations = multiply(self._orientations[best_entry], conjugate(to_sample)[:, None])
        upright, negative = (map(CoarseMatches, *side) for side in zip(orientations, significance, strict=True))
        return list(zip(upright, negative, strict=True))

    def _resample(self, detector: Detector) -> tuple[Array, Array, Array]:
        """The patterns (n, cap), 1 where the screen covers the cap (cap,), and its rotation to the sample (4,)."""
        detector = binned_detector(detector, self._mask)
        axis = unit(unit(detector.screen_points())[self._mask].mean(axis=0))
        to_screen = matrices_from_quaternions(unit(np.array([1 + axis[2], -axis[1], axis[0], 0])))  # +z to that axis
        right, up, away = to_screen @ self._cap.T
        rows, cols = detector.shape
        x, y, z = detector.pc
        scale = z * rows / np.maximum(away, 1e-6)
        places = [y * rows - 0.5 - up * scale, x * cols - 0.5 + right * scale]
        covered = map_coordinates(self._mask.astype(np.float32), places, order=1) > _WHOLLY_COVERED
        values = np.array([map_coordinates(image, places, order=1) for image in self._images]) * covered
        values -= covered * values.sum(axis=1, keepdims=True) / max(covered.sum(), 1)
        to_sample = quaternions_from_matrices(detector.to_sample() @ to_screen)
        return unit(values).astype(np.float32), covered.astype(np.float32), to_sample


def _cap_directions() -> Array:
    """Unit vectors (n, 3) that are spread evenly over the cap, on a Fibonacci spiral."""
    depth = 1 - math.cos(math.radians(_CAP_RADIUS_DEG))
    count = round(2 * math.pi * depth / math.radians(_CAP_SPACING_DEG) ** 2)
    z = 1 - depth * (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * math.pi * (3 - math.sqrt(5))
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z])
