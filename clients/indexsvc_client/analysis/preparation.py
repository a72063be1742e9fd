"""From camera frames to queries: binning, the mask, and the static and dynamic background.

A pattern is divided by the static background times a polynomial that is fitted to that pattern, and then high-passed.
Dividing by its own blur would not do: at the edge of the screen a blur is biased wherever the background slopes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, shape_text
from indexsvc.compiled import for_spans, kernel
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc_client.analysis.background import BackgroundModel, Screen
from indexsvc_client.analysis.binning import bin_patterns, check_binnable
from indexsvc_client.analysis.highpass import HighPass

_SIGMA_SHARE = 1 / 25  # of the shorter side
_BLANK, _SATURATED = 0.9, 0.5  # the shares of pixels at the lowest and at the highest value that spoil a pattern


@dataclass(frozen=True)
class Prepared:
    """A prepared batch.

    Attributes:
        queries: int16 (n, rows, columns), for the compensated search. Unusable patterns are all zero.
        moments: float32 (n, terms), of the patterns with their background still in; see `BackgroundModel`. NaN for
            unusable patterns: blank, saturated or not finite.
    """

    queries: Array
    moments: Array


class Preparer:
    """Prepares patterns for one dictionary. Each is treated on its own, so batching never changes a result.

    Args:
        static: The static background, at the camera's or the dictionary's size.
        highpass_px: The σ of the blur, in the dictionary's pixels. The default is 1/25 of the shorter side; 0
            turns off all dynamic correction.
    """

    def __init__(
        self, screen: Screen | Description, static: ArrayLike | None = None, highpass_px: float | None = None
    ) -> None:
        screen = Screen(screen.mask, screen.mean_pattern)
        mask, self._shape = screen.mask, screen.shape
        self.highpass_px = max(min(self._shape) * _SIGMA_SHARE, 0.5) if highpass_px is None else float(highpass_px)
        if not (self.highpass_px == 0 or 0.5 <= self.highpass_px <= max(self._shape)):
            raise InputError(f"The high-pass σ must be 0, or 0.5 to {max(self._shape)} pixels, not {highpass_px}.")
        self.static = None if static is None else binned_background(static, screen)
        self.background = BackgroundModel(screen, self.static)
        self.mask = np.ascontiguousarray(mask).copy()
        self._highpass = HighPass(mask, self.highpass_px)

    def __call__(self, patterns: Array) -> Prepared:
        """Prepare patterns (n, rows, columns) of the dictionary's shape or a larger one."""
        if patterns.ndim != 3 or patterns.dtype.kind not in "uif":
            raise InputError(
                f"Patterns are numbers of shape n×rows×columns, not {shape_text(patterns.shape)} {patterns.dtype}."
            )
        queries = np.zeros((len(patterns), *self._shape), np.int16)
        moments = np.empty((len(patterns), self.background.terms), np.float32)

        def prepare(span: slice) -> None:
            images = bin_patterns(patterns[span], self._shape)
            usable = np.empty(len(images), bool)
            _screen(images.reshape(len(images), -1), self.mask.reshape(-1), usable)
            moments[span] = np.where(
                usable[:, None], self.background.divide_out(images, bool(self.highpass_px)), np.nan
            )
            self._highpass(images, usable, queries[span])

        for_spans(prepare, len(patterns), 64)
        return Prepared(queries, moments)


def prepare_patterns(
    patterns: ArrayLike, description: Description, static: ArrayLike | None = None, highpass_px: float | None = None
) -> Array:
    """Camera frames (n, rows, columns) as queries for `Searcher.search`; see `Preparer`."""
    return Preparer(description, static, highpass_px)(np.asarray(patterns)).queries


def binned_background(static: ArrayLike, screen: Screen) -> Array:
    """A static background in the dictionary's shape, with a mean of 1 inside the mask and 0 outside."""
    image = np.asarray(static)
    if image.ndim != 2 or image.dtype.kind not in "uif":
        raise InputError(f"A static background is one grey image, not an array of shape {shape_text(image.shape)}.")
    check_binnable((image.shape[0], image.shape[1]), screen.shape, "The static background")
    binned = np.where(screen.mask, bin_patterns(image[None], screen.shape)[0], 0)
    if not (np.isfinite(binned).all() and binned.min() >= 0 and np.count_nonzero(binned) > screen.mask.sum() / 4):
        raise InputError("The static background must be finite, not negative, and mostly above zero.")
    return (binned / binned[screen.mask].mean(dtype=np.float64)).astype(np.float32)


@kernel
def _screen(images: Array, mask: Array, usable: Array) -> None:
    """Find the usable images (n, pixels). Scale those to a mean of 1, and zero what the mask leaves out."""
    count, first = np.count_nonzero(mask), np.argmax(mask)
    keys = np.empty(images.shape[1], np.int32)
    bits = images.view(np.int32)
    for n in range(len(images)):
        image, pattern_bits = images[n], bits[n]
        total = square = 0.0
        for i in range(len(image)):
            image[i] = image[i] if mask[i] else np.float32(0)
            total += image[i]
            square += np.float64(image[i]) * image[i]
        # Integers that sort like the floats: their extremes vectorise, where those of floats would not.
        low = high = np.int32(pattern_bits[first] ^ ((pattern_bits[first] >> 31) & 0x7FFFFFFF))
        inside = low
        for i in range(len(image)):
            keys[i] = np.int32(pattern_bits[i] ^ ((pattern_bits[i] >> 31) & 0x7FFFFFFF)) if mask[i] else inside
            low, high = min(low, keys[i]), max(high, keys[i])
        at_low = at_high = 0
        for i in range(len(image)):
            at_low += mask[i] & (keys[i] == low)
            at_high += mask[i] & (keys[i] == high)
        usable[n] = np.isfinite(square) and at_low < _BLANK * count and at_high < _SATURATED * count
        if not usable[n]:
            image[:] = 0
            continue
        mean = total / count
        deviation = np.sqrt(max(square / count - mean * mean, 0.0))
        # A pattern that was corrected to lie around zero gets a level to be divided by.
        lift = 5 * deviation - mean if low < 0 and mean < 2 * deviation else 0.0
        scale = 1 / (mean + lift)
        for i in range(len(image)):
            image[i] = (image[i] + lift) * scale if mask[i] else 0.0
