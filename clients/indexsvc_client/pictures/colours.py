"""Colours that the figures and the live page share. All are RGB from 0 to 1."""

import numpy as np

from indexsvc.arrays import Array

#: By `PixelClass`. They stay distinct under the common kinds of colour blindness.
CLASS_COLOURS = np.array([[150, 150, 150], [255, 250, 235], [25, 25, 25], [0, 114, 178], [213, 94, 0]]) / 255
NO_VALUE = (0.59, 0.59, 0.59)


def similarity_colours(similarity: Array) -> Array:
    from matplotlib import colormaps

    return np.asarray(colormaps["viridis"].with_extremes(bad=NO_VALUE)(similarity)[:, :3])


def css(rgb: Array) -> str:
    return "#" + "".join(f"{round(255 * part):02x}" for part in rgb)
