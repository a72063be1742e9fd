"""The figure of a layer: its map, with a scale bar and its key. A result's maps all lie in the same place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.plot.figure import NotebookFigure
from indexsvc_client.plot.frame import Frame, nearest_hexagon
from indexsvc_client.plot.ipf import sector_of
from indexsvc_client.plot.layer import Layer, Scale, Swatch

# The layout, in inches. The lettering stays readable when a figure is shown at half a page's width.
_MAP_SIDE = 4.8  # the longer side of a map
_LEAST_WIDTH = 2.6  # of the room for a map, which its title needs
_LEAST_HEIGHT = 3.2  # which its key needs
_LEFT, _TOP, _BOTTOM, _GAP, _KEY_WIDTH = 0.8, 0.45, 0.6, 0.2, 2.7
_SWATCH_HEIGHT = 0.27
_FONT_POINTS = 12

_MAX_RASTER_SIDE = 3000  # pixels; a larger map is thinned to fit
_MAX_SHARP_SIDE = 750  # points; a map with a longer side is smoothed as it is shrunk into the figure
_HEXAGONS_SIDE = 1200  # pixels of the raster of hexagons
_MAX_NAME_LENGTH = 22  # characters of a name in a legend or above a colour key
_KEY_SIDE = 400  # pixels of a colour key's raster


class _Box(NamedTuple):
    """A place in a figure, in inches from its top left; or on a map, in columns and rows."""

    left: float
    top: float
    width: float
    height: float


def layer_figure(grid: MapGrid, layer: Layer, phases: Sequence[Phase], *, is_part: bool = False) -> Figure:
    """Draw a layer whose points lie on `grid`. `phases` are those that its IPF keys count among.

    With `is_part` the map goes on beyond these points, so hexagons are cut along straight edges.
    """
    frame = Frame.of(grid)
    top_row, last_row = int(grid.row.min()), frame.first_row + frame.rows - 1
    left, top = frame.first_col - 0.5, frame.first_row - 0.5
    window = _Box(left, top, frame.cols + frame.hexagonal / 2, frame.rows)
    if is_part and frame.hexagonal:  # A hexagon has its whole width for a third of a row above and below its centre.
        window = _Box(frame.first_col, top_row - 1 / 3, max(frame.cols - 1, 0.5), last_row - top_row + 2 / 3)
    aspect = window.height * frame.row_height / window.width
    width = min(_MAP_SIDE, _MAP_SIDE / aspect)
    room = _Box(_LEFT, _TOP, max(width, _LEAST_WIDTH), max(width * aspect, _LEAST_HEIGHT))
    figure = NotebookFigure((_LEFT + room.width + _GAP + _KEY_WIDTH, _TOP + room.height + _BOTTOM))
    axes = _axes_at(figure, room._replace(width=width, height=width * aspect))
    _draw_map(axes, frame, _raster(frame, grid, layer.rgb))
    axes.set(xlim=(window.left, window.left + window.width), ylim=(window.top + window.height, window.top))
    axes.set_title(layer.title, loc="left", size=_FONT_POINTS + 1, parse_math=False)

    key = room._replace(left=_LEFT + room.width + _GAP, width=_KEY_WIDTH)
    swatches = layer.swatches
    if len(grid) < (last_row - top_row + 1) * (frame.cols - frame.hexagonal):
        swatches += (Swatch("no point", "white"),)
    legend_height = min(len(swatches) * _SWATCH_HEIGHT, key.height)
    above = key._replace(height=max(key.height - legend_height - 0.1, 0.5))
    if layer.scale:
        _draw_colour_bar(_axes_at(figure, above._replace(width=0.22)), layer.scale)
    _draw_ipf_keys(figure, above, [phases[number] for number in layer.ipf_phases])
    if swatches:
        top = key.top + key.height - legend_height if layer.scale or layer.ipf_phases else key.top
        _draw_legend(_axes_at(figure, key._replace(top=top, height=legend_height)), swatches, legend_height)
    return figure


def _axes_at(figure: Figure, box: _Box) -> Axes:
    width, height = figure.get_size_inches()
    return figure.add_axes(
        (box.left / width, 1 - (box.top + box.height) / height, box.width / width, box.height / height)
    )


def _raster(frame: Frame, grid: MapGrid, rgb: Array) -> Array:
    """The map as a uint8 RGBA image, which is transparent where there is no point."""
    stride = (frame.rows // _MAX_RASTER_SIDE + 1, frame.cols // _MAX_RASTER_SIDE + 1)
    cells = frame.cells(grid.row, grid.col, rgb, stride)
    if not frame.hexagonal or max(frame.rows, frame.cols) > _MAX_SHARP_SIDE:  # Hexagons would be too small to see.
        return cells
    pixels = max(_HEXAGONS_SIDE // max(frame.rows, frame.cols) // 2, 1) * 2  # to a step
    x = (np.arange(frame.cols * pixels + pixels // 2) + 0.5) / pixels - 0.5
    y = (np.arange(frame.rows * pixels)[:, None] + 0.5) / pixels - 0.5
    row, col = nearest_hexagon(x, y)
    return np.pad(cells, ((1, 1), (1, 1), (0, 0)))[row + 1, col + 1]


def _draw_map(axes: Axes, frame: Frame, raster: Array) -> None:
    left, top = frame.first_col - 0.5, frame.first_row - 0.5
    axes.imshow(
        raster,
        extent=(left, left + frame.cols + frame.hexagonal / 2, top + frame.rows, top),
        interpolation="auto" if max(frame.rows, frame.cols) > _MAX_SHARP_SIDE else "nearest",
        aspect="auto",
    )
    axes.set_xlabel("column", size=_FONT_POINTS - 1)
    axes.set_ylabel("row", size=_FONT_POINTS - 1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    _draw_scale_bar(axes, frame)


def _draw_scale_bar(axes: Axes, frame: Frame) -> None:
    """Draw a bar of 1, 2 or 5 times a power of ten, up to a quarter of the map's width or one step."""
    step = frame.step_um[0] if frame.step_um else 1
    longest = max(frame.cols / 4, 1) * step
    decade = 10 ** np.floor(np.log10(longest))
    length = decade * max(factor for factor in (1, 2, 5) if factor * decade <= longest * 1.001)
    if frame.step_um:
        label = f"{length:g} µm"
    elif length == 1:
        label = "1 step"
    else:
        label = f"{length:g} steps"
    thickness = frame.rows / 120
    axes.add_artist(
        AnchoredSizeBar(axes.transData, length / step, label, "lower right", pad=0.3, sep=3, size_vertical=thickness)
    )


def _draw_colour_bar(axes: Axes, scale: Scale) -> None:
    bar = axes.figure.colorbar(ScalarMappable(Normalize(scale.low, scale.high), scale.colormap), cax=axes)
    bar.set_label(scale.label, size=_FONT_POINTS, parse_math=False)
    axes.tick_params(labelsize=_FONT_POINTS)
    axes.ticklabel_format(axis="y", useOffset=False)
    if scale.mark is not None:
        axes.axhline(scale.mark, color="black")


def _draw_legend(axes: Axes, swatches: Sequence[Swatch], height: float) -> None:
    patches = []
    for swatch in swatches:
        name = legend_name(swatch)
        label = f"{name}: {swatch.percent}" if swatch.percent else name
        patches.append(Patch(facecolor=swatch.colour, edgecolor="black", linewidth=0.5, label=label))
    longest = max(len(str(patch.get_label())) for patch in patches)
    size = _FONT_POINTS * min(height / (len(patches) * _SWATCH_HEIGHT), 25 / longest, 1)
    spacing = {"borderaxespad": 0, "borderpad": 0, "handlelength": 1, "handletextpad": 0.4}
    axes.legend(handles=patches, loc="upper left", frameon=False, fontsize=size, **spacing)
    axes.set_axis_off()


def legend_name(swatch: Swatch) -> str:
    """A swatch's label as a legend takes it. matplotlib reads text between dollar signs as TeX."""
    return shortened(swatch.label).replace("$", r"\$")


def shortened(name: str) -> str:
    """A name that fits a key. Both of its ends are kept, since either may be what tells it from another."""
    half = _MAX_NAME_LENGTH // 2
    return name if len(name) <= _MAX_NAME_LENGTH else f"{name[: half - 1]}…{name[-half:]}"


def _draw_ipf_keys(figure: Figure, box: _Box, phases: Sequence[Phase]) -> None:
    """Draw one key for each Laue class and setting, since phases that have those in common have the same colours."""
    groups: dict[tuple[str, ...], list[Phase]] = {}
    for phase in phases:
        groups.setdefault((phase.laue_class, *(label for _, label in sector_of(phase).corners())), []).append(phase)
    columns = 1 if len(groups) <= 3 else 2
    rows = -(-len(groups) // columns)
    for number, alike in enumerate(groups.values()):
        width, height = box.width / columns, min(box.height / rows, 2.2)
        row, column = divmod(number, columns)
        place = _Box(box.left + column * width + 0.15, box.top + row * height + 0.25, width - 0.3, height - 0.25)
        draw_ipf_key(_axes_at(figure, place), alike, size=(_FONT_POINTS - 1) / columns**0.7)


def ipf_key_figure(phase: Phase) -> Figure:
    """The IPF colour key of a phase, on its own."""
    figure = NotebookFigure((2, 1.6))
    draw_ipf_key(figure.add_axes((0, 0, 1, 1)), [phase], size=10)
    return figure


def draw_ipf_key(axes: Axes, phases: Sequence[Phase], size: float) -> None:
    """Draw the inverse pole figure colour key that some phases have in common, in stereographic projection."""
    phase = phases[0]
    sector = sector_of(phase)
    radius = 0.45 if phase.laue_class.startswith("m-3") else 1.0  # of the projection; the equator is at 1
    y, x = np.mgrid[-radius : radius : _KEY_SIDE * 1j, -radius : radius : _KEY_SIDE * 1j].reshape(2, -1)
    directions = np.stack([2 * x, 2 * y, 1 - x * x - y * y], axis=1) / (1 + x * x + y * y)[:, None]
    reduced = sector.reduce(sector.to_crystal(directions))
    inside = np.abs(reduced - directions).max(axis=1) < 1e-6
    rgba = np.column_stack([sector.colours(reduced), inside]).reshape(_KEY_SIDE, _KEY_SIDE, 4)
    axes.imshow(rgba, origin="lower", extent=(-radius, radius, -radius, radius))

    middle_y = y[inside].mean()
    for corner, label in sector.corners():
        place = corner[:2] / (1 + corner[2])
        rise = 9 if place[1] > middle_y + 0.02 else -9  # A label goes above an upper corner, and below a lower one.
        axes.annotate(label, place, (0, rise), textcoords="offset points", ha="center", va="center", size=size - 1)
    margin = 0.22 * radius
    axes.set_xlim(x[inside].min() - margin, x[inside].max() + margin)
    axes.set_ylim(y[inside].min() - margin, y[inside].max() + margin)
    names = shortened(", ".join(each.name for each in phases))
    axes.set_title(f"{names} ({phase.laue_class})", size=size, parse_math=False)
    axes.set_axis_off()
