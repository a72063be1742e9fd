"""A sample of a scan's patterns, which decides where the screen is and whether they still carry a static background.

One pattern cannot decide: the beam may start in a hole, in a shadow or off the sample.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from indexsvc.arrays import Array, Shape, spread_sample
from indexsvc.errors import FormatError
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.background import carries_background
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.preprocess.masks import find_detector_mask
from indexsvc_client.preprocess.round_screen import find_round_screen

#: The sample takes this many patterns from the very start of a scan,
_FIRST = 16
#: this many from its first `EARLY_POINTS`, where a live run finds them,
_EARLY = 16
#: and this many from all over it.
_SPREAD = 32
#: A live run waits for no more points than this before it decides.
EARLY_POINTS = 512
#: A pattern with no more than this many distinct values is blank.
_BLANK_LEVELS = 8
#: What holds for this fraction of the sample holds for the detector. The other patterns may be dark or shadowed.
_TELLING_FRACTION = 0.25
#: A pattern is dark below this fraction of the brightness that is usual for the sample's brighter patterns.
_DARK_FRACTION = 0.3
#: A pattern shows more than noise if its adjacent pixels have at least this correlation.
_MIN_NEIGHBOUR_CORRELATION = 0.2
#: Two masks show the same screen if they differ in no more than this fraction of the frame.
_SAME_SCREEN_FRACTION = 0.04


@dataclass(frozen=True)
class Survey:
    """Some patterns from all over a scan, or from as much of it as has been written.

    Attributes:
        images: float32 (n, rows, columns), binned, in scan order. Blank and dark ones are left out, so n may be 0.
    """

    images: Array

    @classmethod
    def of(cls, scan: Scan, shape: Shape) -> Self:
        """Read the sample of a scan, and bin it to `shape`. Raises `FormatError` if none of it can be read."""
        first = np.arange(min(scan.stored, _FIRST))
        early = spread_sample(min(scan.stored, EARLY_POINTS), _EARLY)
        images = []
        numbers = np.unique(np.concatenate([first, early, spread_sample(scan.stored, _SPREAD)])).tolist()
        problems = []
        for number in numbers:
            try:
                image = bin_patterns(scan.read(number, 1), shape)[0]
            except FormatError as error:
                problems.append(error)  # The run reports it, when it comes to that pattern.
                continue
            if len(np.unique(image[np.isfinite(image)])) > _BLANK_LEVELS:
                images.append(image)
        if problems and len(problems) == len(numbers) and not scan.options.growing:
            raise problems[0]
        return cls(_without_dark(np.array(images, np.float32).reshape(-1, *shape)))

    def detector_mask(self) -> Array:
        """Bool (rows, columns), True on the screen. All True if the sample is empty.

        The sample says what the screen is like, and its first pattern that agrees gives the very pixels. So a live run,
        whose sample is another, gets the same mask.
        """
        if not len(self.images):
            return np.ones(self.images.shape[1:], bool)
        pooled = _mask_of(self.images)
        if pooled.all():
            return pooled
        own_masks = (_mask_of(image[None]) for image in self.images[:_FIRST])
        return next((own for own in own_masks if same_screen(own, pooled)), pooled)

    def carries(self, static: Array, mask: Array) -> bool:
        """Whether the patterns still carry a binned static background. The answer is True if the sample is empty."""
        votes = sum(carries_background(image[None], static, mask) for image in self.images)
        return votes >= _TELLING_FRACTION * len(self.images)

    def count_structured(self) -> int:
        """How many of the patterns show more than a camera's noise."""
        images = np.nan_to_num(self.images, posinf=0, neginf=0).astype(float)
        images -= images.mean(axis=(1, 2), keepdims=True)
        covariance = (images[:, 1:] * images[:, :-1]).mean(axis=(1, 2))
        return int(np.count_nonzero(covariance > _MIN_NEIGHBOUR_CORRELATION * images.var(axis=(1, 2))))


def same_screen(first: Array, second: Array) -> bool:
    """Whether two detector masks differ by no more than their rims."""
    return bool(np.mean(first != second) <= _SAME_SCREEN_FRACTION)


def _brightness(images: Array) -> Array:
    """The mean size (n,) of each image's values."""
    return np.abs(np.where(np.isfinite(images), images, 0)).mean(axis=(1, 2), dtype=float)


def _without_dark(images: Array) -> Array:
    if not len(images):
        return images
    brightness = _brightness(images)
    return images[brightness >= _DARK_FRACTION * np.quantile(brightness, 1 - _TELLING_FRACTION, method="higher")]


def _mask_of(images: Array) -> Array:
    """The detector mask that these patterns show together. A pixel is off the screen only if it is in most of them."""
    finite = np.isfinite(images)
    scaled = np.where(finite, images, -np.inf) / _brightness(images)[:, None, None]
    mask = find_detector_mask(np.quantile(scaled, 1 - _TELLING_FRACTION, axis=0, method="higher"))
    whole = finite.all(axis=(1, 2))
    return find_round_screen(images[whole]) if mask.all() and whole.any() else mask
