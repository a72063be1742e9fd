"""Colours that the figures and the live page share. All are RGB from 0 to 1."""

import numpy as np

from indexsvc.arrays import Array

#: By `PixelClass`. They stay distinct under the common kinds of colour blindness.
CLASS_COLOURS = np.array([[150, 150, 150], [255, 250, 235], [25, 25, 25], [0, 114, 178], [213, 94, 0]]) / 255
NO_VALUE = (0.59, 0.59, 0.59)


def similarity_colours(similarity: Array) -> Array:
    from matplotlib import colormaps

    return np.asarray(colormaps["viridis"].with_extremes(bad=NO_VALUE)(similarity)[:, :3])


def phase_colours(count: int) -> Array:
    """Black for points that are not indexed, and then one colour for each phase."""
    palette = np.array([[0, 114, 178], [230, 159, 0], [0, 158, 115], [204, 121, 167], [86, 180, 233], [213, 94, 0]])
    shades = 0.65 ** (np.arange(count) // len(palette))
    return np.vstack([np.zeros(3), palette[np.arange(count) % len(palette)] * shades[:, None] / 255])


def css(rgb: Array) -> str:
    return "#" + "".join(f"{round(255 * part):02x}" for part in rgb)
