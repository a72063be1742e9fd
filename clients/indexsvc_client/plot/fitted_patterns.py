"""Measured patterns above the simulated ones that a calibration fitted to them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from indexsvc.arrays import Array
from indexsvc_client.calibration import Calibration
from indexsvc_client.plot.figure import NotebookFigure

_MAX_PATTERNS_SHOWN = 5
_GREY_PERCENTILES = (0.5, 99.5)  # the intensities of a pattern that are drawn black and white


def plot_calibration(calibration: Calibration) -> Figure:
    """Draw up to five measured patterns, each above its fitted simulation, with a cross at the pattern centre.

    The patterns are taken evenly from the most significant match to the least, so that a poor fit is seen too.

    Args:
        calibration: A fit from `calibrate`. One that failed is drawn too, and its title says so.

    Returns:
        A matplotlib figure, as from `plot_ipf`. Its title gives the pattern centre in Bruker's convention.
    """
    best_first = np.argsort(-calibration.significance)
    count = min(_MAX_PATTERNS_SHOWN, len(best_first))
    shown = best_first[np.linspace(0, len(best_first) - 1, count).astype(int)]
    rows, cols = calibration.measured.shape[1:]
    x, y, z = calibration.detector.pc

    figure = NotebookFigure((max(3 * count, 6), 6 * rows / cols + 1), layout="constrained")
    upper_row, lower_row = figure.subplots(2, count, squeeze=False)
    for number, upper, lower in zip(shown, upper_row, lower_row, strict=True):
        _draw_pattern(upper, calibration.measured[number], x, y)
        _draw_pattern(lower, calibration.simulated[number], x, y)
        title = f"point {calibration.points[number]}: score {calibration.scores[number]:.2f}"
        if not calibration.used[number]:
            title += ", no match"
        upper.set_title(title, size=10)
    upper_row[0].set_ylabel("measured")
    lower_row[0].set_ylabel("simulated")
    heading = "FAILED FIT: pattern centre" if calibration.failure else "Pattern centre"
    figure.suptitle(f"{heading} + ({x:.4f}, {y:.4f}, {z:.4f}), Bruker")
    return figure


def _draw_pattern(axes: Axes, pattern: Array, centre_x: float, centre_y: float) -> None:
    """Draw a pattern, with a cross at fractions of its width and height from the top left."""
    rows, cols = pattern.shape
    low, high = np.nanpercentile(pattern, _GREY_PERCENTILES)
    axes.imshow(pattern, cmap="gray", vmin=low, vmax=high, extent=(0, 1, 1, 0), aspect=rows / cols)
    axes.plot(centre_x, centre_y, "+", color="#ff5a1f", markersize=14, scalex=False, scaley=False)
    axes.set(xticks=[], yticks=[])
