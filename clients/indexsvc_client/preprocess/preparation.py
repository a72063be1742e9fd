"""From camera frames to queries: binning, the mask, and the static and dynamic background.

A pattern is divided by the static background times a polynomial that is fitted to that pattern, and then high-passed.
Dividing by its own blur would not do: at the edge of the screen a blur is biased wherever the background slopes.
"""

import copy
import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape, ceil_div, shape_text
from indexsvc.compiled import for_spans, inner_kernel
from indexsvc.compiled.vectors import (
    LANES,
    aligned_empty,
    aligned_zeros,
    larger,
    largest,
    load,
    smaller,
    store,
    total,
    where,
    zeros,
)
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc_client.camera import Camera, ScreenMaps, screen_maps
from indexsvc_client.preprocess.background import ZERO_MEAN_DEVIATIONS, BackgroundModel, MatchedPixels
from indexsvc_client.preprocess.binning import bin_patterns, check_binnable
from indexsvc_client.preprocess.highpass import MIN_HIGHPASS_PX, STEPS_PER_DEVIATION, HighPass
from indexsvc_client.preprocess.quality import adjacent_correlation

#: The default σ of the high-pass filter, as a fraction of the pattern's shorter side.
_SIGMA_FRACTION = 1 / 25
#: A pattern is blank if this fraction of its pixels have its lowest value.
_BLANK_FRACTION = 0.9
#: A pattern is saturated if this fraction of its pixels have its highest value.
_SATURATED_FRACTION = 0.5
#: A pattern that lies around zero is lifted to a mean of this many standard deviations, so that it can be divided.
_LIFT_DEVIATIONS = 5
#: The fewest pixels that a detector mask may leave.
_FEWEST_PIXELS = 32
#: This much white noise shows what the filter does to it.
_NOISE_PIXELS = 200_000
#: Sums in float32 run over this many pixels.
_RUN = 1024


@dataclass(frozen=True)
class Prepared:
    """A prepared batch.

    Attributes:
        queries: int16 (n, rows, columns), for the compensated search. Unusable patterns are all zero.
        moments: float32 (n, terms), which describe each pattern's background; see `BackgroundModel`. NaN for
            unusable patterns, which are those that are blank, saturated or not finite.
        raw_mean_similarity: float32 (n,): equation 3 of Chen et al. (2015), for each pattern as it was measured but for
            the binning and the mask. NaN for unusable patterns.
        quality: float32 (n,): from `Preparer.quality`. NaN for unusable patterns.
    """

    queries: Array
    moments: Array
    raw_mean_similarity: Array
    quality: Array


class Preparer:
    """Prepares patterns for one dictionary. Each is treated on its own, so batching never changes a result.

    Args:
        pixels: The dictionary's description, or just its mask and mean pattern.
        static: The static background (rows, columns), at the camera's or the dictionary's size.
        highpass_px: The σ of the blur that is subtracted, in the dictionary's pixels. The default is 1/25 of the
            shorter side, and at least 0.5. With 0 there is no dynamic correction at all.

    Attributes:
        mask: bool (rows, columns), True for the pixels that are used.
        static: The static background from `binned_background`, or None.
        highpass_px: The σ in use.
        background: The family of backgrounds that is fitted to each pattern.

    Raises:
        InputError: `highpass_px` is out of range, or `static` cannot be used.
    """

    def __init__(
        self, pixels: MatchedPixels | Description, static: ArrayLike | None = None, highpass_px: float | None = None
    ) -> None:
        pixels = MatchedPixels(pixels.mask, pixels.mean_pattern)
        self._shape = pixels.shape
        self.highpass_px = _checked_sigma(highpass_px, self._shape)
        self.static = None if static is None else binned_background(static, pixels)
        self.background = BackgroundModel(pixels, self.static)
        self.mask = np.ascontiguousarray(pixels.mask).copy()
        self._used, self._mean_pattern = aligned_zeros(2, LANES * ceil_div(self.mask.size, LANES))
        self._used[: self.mask.size] = self.mask.ravel()
        self._mean_pattern[: self.mask.size] = (pixels.mask * pixels.mean_pattern).ravel()
        self._highpass = HighPass(pixels.mask, self.highpass_px)
        self._screen = ScreenMaps.flat(self._shape)

    def for_camera(self, camera: Camera) -> Self:
        """The preparer that also subtracts a camera's fixed pattern, and weights each pixel by its noise."""
        changed = copy.copy(self)
        changed._screen = screen_maps(camera, self._shape)
        changed._screen = changed._screen._replace(weights=changed._screen.weights * self.mask)
        return changed

    def __call__(self, patterns: Array) -> Prepared:
        """Prepare patterns (n, rows, columns) of the dictionary's shape or a larger one.

        Raises:
            InputError: They are not numbers of such a shape.
        """
        if patterns.ndim != 3 or patterns.dtype.kind not in "uif":
            raise InputError(
                f"Patterns are numbers of shape n×rows×columns, not {shape_text(patterns.shape)} {patterns.dtype}."
            )
        queries = np.zeros((len(patterns), *self._shape), np.int16)
        moments = np.empty((len(patterns), self.background.terms), np.float32)
        similarity, quality = np.empty((2, len(patterns)), np.float32)

        def prepare(span: slice) -> None:
            images, usable, fitted, similarity[span] = self._without_background(patterns[span])
            moments[span] = np.where(usable[:, None], fitted, np.nan)
            self._highpass(images, usable, queries[span])
            quality[span] = self.quality(queries[span])

        for_spans(prepare, len(patterns), 128)
        return Prepared(queries, moments, similarity, quality)

    def _without_background(self, patterns: Array) -> tuple[Array, Array, Array, Array]:
        """The binned images less their backgrounds, which of them are usable, their moments and their similarity."""
        images = bin_patterns(patterns, self._shape)
        usable = np.empty(len(images), bool)
        similarity = np.empty(len(images), np.float32)
        room = aligned_empty(len(self._used))
        _normalise(images.reshape(-1, self.mask.size), self._used, self._mean_pattern, room, usable, similarity)
        moments = self.background.divide_out(images, bool(self.highpass_px), self._screen)
        return images, usable, moments, similarity

    def quality(self, queries: Array) -> Array:
        """The correlation (n,) between adjacent pixels of int16 queries, less what the filter gives white noise."""
        return (adjacent_correlation(queries) - self._noise_correlation) / (1 - self._noise_correlation)

    @functools.cached_property
    def _noise_correlation(self) -> np.float32:
        count = ceil_div(_NOISE_PIXELS, self.mask.size)
        noise = np.random.default_rng(0).standard_normal((count, *self._shape), np.float32) * self.mask
        filtered = np.zeros(noise.shape, np.int16)
        self._highpass(noise, np.ones(count, bool), filtered)
        return np.float32(adjacent_correlation(filtered).mean())

    def contrast(self, patterns: Array) -> Array:
        """Patterns (n, rows, columns) as they are before the high-pass filter: float32, and 0 on the background."""
        return self._without_background(patterns)[0]

    def in_steps(self, images: Array) -> tuple[Array, Array]:
        """Float32 images such as those of `contrast` as int16 queries, and the size (n, 1, 1) of each one's step."""
        steps = np.zeros(images.shape, np.int16)
        deviations = self._highpass(images, np.ones(len(images), bool), steps)
        return steps, (deviations / np.float32(STEPS_PER_DEVIATION))[:, None, None]

    def filtered(self, images: Array) -> Array:
        """Float32 images such as those of `contrast`, high-passed, and still in their own unit."""
        return np.multiply(*self.in_steps(images))


def prepare_patterns(
    patterns: ArrayLike,
    description: Description,
    static: ArrayLike | None = None,
    highpass_px: float | None = None,
    *,
    mask: ArrayLike | None = None,
) -> Array:
    """Prepare camera frames as queries for `Searcher.search`.

    Each pattern is binned to the dictionary's shape and masked. It is divided by the static background times a smooth
    polynomial that is fitted to that pattern, and then high-passed. Regions of far more variance than the rest, such as
    dead pixels, get less weight. Each pattern is treated on its own, so batching never changes a result.

    Args:
        patterns: Integers or floats (n, rows, columns), of the dictionary's shape or a larger one with the same aspect
            ratio. They may be raw or already corrected.
        description: The dictionary's description, such as `searcher.description`.
        static: The static background (rows, columns), at the camera's or the dictionary's size. Give it only if the
            patterns still carry it.
        highpass_px: The σ of the blur that is subtracted, in the dictionary's pixels, from 0.5 to its longer side. The
            default is 1/25 of the shorter side, and at least 0.5. With 0 there is no polynomial and no high-pass.
        mask: bool, in the dictionary's shape: the pixels that the screen covers, as `detector_mask` finds them. Give it
            for a round screen, unless the dictionary's own mask leaves the corners out.

    Returns:
        int16 (n, rows, columns) in the dictionary's shape, with about 1,000 steps to a standard deviation. It is zero
        outside either mask, and all zero for a pattern that is blank, saturated or not finite.

    Raises:
        InputError: The patterns or the static background have the wrong shape or type, the background is negative, not
            finite or mostly zero, `highpass_px` is out of range, or `mask` has another shape or is nearly empty.

    Example:
        >>> from indexsvc_client import embed, open_scan, prepare_patterns
        >>> with open_scan("scan.h5") as scan, embed("nickel") as searcher:
        ...     queries = prepare_patterns(scan.read(0, 9), searcher.description, scan.metadata.static_background)
        ...     hits = searcher.search(queries, k=10)
        >>> queries.shape, hits.ids.shape
        ((9, 60, 60), (9, 10))
    """
    prepare = Preparer(matched_pixels(description, mask), static, highpass_px)
    return prepare(np.asarray(patterns)).queries


def matched_pixels(description: Description, detector_mask: ArrayLike | None) -> MatchedPixels:
    """The pixels that are in both a dictionary's mask and the detector's, if that is given."""
    if detector_mask is None:
        return MatchedPixels(description.mask, description.mean_pattern)
    if np.shape(detector_mask) == description.shape:
        mask = np.logical_and(detector_mask, description.mask)
        if mask.sum() >= _FEWEST_PIXELS:
            return MatchedPixels(mask, description.mean_pattern)
    raise InputError(f"The detector mask must be {shape_text(description.shape)}, and leave some pixels to match.")


def binned_background(static: ArrayLike, pixels: MatchedPixels) -> Array:
    """A static background as float32 in the dictionary's shape, with a mean of 1 inside the mask and 0 outside.

    Raises:
        InputError: It is not one image that can be binned to that shape, or it cannot be divided by.
    """
    image = np.asarray(static)
    if image.ndim != 2 or image.dtype.kind not in "uif":
        raise InputError(f"A static background is one grey image, not an array of shape {shape_text(image.shape)}.")
    check_binnable((image.shape[0], image.shape[1]), pixels.shape, "The static background")
    binned = np.where(pixels.mask, bin_patterns(image[None], pixels.shape)[0], 0)
    if not (np.isfinite(binned).all() and binned.min() >= 0 and np.count_nonzero(binned) > pixels.mask.sum() / 4):
        raise InputError("The static background must be finite, not negative, and mostly above zero.")
    return (binned / binned[pixels.mask].mean(dtype=np.float64)).astype(np.float32)


def _checked_sigma(highpass_px: float | None, shape: Shape) -> float:
    """The caller's σ for the high-pass filter, checked; the default if it is None."""
    if highpass_px is None:
        return max(min(shape) * _SIGMA_FRACTION, MIN_HIGHPASS_PX)
    sigma = float(highpass_px)
    if not (sigma == 0 or MIN_HIGHPASS_PX <= sigma <= max(shape)):
        raise InputError(f"The high-pass σ must be 0, or {MIN_HIGHPASS_PX} to {max(shape)} pixels, not {highpass_px}.")
    return sigma


@inner_kernel
def _normalise(images: Array, used: Array, mean_pattern: Array, room: Array, usable: Array, similarity: Array) -> None:
    """Find which images (n, pixels) are `usable`. Scale those to a mean of 1 inside the mask, and zero all else.

    Their `similarity` to the dictionary's mean pattern is taken first. `used`, `mean_pattern` and `room` are padded to
    whole vectors.
    """
    count = 0.0
    for at in range(0, len(used), LANES):
        count += total(load(used, at))
    some_pixel = 0
    while not used[some_pixel]:
        some_pixel += 1
    whole = images.shape[1] // LANES * LANES
    for n in range(len(images)):
        image = images[n]
        for at in range(whole, len(image)):
            room[at] = image[at]
        # The pixels outside the mask take the value of one inside, so that they are never a new extreme.
        inside = image[some_pixel]
        low = high = zeros() + inside
        for at in range(0, len(used), LANES):
            value = where(load(used, at) > 0, load(image, at) if at < whole else load(room, at), inside)
            store(room, at, value)
            low, high = smaller(value, low), larger(value, high)
        least, most = -largest(0 - low), largest(high)

        # A power of two brings any values near 1 with no rounding. Short runs of sums keep a large pattern's digits.
        factor = math.ldexp(1.0, -max(math.frexp(max(most, -least))[1], -126))
        added = square = along = inner_low = inner_high = 0.0
        for first in range(0, len(used), _RUN):
            sums = squares = products = above = below = zeros()
            for at in range(first, min(first + _RUN, len(used)), LANES):
                above += where(load(room, at) > least, load(used, at), 0)
                below += where(load(room, at) < most, load(used, at), 0)
                value = load(room, at) * (load(used, at) * factor)
                sums, squares, products = (
                    sums + value,
                    squares + value * value,
                    products + value * load(mean_pattern, at),
                )
            added, square, along = added + total(sums), square + total(squares), along + total(products)
            inner_low, inner_high = inner_low + total(above), inner_high + total(below)
        is_varied = count - inner_low < _BLANK_FRACTION * count and count - inner_high < _SATURATED_FRACTION * count
        usable[n] = np.isfinite(square) and is_varied
        if not usable[n]:
            for at in range(len(image)):
                image[at] = 0
            similarity[n] = np.nan
            continue
        similarity[n] = along / math.sqrt(square)

        mean = added / count
        deviation = math.sqrt(max(square / count - mean * mean, 0.0))
        around_zero = least < 0 and mean < ZERO_MEAN_DEVIATIONS * deviation
        lift = np.float32(_LIFT_DEVIATIONS * deviation - mean if around_zero else 0.0)
        scale = np.float32(1 / (mean + lift))
        for at in range(len(image)):
            image[at] = (room[at] * np.float32(factor) + lift) * (scale * used[at])
