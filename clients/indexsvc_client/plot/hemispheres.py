"""A master pattern in stereographic projection."""

import numpy as np
from matplotlib.figure import Figure

from indexsvc.forward import MasterPattern
from indexsvc.forward.projection import stereographic
from indexsvc_client.plot.figure import NotebookFigure

_IMAGE_SIDE = 801  # pixels across a hemisphere
_GREY_PERCENTILES = (0.2, 99.8)  # the intensities that are drawn black and white
_EQUATORIAL_MIRROR = np.diag([1, 1, -1])


def plot_master(master: MasterPattern) -> Figure:
    """Draw a master pattern in stereographic projection, with a to the right and c* toward the viewer.

    Both hemispheres are seen from +z. The southern is left out if it is the mirror image of the northern.

    Args:
        master: A master pattern, as from `indexsvc.forward.load_master`.

    Returns:
        A matplotlib figure with one or two axes, as from `plot_ipf`.

    Example:
        >>> from indexsvc.forward import load_master
        >>> from indexsvc_client import plot_master
        >>> figure = plot_master(load_master("master.h5"))
        >>> len(figure.axes)
        1
    """
    images = stereographic(master.hemispheres, _IMAGE_SIDE, np.nan)
    low, high = np.nanpercentile(images, _GREY_PERCENTILES)
    is_mirrored = np.isclose(master.phase.point_operations, _EQUATORIAL_MIRROR).all(axis=(1, 2)).any()
    titles = ["Both hemispheres"] if is_mirrored else ["Northern hemisphere", "Southern hemisphere"]

    figure = NotebookFigure((7 * len(titles), 7.5), layout="constrained")
    panels = figure.subplots(1, len(titles), squeeze=False)[0]
    for axes, image, title in zip(panels, images, titles, strict=False):
        axes.imshow(image, cmap="gray", vmin=low, vmax=high, origin="lower")
        axes.set_title(f"{title}: a to the right, c* toward you", size=10)
        axes.set_axis_off()
    voltage = f", {master.voltage_kv:g} kV" if master.voltage_kv else ""
    figure.suptitle(f"{master.phase.name}, {master.phase.space_group}{voltage}", parse_math=False)
    return figure
