"""Detector masks: finding the part of a frame that the screen covers, and binning a mask that was drawn."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from indexsvc.arrays import Array, Shape
from indexsvc.errors import InputError
from indexsvc.forward import circular_mask
from indexsvc_client.preprocess.binning import bin_patterns, check_binnable, checked_shape

#: A pixel is dark below this fraction of the median inside the frame's largest circle.
_DARK_FRACTION = 0.1
#: A region outside the screen must reach this many corners. One chance patch in a corner is not a screen's edge.
_MIN_CORNERS = 2
#: A region outside the screen must hold this fraction of the frame, and this many pixels.
_MIN_OUTSIDE_FRACTION = 0.02
_MIN_OUTSIDE_PIXELS = 8
#: If the outside takes more than this fraction of the largest circle, the frame is mostly dark, and shows no edge.
_MAX_CIRCLE_FRACTION = 0.4
#: A bin counts as wholly inside a mask above this mean, which allows for rounding.
_WHOLE_BIN = 0.999


def find_detector_mask(image: Array) -> Array:
    """The detector mask of one binned pattern: it leaves out corners that are dark, NaN or filled with one value.

    That is how a circular screen looks, before and after background correction. The screen's rim, where binning has
    mixed inside and outside, is left out too.

    Args:
        image: A pattern (rows, columns).

    Returns:
        bool (rows, columns), True on the screen. All True if the pattern shows no edge of a screen.
    """
    circle = circular_mask((image.shape[0], image.shape[1]))
    corners = ((0, 0, -1, -1), (0, -1, 0, -1))
    middle = image[circle & np.isfinite(image)]
    if not len(middle):
        return np.ones(image.shape, bool)

    blank = ~np.isfinite(image) | np.isin(image, image[corners])
    if middle.min() >= 0:
        blank |= image < _DARK_FRACTION * np.median(middle)
    without_specks = ndimage.binary_opening(np.pad(blank, 1, mode="edge"), np.ones((2, 2)))[1:-1, 1:-1]
    regions, _ = ndimage.label(without_specks)
    outside = np.isin(regions, regions[corners]) & (regions > 0)

    too_few_corners = np.count_nonzero(outside[corners]) < _MIN_CORNERS
    too_small = outside.sum() < max(_MIN_OUTSIDE_FRACTION * outside.size, _MIN_OUTSIDE_PIXELS)
    mostly_dark = outside[circle].mean() > _MAX_CIRCLE_FRACTION
    if too_few_corners or too_small or mostly_dark:
        return np.ones(image.shape, bool)
    return ~ndimage.binary_dilation(outside, np.ones((3, 3)))


def bin_mask(image: ArrayLike, shape: Shape, *, source: str = "The mask") -> Array:
    """Bin a mask to a dictionary's shape. A bin is used only if every pixel under it is.

    Args:
        image: The mask (rows, columns), as booleans or numbers, at `shape` or larger with the same aspect ratio.
            Pixels that are not zero are used.
        shape: The (rows, columns) to bin to.
        source: What error messages call the mask.

    Returns:
        bool of `shape`, True for the pixels to match.

    Raises:
        InputError: The mask is not one grey image, or cannot be binned to `shape`.

    Example:
        >>> import numpy as np
        >>> from indexsvc_client import bin_mask
        >>> drawn = np.ones((4, 4))
        >>> drawn[0, 0] = 0
        >>> bin_mask(drawn, (2, 2)).tolist()
        [[False, True], [True, True]]
    """
    values = np.asarray(image)
    if values.ndim != 2 or values.dtype.kind not in "buif":
        raise InputError(f"{source} is not one grey image.")
    shape = checked_shape(shape, "`shape`")
    check_binnable((values.shape[0], values.shape[1]), shape, source)
    used = (values != 0).astype(np.uint8)
    return bin_patterns(used[None], shape)[0] > _WHOLE_BIN
