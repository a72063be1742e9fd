"""The page's views as figures, to show or to save for a paper."""

import threading
from dataclasses import replace

from matplotlib.figure import Figure

from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.plot.decisions import decisions
from indexsvc_client.plot.drawing import ipf_key_figure, layer_figure
from indexsvc_client.plot.figure import NotebookFigure, figure_bytes
from indexsvc_client.plot.histograms import decisions_figure
from indexsvc_client.plot.pole_figures import plot_pole_figures
from indexsvc_client.plot.profile import plot_profile
from indexsvc_client.viewer.loopback import Query, Reply
from indexsvc_client.viewer.maps import Maps
from indexsvc_client.viewer.result_maps import asked_thresholds

_CONTENT_TYPES = {"png": "image/png", "pdf": "application/pdf", "svg": "image/svg+xml"}
_SCREEN_DPI = 170
_PRINT_DPI = 400
_DRAWING = threading.Lock()  # matplotlib draws in one thread at a time.


def figure_reply(maps: Maps, query: Query) -> Reply:
    """The figure that a query names as its "view". With a "format" it is for print, and otherwise for the screen."""
    kind = query.get("format", "png")
    if query["view"] not in _VIEWS or kind not in _CONTENT_TYPES:
        raise InputError("There is no such view or format.")
    with _DRAWING:
        figure = _VIEWS[query["view"]](maps, query)
        content = figure_bytes(figure, kind, _PRINT_DPI if "format" in query else _SCREEN_DPI, mark=None)
    return Reply(_CONTENT_TYPES[kind], content)


def _map(maps: Maps, query: Query) -> Figure:
    """A layer, between the rows "top" and "bottom" and the columns "left" and "right"."""
    grid, layer = maps.drawn(maps.checked_name(query), query)
    shown = (query.number("top") <= grid.row) & (grid.row <= query.number("bottom"))
    shown &= (query.number("left") <= grid.col) & (grid.col <= query.number("right"))
    if not shown.any():
        raise InputError("No point of the map is in view.")
    is_part = not shown.all()
    if is_part:  # The percentages are those of the whole map, so they would mislead.
        swatches = tuple(swatch._replace(percent="") for swatch in layer.swatches)
        layer = replace(layer, rgb=layer.rgb[shown], swatches=swatches, values=None)
    part = MapGrid(grid.row[shown], grid.col[shown], grid.hexagonal, grid.step_um)
    return layer_figure(part, layer, maps.phases, is_part=is_part)


def _key(maps: Maps, query: Query) -> Figure:
    if query.whole("phase") >= len(maps.phases):
        raise InputError("This map has no such phase.")
    return ipf_key_figure(maps.phases[query.whole("phase")])


def _point(maps: Maps, query: Query) -> Figure:
    shown = maps.inspect(query)
    if not shown.panels:
        raise InputError("This point has no patterns to draw.")
    rows, cols = shown.panels[0].pattern.shape
    figure = NotebookFigure((2.4 * len(shown.panels), 2.4 * rows / cols + 0.7), layout="constrained")
    figure.suptitle(shown.title)
    for axes, panel in zip(figure.subplots(1, len(shown.panels), squeeze=False)[0], shown.panels, strict=True):
        axes.imshow(panel.pattern, "gray", vmin=panel.limits[0], vmax=panel.limits[1])
        axes.set_title(panel.label, size=10)
        axes.set(xticks=[], yticks=[], frame_on=panel.label == "Measured")  # A saturated pattern is white.
    return figure


def _histograms(maps: Maps, query: Query) -> Figure:
    return decisions_figure(decisions(maps.result, asked_thresholds(maps.result, query), maps.classes(query)))


def _poles(maps: Maps, query: Query) -> Figure:
    return plot_pole_figures(maps.result, query.whole("phase") if "phase" in query else None)


def _profile(maps: Maps, query: Query) -> Figure:
    return plot_profile(maps.result, query.position(), query.position("end_"))


_VIEWS = {"map": _map, "key": _key, "point": _point, "histograms": _histograms, "poles": _poles, "profile": _profile}
