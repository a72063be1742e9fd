"""The figure of a misorientation profile."""

from matplotlib.figure import Figure

from indexsvc_client.analysis.profile import misorientation_profile
from indexsvc_client.plot.figure import NotebookFigure
from indexsvc_client.result.result import IndexResult


def plot_profile(result: IndexResult, start: tuple[int, int], end: tuple[int, int]) -> Figure:
    """Draw the angles of `misorientation_profile` against the distance along its line.

    Args:
        result: An indexed map.
        start: The row and the column at which the line begins.
        end: The row and the column at which the line ends.

    Returns:
        A matplotlib figure, as from `plot_ipf`. The curves break where a point is not indexed or the phase changes.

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
    axes.set_title(f"From row {start[0]}, column {start[1]} to row {end[0]}, column {end[1]}", size=10)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
