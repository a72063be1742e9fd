"""Finding the edge of a round screen whose corners are grey: neither dark, nor filled with one value.

Every plausible circle is tried. A screen's edge shows in most of the frame's corners at once, in one of two ways: the
bands end there, or the brightness steps along the whole arc. A band is straight, so it follows no circle that far.
"""

import itertools

import numpy as np
from scipy import ndimage

from indexsvc.arrays import Array
from indexsvc_client.preprocess.binning import bin_patterns, scaled_shape

#: Larger patterns are binned to this shorter side. The lengths in pixels below are at this size.
_WORKING_SIDE = 64
#: Smaller patterns than this have too few pixels in their corners to tell.
_SMALLEST_SIDE = 40
#: The circle's middle lies within this fraction of the shorter side from the frame's, along each axis.
_MAX_OFFSET = 0.08
#: The circle's radius is at least this fraction of the shorter side.
_MIN_RADIUS = 0.42
#: How many points are taken around each quarter of a circle.
_POINTS_PER_QUARTER = 24
#: A corner counts if at least this many of them lie in the frame.
_FEWEST_POINTS = 6
#: The texture is compared this far inside and outside a circle, in pixels, which is clear of the rim itself.
_CLEARANCE_PX = 3
#: The σ of the blur that parts texture from background, and that of the average of its square, in pixels.
_TEXTURE_SIGMA_PX = 1.0
#: The bands end at a circle if the texture inside is this many times that outside.
_TEXTURE_RATIO = 2.5
#: The brightness steps at a circle if its slope across it is this many times the usual slope just inside.
_STEP_RATIO = 3.0
#: The mask keeps this far inside the circle, in pixels.
_RIM_PX = 2.5


def find_round_screen(images: Array) -> Array:
    """The detector mask of a round screen.

    Args:
        images: Finite patterns (n, rows, columns) of one scan.

    Returns:
        bool (rows, columns), True on the screen. All True if no circle shows.
    """
    shape = images.shape[1], images.shape[2]
    small = bin_patterns(images, scaled_shape(shape, _WORKING_SIDE))
    rows, cols = small.shape[1:]
    if min(rows, cols) < _SMALLEST_SIDE:
        return np.ones(shape, bool)
    circles = _trial_circles(rows, cols)
    bands_end, steps = _evidence(small, circles)
    is_edge = _in_three_corners(np.maximum(bands_end, steps))
    if not is_edge.any():
        return np.ones(shape, bool)

    if _in_three_corners(steps).any():  # A step places the edge to a pixel.
        middle_row, middle_col, radius = circles[np.log1p(steps).sum(axis=1).argmax()]
    else:  # The texture differs most a little beyond it.
        middle_row, middle_col, radius = circles[(is_edge * np.log1p(bands_end).sum(axis=1)).argmax()]
        radius -= _TEXTURE_SIGMA_PX
    down = (np.arange(shape[0]) + 0.5) * rows / shape[0] - 0.5 - middle_row
    across = (np.arange(shape[1]) + 0.5) * cols / shape[1] - 0.5 - middle_col
    half_pixel = rows / shape[0] / 2
    return np.hypot(down[:, None], across) <= radius - _RIM_PX - half_pixel


def _trial_circles(rows: int, cols: int) -> Array:
    """The row and column of each circle's middle, and its radius (circles, 3), a pixel apart."""
    reach = round(_MAX_OFFSET * min(rows, cols))
    offsets = range(-reach, reach + 1)
    radii = np.arange(_MIN_RADIUS * min(rows, cols), np.hypot(rows, cols) / 2 - 2 * _CLEARANCE_PX)
    return np.array(list(itertools.product(offsets, offsets, radii))) + np.array([(rows - 1) / 2, (cols - 1) / 2, 0])


def _in_three_corners(evidence: Array) -> Array:
    """Which circles show an edge in at least three corners. The fourth may be hidden, or too small to count."""
    return (evidence >= 1).sum(axis=1) >= 3


def _evidence(images: Array, circles: Array) -> tuple[Array, Array]:
    """How clearly the bands end, and the brightness steps, in each corner of each circle (circles, 4). 1 is enough."""
    spread = images.std(axis=(1, 2), keepdims=True)
    images = images / np.where(spread > 0, spread, 1)
    detail = images - ndimage.gaussian_filter(images, _TEXTURE_SIGMA_PX, axes=(1, 2), mode="nearest")
    texture = np.sqrt(ndimage.gaussian_filter(np.median(detail**2, axis=0), _TEXTURE_SIGMA_PX))
    mean_image = images.mean(axis=0)
    if mean_image.min() > 0:  # The bands of a raw pattern fade with its brightness, and that is no edge.
        texture /= ndimage.gaussian_filter(mean_image, _TEXTURE_SIGMA_PX)
    slope_down, slope_across = np.gradient(mean_image)
    usual_slope = ndimage.gaussian_filter(np.hypot(slope_down, slope_across), _TEXTURE_SIGMA_PX)

    angles = (np.arange(4 * _POINTS_PER_QUARTER).reshape(4, -1) + 0.5) * np.pi / 2 / _POINTS_PER_QUARTER
    sin, cos = np.sin(angles), np.cos(angles)

    def around(image: Array, outward_px: float) -> Array:
        """The values (circles, 4, points) around each circle, so far outside it. NaN beyond the frame."""
        radius = circles[:, 2, None, None] + outward_px
        row = np.rint(circles[:, 0, None, None] + radius * sin).astype(int)
        col = np.rint(circles[:, 1, None, None] + radius * cos).astype(int)
        framed = np.pad(image, 1, constant_values=np.nan)
        return framed[np.clip(row, -1, image.shape[0]) + 1, np.clip(col, -1, image.shape[1]) + 1]

    tiny = 1e-6
    bands_end = _median(around(texture, -_CLEARANCE_PX) / (around(texture, _CLEARANCE_PX) + tiny)) / _TEXTURE_RATIO
    outward_slope = around(slope_down, 0) * sin + around(slope_across, 0) * cos
    steps = np.abs(_median(outward_slope / (around(usual_slope, -_CLEARANCE_PX) + tiny))) / _STEP_RATIO
    return bands_end, steps


def _median(values: Array) -> Array:
    """The median along the last axis, without NaN. It is 0 where too few values are left. `np.nanmedian` is slow."""
    count = np.isfinite(values).sum(axis=-1, keepdims=True)
    middle = np.take_along_axis(np.sort(values, axis=-1), count // 2 % values.shape[-1], axis=-1)
    return np.where(count >= _FEWEST_POINTS, middle, 0)[..., 0]
