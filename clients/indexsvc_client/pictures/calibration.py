"""Measured patterns above the simulated ones that a calibration fitted to them."""

from typing import BinaryIO

import numpy as np
from matplotlib.figure import Figure

from indexsvc_client.calibration import Calibration
from indexsvc_client.calibration.outcome import FORMAT

_SHOWN = 5


def write_calibration_png(calibration: Calibration, file: BinaryIO) -> None:
    """The patterns are taken evenly from the best to the worst, so that a poor fit is seen too."""
    ranked = np.argsort(-calibration.significance)
    shown = ranked[np.linspace(0, len(ranked) - 1, min(_SHOWN, len(ranked))).astype(int)]
    (rows, cols), (x, y, z) = calibration.measured.shape[1:], calibration.detector.pc
    figure = Figure((max(3 * len(shown), 6), 6 * rows / cols + 1), layout="constrained")
    grid = figure.subplots(2, len(shown), squeeze=False)
    for n, pair in zip(shown, grid.T, strict=True):
        for axes, image in zip(pair, (calibration.measured[n], calibration.simulated[n]), strict=True):
            low, high = np.nanpercentile(image, [0.5, 99.5])
            axes.imshow(image, cmap="gray", vmin=low, vmax=high, extent=(0, 1, 1, 0), aspect=rows / cols)
            axes.plot(x, y, "+", color="#ff5a1f", markersize=14, scalex=False, scaley=False)
            axes.set(xticks=[], yticks=[])
        verdict = "" if calibration.used[n] else ", no match"
        pair[0].set_title(f"point {calibration.points[n]}: score {calibration.scores[n]:.2f}{verdict}", size=10)
    grid[0, 0].set_ylabel("measured")
    grid[1, 0].set_ylabel("simulated")
    figure.suptitle(
        ("FAILED FIT: p" if calibration.failure else "P") + f"attern centre + ({x:.4f}, {y:.4f}, {z:.4f}), Bruker"
    )
    figure.savefig(file, format="png", dpi=110, metadata={"Title": FORMAT})
