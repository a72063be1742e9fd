"""Putting right the patterns of a file that stores them flipped, or as negatives."""

import numpy as np

from indexsvc.arrays import Array

#: The axes of an image (..., rows, columns) that each flip reverses.
FLIP_AXES = {"vertical": (-2,), "horizontal": (-1,), "both": (-2, -1)}


def corrected(images: Array, flip: str | None, invert_contrast: bool) -> Array:
    """Images (..., rows, columns) of the same type, flipped and inverted as `ScanOptions` describes."""
    if flip:
        images = np.ascontiguousarray(np.flip(images, FLIP_AXES[flip]))
    if not invert_contrast:
        return images
    return -images if images.dtype.kind == "f" else ~images
