"""A master pattern in stereographic projection."""

from typing import BinaryIO

import numpy as np
from matplotlib.figure import Figure

from indexsvc.forward import MasterPattern
from indexsvc.forward.emsoft import FORMAT
from indexsvc.forward.projection import stereographic


def write_master_png(master: MasterPattern, file: BinaryIO) -> None:
    """Both hemispheres are seen from +z. The southern is left out if it is the northern's mirror image."""
    images = stereographic(master.hemispheres, 801, np.nan)
    mirrored = np.isclose(master.phase.point_operations, np.diag([1, 1, -1])).all(axis=(1, 2)).any()
    titles = ["Both hemispheres"] if mirrored else ["Northern hemisphere", "Southern hemisphere"]
    low, high = np.nanpercentile(images, [0.2, 99.8])
    figure = Figure((7 * len(titles), 7.5), layout="constrained")
    for axes, image, title in zip(figure.subplots(1, len(titles), squeeze=False)[0], images, titles, strict=False):
        axes.imshow(image, cmap="gray", vmin=low, vmax=high, origin="lower")
        axes.set_title(f"{title}: a to the right, c* toward you", size=10)
        axes.set_axis_off()
    voltage = f", {master.voltage_kv:g} kV" if master.voltage_kv else ""
    figure.suptitle(f"{master.phase.name}, {master.phase.space_group}{voltage}", parse_math=False)
    figure.savefig(file, format="png", dpi=120, metadata={"Title": FORMAT})
