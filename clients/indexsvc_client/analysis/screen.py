"""Finding the part of a frame that the screen does not cover."""

import numpy as np
from scipy import ndimage

from indexsvc.arrays import Array
from indexsvc.forward import circular_mask

_DARK = 0.1  # of the median inside the largest circle


def lit_pixels(image: Array) -> Array:
    """False for the corners of a binned image (rows, columns) if they are dark, NaN or filled with one value.

    That is how a circular screen looks, before and after correction. The rim, which binning has mixed, goes too.
    """
    circle = circular_mask((image.shape[0], image.shape[1]))
    corners = (0, 0, -1, -1), (0, -1, 0, -1)
    middle = image[circle & np.isfinite(image)]
    if not len(middle):
        return np.ones(image.shape, bool)
    unlit = ~np.isfinite(image) | np.isin(image, image[corners])
    if middle.min() >= 0:
        unlit |= image < _DARK * np.median(middle)
    regions, _ = ndimage.label(ndimage.binary_opening(np.pad(unlit, 1, mode="edge"), np.ones((2, 2)))[1:-1, 1:-1])
    outside = np.isin(regions, regions[corners]) & (regions > 0)
    # One chance patch in a corner is no screen, and nor is a frame that is mostly dark.
    if (
        np.count_nonzero(outside[corners]) < 2
        or outside.sum() < max(0.02 * outside.size, 8)
        or outside[circle].mean() > 0.4
    ):
        return np.ones(image.shape, bool)
    return ~ndimage.binary_dilation(outside, np.ones((3, 3)))
