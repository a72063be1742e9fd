"""Maps and colour keys on matplotlib axes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.pictures.ipf import sector_of

_LONGEST_SIDE = 3000  # pixels of a map's raster


def _pitch(grid: MapGrid) -> float:
    """The distance between rows, in column steps."""
    return grid.step_um[1] / grid.step_um[0] if grid.step_um else 3**0.5 / 2 if grid.hexagonal else 1


def _shown_aspect(grid: MapGrid) -> float:
    """Height over width. A line scan is stretched so that it can be seen."""
    rows, cols = grid.shape
    return float(np.clip(rows * _pitch(grid) / cols, 1 / 8, 8))


def map_figure(grid: MapGrid, side_inches: float = 0) -> Figure:
    """A figure that suits the map's shape, with room at its side."""
    aspect = _shown_aspect(grid)
    width = min(7.0, 7.0 / aspect)
    return Figure((max(width, 3.5) + 1 + side_inches, max(width * aspect, 2.2) + 1), layout="compressed")


def draw_map(axes: Axes, grid: MapGrid, rgb: Array, title: str) -> None:
    """Draw one colour for each point. Holes are left blank."""
    rows, cols = grid.shape
    fine = 2 if grid.hexagonal else 1  # Half steps let odd rows be shifted.
    down, across = rows // _LONGEST_SIDE + 1, cols * fine // _LONGEST_SIDE + 1
    raster = np.zeros(((rows - 1) // down + 1, (fine * cols + fine - 2) // across + 1, 4), np.uint8)
    pixels = np.column_stack([np.rint(255 * rgb).astype(np.uint8), np.full(len(rgb), 255, np.uint8)])
    for part in range(fine):
        raster[grid.row // down, (fine * grid.col + part + (fine - 1) * (grid.row % 2)) // across] = pixels
    extent = (-0.5, cols if grid.hexagonal else cols - 0.5, rows - 0.5, -0.5)
    axes.imshow(
        raster,
        extent=extent,
        interpolation="auto" if max(rows, cols) > 900 else "nearest",
        aspect=_shown_aspect(grid) * cols / rows,
    )
    axes.set_title(title, parse_math=False)
    axes.set(xlabel="column", ylabel="row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    step, unit = (grid.step_um[0], "µm") if grid.step_um else (1, "steps")
    quarter = max(cols / 4, 1) * step
    decade = 10 ** np.floor(np.log10(quarter))
    length = decade * max(factor for factor in (1, 2, 5) if factor * decade <= quarter * 1.001)
    label = "1 step" if (length, unit) == (1, "steps") else f"{length:g} {unit}"
    axes.add_artist(
        AnchoredSizeBar(axes.transData, length / step, label, "lower right", pad=0.3, sep=3, size_vertical=rows / 120)
    )


def draw_ipf_key(axes: Axes, phase: Phase) -> None:
    """The colour key of a phase, in stereographic projection."""
    sector = sector_of(phase)
    corners = sector.corners()
    places = np.array([corner[:2] / (1 + corner[2]) for corner, _ in corners])
    reach = 0.45 if phase.laue_class.startswith("m-3") else 1.0
    y, x = np.mgrid[-reach:reach:400j, -reach:reach:400j].reshape(2, -1)
    directions = np.stack([2 * x, 2 * y, 1 - x * x - y * y], axis=1) / (1 + x * x + y * y)[:, None]
    reduced = sector.reduce(sector.to_crystal(directions))
    inside = np.abs(reduced - directions).max(axis=1) < 1e-6
    image = np.column_stack([sector.colours(reduced), inside]).reshape(400, 400, 4)
    axes.imshow(image, origin="lower", extent=(-reach, reach, -reach, reach))
    middle, margin = np.array([x[inside].mean(), y[inside].mean()]), 0.25 * reach
    for place, (_, label) in zip(places, corners, strict=True):
        offset = 0, 9 if place[1] > middle[1] + 0.02 else -9
        axes.annotate(label, place, xytext=offset, textcoords="offset points", ha="center", va="center", size=8)
    axes.set_xlim(x[inside].min() - margin, x[inside].max() + margin)
    axes.set_ylim(y[inside].min() - margin, y[inside].max() + margin)
    axes.set_title(f"{phase.name[:30]} ({phase.laue_class})", size=10, parse_math=False)
    axes.set_axis_off()
