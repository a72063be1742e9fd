"""The figures of a study of search settings."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from indexsvc_client.pictures.figures import category_figure, scalar_figure
from indexsvc_client.study import Study

_PANELS = {"recall_at_1": "recall@1", "recall_at_k": "recall@k", "same_answer": "same phase and orientation"}
_VERDICTS = ["the same", "another class", "another answer"]
_COLOURS = np.array([[0.72, 0.8, 0.88], [0.95, 0.65, 0.1], [0.75, 0.1, 0.1]])


def _family(trial: dict[str, Any]) -> str:
    return {"exact": "exact", "fast": "fast, by effort"}.get(trial["mode"], f"ivf, nlist {trial['nlist']}, by nprobe")


def tradeoff_figure(study: Study, recall: float) -> Figure:
    figure, chosen = Figure((13, 4.4), layout="constrained"), study.quickest(recall)
    for axes, (name, label) in zip(figure.subplots(1, len(_PANELS)), _PANELS.items(), strict=True):
        for family, group in itertools.groupby(study.trials, _family):
            places = {(t["patterns_per_second"], t[name]): t["effort"] or t["nprobe"] for t in group}
            (line,) = axes.plot(*zip(*places, strict=True), "o-", markersize=4, label=family)
            for number, (place, value) in enumerate(places.items()):
                text = f"{value:g}" if value else ""
                axes.annotate(
                    text,
                    place,
                    xytext=(2, -11 if number % 2 else 5),
                    textcoords="offset points",
                    size=7,
                    color=line.get_color(),
                )
        axes.plot(
            chosen["patterns_per_second"], chosen[name], "ko", fillstyle="none", ms=13, label="quickest that is enough"
        )
        if name.startswith("recall"):
            axes.axhline(recall, color="grey", linestyle="--", linewidth=0.8)
        axes.margins(0.08)
        axes.set(xscale="log", xlabel="patterns a second", ylabel=label)
        axes.xaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:,.0f}"), minor_formatter=NullFormatter())
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def study_figures(study: Study, recall: float) -> dict[str, Figure]:
    """By name: speed against agreement, where the quickest good setting differs, and where any does."""
    number = study.trials.index(study.quickest(recall))
    verdict = np.where(study.other_answer[number], 2, study.other_class[number])
    title, counts = f"{study.trials[number]['flags']}, against exact search", study.other_answer.sum(axis=0)
    quickest, odd = category_figure(study.exact, verdict, _COLOURS, _VERDICTS, title), verdict > 0
    # On a large map one point is too small to see.
    quickest.axes[0].scatter(
        study.exact.col[odd], study.exact.row[odd], 40, "none", edgecolors=_COLOURS[verdict[odd]].tolist()
    )
    return {
        "tradeoff": tradeoff_figure(study, recall),
        "quickest": quickest,
        "disagreements": scalar_figure(
            study.exact, counts.astype(float), "Disagreements with exact search", "settings", (0, max(1, counts.max()))
        ),
    }
