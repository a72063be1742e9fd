"""The figure of a misorientation profile."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from indexsvc_client.analysis.profile import Profile, misorientation_profile
from indexsvc_client.plot.drawing import legend_name
from indexsvc_client.plot.figure import NotebookFigure
from indexsvc_client.plot.layer import phase_layer
from indexsvc_client.result.result import IndexResult

_STRIP_BOTTOM = 0.95  # where the strip of phases begins, as a fraction of the height


def plot_profile(result: IndexResult, start: tuple[int, int], end: tuple[int, int]) -> Figure:
    """Draw the angles of `misorientation_profile` against the distance along its line.

    Args:
        result: An indexed map.
        start: The row and the column at which the line begins.
        end: The row and the column at which the line ends.

    Returns:
        A matplotlib figure, as from `plot_ipf`. The curves break where a point is not indexed or the phase changes.
        A dashed line marks each phase boundary, and a strip along the top has the phases' colours.

    Raises:
        InputError: An end is outside the map, the ends are the same, or the line passes no point.
    """
    profile = misorientation_profile(result, start, end)
    figure = NotebookFigure((4.6, 3.6), layout="constrained")
    axes = figure.add_subplot()
    axes.plot(profile.distance, profile.to_first_deg, ".-", color="#1b1f24", label="to the first point")
    axes.plot(profile.distance, profile.to_previous_deg, ".-", color="#c4320a", label="to the one before")
    axes.set_xlabel("distance, in µm" if result.grid.step_um else "distance, in steps")
    axes.set_ylabel("misorientation, in degrees")
    axes.set_ylim(bottom=0)
    _mark_phases(axes, result, profile)
    axes.set_title(f"From row {start[0]}, column {start[1]} to row {end[0]}, column {end[1]}", size=10)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _mark_phases(axes: Axes, result: IndexResult, profile: Profile) -> None:
    """Show which phase lies where, unless every point has the same."""
    phase, distance = result.phase[profile.point], profile.distance
    if not np.ptp(phase):
        return
    edges = np.concatenate([distance[:1], (distance[1:] + distance[:-1]) / 2, distance[-1:]])
    swatches = phase_layer(phase, result.phases).swatches  # The first is for points that are not indexed.
    axes.set_ylim(top=axes.get_ylim()[1] / _STRIP_BOTTOM)
    for number in np.unique(phase):
        spans = np.column_stack([edges[:-1], np.diff(edges)])[phase == number].tolist()
        strip: dict[str, Any] = {"color": swatches[number + 1].colour, "label": legend_name(swatches[number + 1])}
        axes.broken_barh(spans, (_STRIP_BOTTOM, 1 - _STRIP_BOTTOM), transform=axes.get_xaxis_transform(), **strip)

    # Points on a boundary are often not indexed, so each point is held against the last one that was.
    indexed = np.flatnonzero(phase >= 0)
    changes = np.flatnonzero(np.diff(phase[indexed]))
    for count, place in enumerate((distance[indexed[changes]] + distance[indexed[changes + 1]]) / 2):
        axes.axvline(place, color="#57606a", linestyle="--", linewidth=1, label=None if count else "phase boundary")
