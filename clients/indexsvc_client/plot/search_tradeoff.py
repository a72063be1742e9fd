"""The figures of a study of search settings."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from indexsvc_client.plot.colours import HIGH_IS_BAD
from indexsvc_client.plot.drawing import layer_figure
from indexsvc_client.plot.figure import NotebookFigure
from indexsvc_client.plot.layer import category_layer
from indexsvc_client.plot.result_maps import plot_map
from indexsvc_client.studies.searches import Study

# The measures of agreement with exact search: the key of each in a trial, and the label of its axis.
_MEASURES = {"recall_at_1": "recall@1", "recall_at_k": "recall@k", "same_answer": "same phase and orientation"}
# How a point compares with exact search. A verdict is a position in these two.
_VERDICT_LABELS = ("the same", "another class", "another answer")
_VERDICT_COLOURS = np.array([[184, 204, 224], [242, 166, 26], [191, 26, 26]], np.uint8)
_OTHER_ANSWER = _VERDICT_LABELS.index("another answer")


def plot_tradeoff(study: Study, recall: float = 0.98) -> Figure:
    """Draw each search setting's speed against its agreement with exact search.

    The three panels show recall@1, recall@k, and the fraction of points with the same phase and orientation. A ring
    marks the quickest setting that is good enough.

    Args:
        study: The outcome of `compare_searches`.
        recall: The fraction, from 0 to 1, that recall@1 and recall@k must both reach for a setting to be good enough.

    Returns:
        A matplotlib figure with three axes, as from `plot_ipf`.

    Raises:
        InputError: `recall` is not from 0 to 1.
    """
    quickest = study.quickest(recall)
    figure = NotebookFigure((13, 4.4), layout="constrained")
    panels = figure.subplots(1, len(_MEASURES))
    for axes, (measure, label) in zip(panels, _MEASURES.items(), strict=True):
        for series, trials in itertools.groupby(study.trials, _series_label):
            _draw_series(axes, trials, measure, series)
        axes.plot(
            quickest["patterns_per_second"],
            quickest[measure],
            "ko",
            fillstyle="none",
            markersize=13,
            label="quickest that is enough",
        )
        if measure.startswith("recall"):
            axes.axhline(recall, color="grey", linestyle="--", linewidth=0.8)
        axes.margins(0.08)
        axes.set(xscale="log", xlabel="patterns a second", ylabel=label)
        axes.xaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:,.0f}"), minor_formatter=NullFormatter())
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _series_label(trial: dict[str, Any]) -> str:
    """The legend's name for the trials that one line joins."""
    if trial["mode"] == "exact":
        return "exact"
    if trial["mode"] == "fast":
        return "fast, by effort"
    return f"ivf, nlist {trial['nlist']}, by nprobe"


def _draw_series(axes: Axes, trials: Iterable[dict[str, Any]], measure: str, label: str) -> None:
    """Join some trials by a line, and write each one's effort or nprobe beside it."""
    setting_at = {
        (trial["patterns_per_second"], trial[measure]): trial["effort"] or trial["nprobe"] for trial in trials
    }
    speeds, agreements = zip(*setting_at, strict=True)
    (line,) = axes.plot(speeds, agreements, "o-", markersize=4, label=label)
    for number, (place, setting) in enumerate(setting_at.items()):
        text = f"{setting:g}" if setting else ""
        rise = -11 if number % 2 else 5  # Labels go above and below the line alternately, so that they do not overlap.
        axes.annotate(text, place, xytext=(2, rise), textcoords="offset points", size=7, color=line.get_color())


def plot_quickest(study: Study, recall: float = 0.98) -> Figure:
    """Draw a map of where the quickest setting that is good enough differs from exact search.

    A point that has another phase or orientation ("another answer"), or only another class, is coloured and ringed.

    Args:
        study: The outcome of `compare_searches`.
        recall: The fraction, from 0 to 1, that recall@1 and recall@k must both reach for a setting to be good enough.

    Returns:
        A matplotlib figure, as from `plot_ipf`. Points outside the study's sample are blank.

    Raises:
        InputError: `recall` is not from 0 to 1.
    """
    quickest = study.quickest(recall)
    number = study.trials.index(quickest)
    verdict = np.where(study.other_answer[number], _OTHER_ANSWER, study.other_class[number])
    title = f"{quickest['flags']}, against exact search"
    figure = layer_figure(study.exact.grid, category_layer(title, verdict, _VERDICT_COLOURS, _VERDICT_LABELS), ())
    # On a large map one point is too small to see, so each that differs has a ring around it.
    differs = verdict > 0
    figure.axes[0].scatter(
        study.exact.col[differs],
        study.exact.row[differs],
        s=40,
        c="none",
        edgecolors=(_VERDICT_COLOURS[verdict[differs]] / 255).tolist(),
    )
    return figure


def plot_disagreements(study: Study) -> Figure:
    """Draw a map of how many of the study's settings give each point another phase or orientation than exact search.

    Args:
        study: The outcome of `compare_searches`.

    Returns:
        A matplotlib figure, as from `plot_ipf`. Points outside the study's sample are blank.
    """
    counts = study.other_answer.sum(axis=0)
    limits = 0, max(1, counts.max())
    title = "Disagreements with exact search"
    return plot_map(study.exact, counts, title=title, label="settings", limits=limits, colormap=HIGH_IS_BAD)
