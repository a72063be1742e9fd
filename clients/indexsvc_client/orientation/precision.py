"""Refinement on the camera's own pixels, or on any binning of them, with a fit of how blurred each pattern is."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import zoom

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import InputError
from indexsvc.forward import Detector, MasterPattern
from indexsvc_client.camera import Camera
from indexsvc_client.orientation.candidates import Candidates
from indexsvc_client.orientation.contest import settle_close_contests
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.orientation.subtraction import subtract
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.binning import check_binnable
from indexsvc_client.preprocess.highpass import MIN_HIGHPASS_PX
from indexsvc_client.preprocess.masks import bin_mask
from indexsvc_client.preprocess.preparation import Preparer

#: The limits of the shape that is refined.
MAX_REFINED_PIXELS = 2_000_000
MIN_REFINED_SIDE = 16

#: The σ of the blurs that are tried. A pattern's own is interpolated between them.
_BLURS_DEG = np.array([0, 0.1, 0.15, 0.21, 0.3, 0.42, 0.6, 0.85, 1.2, 1.7])
#: The fit of the blur, the first step and the curvature take at most this many pixels, spread evenly over the screen.
_ROUGH_PIXELS = 15_000
#: A competing solution is refined in full unless the matched pixels put these log-odds against it.
_DECISIVE_LOG_ODDS = 25.0


def refined_shape(choice: Shape | str, pattern_shape: Shape, subject: str) -> Shape:
    """The shape that `refine_shape` means for these patterns. An `InputError` says why it cannot be used."""
    shape = pattern_shape if isinstance(choice, str) else choice
    check_binnable(pattern_shape, shape, f"{subject}, for `refine_shape`")
    if min(shape) < MIN_REFINED_SIDE or shape[0] * shape[1] > MAX_REFINED_PIXELS:
        raise InputError(
            f"`refine_shape` must have sides of at least {MIN_REFINED_SIDE} and at most {MAX_REFINED_PIXELS:,} pixels, "
            f"not {shape_text(shape)}."
        )
    return shape


class Precise(NamedTuple):
    """The candidates of n patterns after `PreciseRefiner`, and the σ (n,) of each one's blur, in degrees."""

    candidates: Candidates
    blur_deg: Array


class PreciseRefiner:
    """Refines again, on other pixels than the matched ones. Several threads may call it at once.

    Args:
        masters: The master pattern of each phase.
        detector: The geometry, in any shape.
        shape: The rows and columns to refine on.
        matched: How the patterns were prepared for the search. Its mask and its filter are scaled to `shape`.
        static: The static background, as that was given it.
        camera: The camera. Its blur is fitted anew, to each pattern.
    """

    def __init__(
        self,
        masters: Sequence[MasterPattern],
        detector: Detector,
        shape: Shape,
        matched: Preparer,
        static: ArrayLike | None,
        camera: Camera,
    ) -> None:
        factor = shape[0] / matched.mask.shape[0]
        mask = _enlarged(matched.mask, shape) > 0.999 if factor > 1 else bin_mask(matched.mask, shape)
        if matched.static is not None and len(np.asarray(static)) < shape[0]:
            static = _enlarged(matched.static, shape) * mask
        highpass_px = matched.highpass_px and min(max(factor * matched.highpass_px, MIN_HIGHPASS_PX), max(shape))
        self._prepare = Preparer(MatchedPixels(mask), static, highpass_px).for_camera(camera)
        self._refiner = Refiner(masters, replace(detector, shape=shape), mask, replace(camera, blur_deg=0.0))
        step = math.ceil(mask.sum() / _ROUGH_PIXELS)
        rows, cols = np.indices(shape)
        self._rough = self._refiner.on_pixels(mask & ((cols + rows * round(step**0.5)) % step == 0))
        self._first_blur = int(np.abs(_BLURS_DEG - self._refiner.pixel_blur_deg).argmin())

    def __call__(self, patterns: Array, candidates: Candidates, pc_shifts: Array | None) -> Precise:
        """Refine the best solution of camera frames (n, height, width), and those that compete with it."""
        refiner = self._refiner
        contrast = self._prepare.contrast(patterns)
        candidates = self._still_competing(candidates)
        best = candidates.best()
        phase, orientation = candidates.phase[best], candidates.orientation[best]
        simulated = refiner.simulate(phase, orientation, pc_shifts, _BLURS_DEG[self._first_blur])
        subtraction = subtract(self._prepare, contrast, [simulated])
        queries = subtraction.with_only(0)
        nearest_deg, blur_deg = self._fit_blur(queries, phase, orientation, pc_shifts)
        winner = Candidates.at(phase[:, None], orientation[:, None])
        curvatures = self._rough.again(queries, winner, pc_shifts, nearest_deg)

        # These queries favour the solution that they were made with, so the contest is held on plain ones.
        candidates.orientation[best] = winner.orientation[:, 0]
        refiner.again(subtraction.plain, candidates, pc_shifts, nearest_deg, curvatures)
        settle_close_contests(candidates, refiner, self._prepare, contrast.__getitem__, pc_shifts, nearest_deg)
        best = candidates.best()
        winner = Candidates.at(candidates.phase[best][:, None], candidates.orientation[best][:, None])
        changed = np.flatnonzero(best[1] > 0)
        if len(changed):
            shifts = None if pc_shifts is None else pc_shifts[changed]
            solution = winner.phase[changed, 0], winner.orientation[changed, 0]
            simulated = refiner.simulate(*solution, shifts, nearest_deg[changed])
            queries[changed] = subtract(self._prepare, contrast[changed], [simulated]).with_only(0)
        refiner.again(queries, winner, pc_shifts, nearest_deg, curvatures)
        candidates.orientation[best] = winner.orientation[:, 0]
        candidates.covariance[best] = winner.covariance[:, 0]
        return Precise(candidates, np.where(np.isfinite(winner.score[:, 0]), blur_deg, np.nan))

    def _still_competing(self, candidates: Candidates) -> Candidates:
        """The best candidate of each pattern, and after it its runner-up and any other that may still win."""
        best = candidates.best()
        competing = candidates.competing_scores(self._refiner.phases)
        may_win = candidates.log_odds(competing) < _DECISIVE_LOG_ODDS
        is_kept = (may_win | (competing == competing.max(axis=1, keepdims=True))) & np.isfinite(competing)
        first = np.where(np.isfinite(candidates.score[best]), candidates.phase[best], -1)
        others = Candidates.at(np.where(is_kept, candidates.phase, -1), candidates.orientation, may_win)
        return Candidates.at(first[:, None], candidates.orientation[best][:, None]).joined(others)

    def _fit_blur(
        self, queries: Array, phase: Array, orientation: Array, pc_shifts: Array | None
    ) -> tuple[Array, Array]:
        """Climb to the blur that fits each pattern best: the nearest of those tried (n,), and one between them (n,)."""
        count = len(queries)
        last = len(_BLURS_DEG) - 1
        scores = np.full((count, last + 1), -np.inf)
        at = np.full(count, self._first_blur)
        while True:
            is_wanted = (np.abs(np.arange(last + 1) - at[:, None]) <= 1) & np.isneginf(scores) & (phase[:, None] >= 0)
            if not is_wanted.any():
                break
            for step in np.flatnonzero(is_wanted.any(axis=0)):
                rows = is_wanted[:, step]
                found = self._rough.correlations(
                    queries, np.where(rows, phase, -1), orientation, pc_shifts, _BLURS_DEG[step]
                )
                scores[rows, step] = np.nan_to_num(found[rows])
            at = scores.argmax(axis=1)

        # The top of the parabola through the best and those beside it.
        inner = np.clip(at, 1, last - 1)
        before, middle, after = (scores[np.arange(count), inner + step] for step in (-1, 0, 1))
        with np.errstate(invalid="ignore", divide="ignore"):
            offset = np.nan_to_num((after - before) / (2 * (2 * middle - before - after)))
        return _BLURS_DEG[at], np.interp(np.where(at == inner, at + offset, at), np.arange(last + 1), _BLURS_DEG)


def _enlarged(image: Array, shape: Shape) -> Array:
    """An image interpolated onto more pixels."""
    factors = shape[0] / image.shape[0], shape[1] / image.shape[1]
    return zoom(image.astype(np.float32), factors, order=1, mode="nearest", grid_mode=True)
