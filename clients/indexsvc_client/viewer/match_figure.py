"""The picture of a result that has no map: each measured pattern beside its simulation."""

from matplotlib.figure import Figure

from indexsvc_client.plot.figure import NotebookFigure
from indexsvc_client.result.result import IndexResult
from indexsvc_client.stages.pipeline import described_columns
from indexsvc_client.viewer.few_patterns import FewPatterns, solution_text
from indexsvc_client.viewer.inspection import Inspector
from indexsvc_client.viewer.rejection import BestMatches

#: The panels that are drawn, by the first word of their labels.
_PANELS = ("Measured", "Prepared", "Simulated", "Difference")
_PANEL_IN = 2.4  # a panel's width
_TITLES_IN = 0.65  # the height of the text above a row of panels


def match_figure(result: IndexResult) -> Figure:
    """A row for each point: its pattern as measured and as prepared, its simulation, and their difference."""
    record = result.run_record
    patterns = FewPatterns(result)
    inspector = Inspector(record, described_columns(result), result.sources, patterns, BestMatches(result))
    rows, cols = record.scan.pattern_shape or record.dictionary.shape
    row_height_in = _PANEL_IN * min(rows / cols, 2) + _TITLES_IN
    figure = NotebookFigure((_PANEL_IN * len(_PANELS), row_height_in * len(result)), layout="constrained")
    parts = figure.subfigures(len(result), squeeze=False)[:, 0]
    for point, (part, name) in enumerate(zip(parts, patterns.names(), strict=True)):
        values = {array: values[point] for array, values in result.arrays.items()}
        shown = inspector.inspect(int(result.row[point]), int(result.col[point]), values)
        panels = {panel.label.partition(":")[0]: panel for panel in shown.panels}
        if rejected := panels.get("Rejected match"):
            panels["Simulated"] = rejected
        part.suptitle(f"{name}:  {' '.join(solution_text(result, point).split())}", size=11, parse_math=False)
        for axes, kind in zip(part.subplots(1, len(_PANELS)), _PANELS, strict=True):
            axes.set(xticks=[], yticks=[], frame_on=kind == "Measured")  # A saturated pattern is white.
            if panel := panels.get(kind):
                axes.imshow(panel.pattern, "gray", vmin=panel.limits[0], vmax=panel.limits[1])
                axes.set_title(panel.label, size=10)
            else:
                axes.text(0.5, 0.5, f"{kind}: none", ha="center", color="grey", transform=axes.transAxes)
    return figure
