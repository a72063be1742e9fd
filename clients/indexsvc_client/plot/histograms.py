"""The figure of the decision tree's histograms."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from indexsvc_client.plot.decisions import Decision, decisions
from indexsvc_client.plot.figure import NotebookFigure
from indexsvc_client.result.result import IndexResult


def plot_histograms(result: IndexResult) -> Figure:
    """Draw the histogram behind each of the decision tree's three decisions, with its threshold.

    The decisions are: anomalous or normal; for anomalies, a noisy or a shifted background; and for the rest, grain
    boundary or grain interior.

    Args:
        result: An indexed map.

    Returns:
        A matplotlib figure with three axes, as from `plot_ipf`. Counts are on a logarithmic scale.
    """
    return decisions_figure(decisions(result, result.thresholds, result.pixel_class))


def decisions_figure(three: Sequence[Decision]) -> Figure:
    """Draw decisions side by side."""
    figure = NotebookFigure((12, 3.6), layout="constrained")
    for axes, decision in zip(figure.subplots(1, len(three)), three, strict=True):
        if decision.counts.any():
            axes.hist(decision.edges[:-1], decision.edges, weights=decision.counts, color="#5b7fa6", log=True)
            axes.set_ylim(bottom=0.7)
        if decision.threshold is None:
            axes.set_title("no threshold was found", size=11)
        else:
            axes.axvline(decision.threshold, color="#c4320a", linestyle="--")
            axes.set_title(f"{decision.below}  <  {decision.threshold:.4g}  ≤  {decision.above}", size=11)
        axes.set(xlabel=decision.label, ylabel="points")
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=5)
    return figure
