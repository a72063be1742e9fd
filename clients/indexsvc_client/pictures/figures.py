"""The figures of a result."""

import io
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from indexsvc.arrays import Array
from indexsvc.files import PathLike, replacing
from indexsvc_client.analysis.classifier import PixelClass
from indexsvc_client.pictures.colours import CLASS_COLOURS, NO_VALUE, phase_colours
from indexsvc_client.pictures.drawing import draw_ipf_key, draw_map, map_figure
from indexsvc_client.pictures.ipf import ipf_colours
from indexsvc_client.results import IndexResult


def ipf_figure(result: IndexResult) -> Figure:
    grid, phases = result.grid, result.phases
    present = [phases[number] for number in np.unique(result.phase[result.indexed])] or [phases[0]]
    figure = map_figure(grid, 2.2)
    figure.set_layout_engine("constrained")
    cells = figure.add_gridspec(len(present), 2, width_ratios=[figure.get_figwidth() - 3.2, 2])
    rgb = ipf_colours(result.orientations, result.phase, phases)
    draw_map(figure.add_subplot(cells[:, 0]), grid, rgb, "Crystal direction along the sample normal")
    for row, phase in enumerate(present):
        draw_ipf_key(figure.add_subplot(cells[row, 1]), phase)
    return figure


def scalar_figure(
    result: IndexResult,
    values: Array,
    title: str,
    label: str,
    limits: tuple[float, float] | None,
    colours: str = "viridis",
) -> Figure:
    """A map of one number for each point. Without `limits`, the scale covers all but the extremes."""
    known = values[np.isfinite(values)]
    low, high = limits or (np.percentile(known, [0.5, 99.5]) if len(known) else (0, 1))
    scale = ScalarMappable(Normalize(low, max(high, low + 1e-3)), colormaps[colours].with_extremes(bad=NO_VALUE))
    figure = map_figure(result.grid, 0.8)
    axes = figure.add_subplot()
    draw_map(axes, result.grid, scale.to_rgba(np.ma.masked_invalid(values))[:, :3], title)
    figure.colorbar(scale, ax=axes, label=label + (" (grey: none)" if len(known) < len(values) else ""))
    return figure


def category_figure(result: IndexResult, category: Array, colours: Array, labels: list[str], title: str) -> Figure:
    """A map of categories that are numbered from 0, with each one's share."""
    figure = map_figure(result.grid, 2.4)
    axes = figure.add_subplot()
    draw_map(axes, result.grid, colours[category], title)
    shares = np.bincount(category, minlength=len(labels)) / len(category)
    patches = [
        Patch(
            facecolor=colour, edgecolor="black", linewidth=0.5, label=f"{label[:30]}: {share:.1%}".replace("$", r"\$")
        )
        for colour, label, share in zip(colours, labels, shares, strict=False)
    ]
    axes.legend(handles=patches, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False)
    return figure


def grain_figure(result: IndexResult) -> Figure:
    """Each grain in a colour of its own, which means nothing."""
    steps = np.arange(len(result.grains))[:, None] * [0.618034, 0.754878, 0.569840] % 1  # far apart in sequence
    colours = np.vstack([hsv_to_rgb(steps * [1, 0.45, 0.35] + [0, 0.3, 0.65]), np.zeros(3)])
    figure = map_figure(result.grid)
    draw_map(figure.add_subplot(), result.grid, colours[result.grain_id], f"Grains: {len(result.grains):,}")
    return figure


def _histogram(
    axes: Axes,
    values: Array,
    threshold: float | None,
    label: str,
    sides: tuple[str, str],
    span: tuple[float, float] | None,
) -> None:
    values = values[np.isfinite(values)]
    if len(values):
        low, high = span or (float(values.min()) - 1e-4, float(values.max()) + 1e-4)
        # Similarities are multiples of 1/320, and bins that ignored that would show a comb.
        axes.hist(
            values, (np.linspace(low, high, 81) - 1e-6 * (np.arange(81) < 80)).tolist(), color="#5b7fa6", log=True
        )
        axes.set_ylim(bottom=0.7)
    if threshold is None:
        axes.set_title(f"no {sides[0]} found", size=10)
    else:
        axes.axvline(threshold, color="#c4320a", linestyle="--")
        axes.set_title(f"{sides[0]}  <  {threshold:.4g}  ≤  {sides[1]}", size=10)
    axes.set(xlabel=label, ylabel="points")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=5)


def histogram_figure(result: IndexResult) -> Figure:
    """The histogram behind each decision of the tree, with its threshold."""
    figure = Figure((12, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    limits, anomalous = result.thresholds, result.pixel_class >= PixelClass.NOISY_BACKGROUND
    _histogram(left, result.mean_similarity, limits.anomaly, "mean similarity", ("anomaly", "normal"), None)
    kinds = ("noisy", "shifted") if anomalous.any() else ("anomaly", "")
    _histogram(middle, result.smooth_share[anomalous], limits.shifted, "smooth share, of anomalies", kinds, (0, 1))
    similarity = result.neighborhood_similarity[~anomalous]
    _histogram(
        right, similarity, limits.boundary, "neighbourhood similarity, of the rest", ("boundary", "interior"), (0, 1)
    )
    return figure


def figures(result: IndexResult) -> dict[str, Callable[[], Figure]]:
    """How to make each figure, by its name."""
    makers: dict[str, Callable[[], Figure]] = {
        "ipf": lambda: ipf_figure(result),
        "similarity": lambda: scalar_figure(
            result, result.neighborhood_similarity, "Neighbourhood similarity", "share of matches in common", (0, 1)
        ),
        "classes": lambda: category_figure(
            result, result.pixel_class, CLASS_COLOURS, [kind.label for kind in PixelClass], "Classes"
        ),
        "spread": lambda: scalar_figure(
            result, result.spread_deg, "Spread of the best matches", "degrees", None, "magma"
        ),
        "histograms": lambda: histogram_figure(result),
    }
    makers["error"] = lambda: scalar_figure(result, result.error_deg, "Error bound, at 95%", "degrees", None, "magma")
    makers["grains"] = lambda: grain_figure(result)
    if len(result.phases) > 1:
        labels = ["not indexed", *(phase.name for phase in result.phases)]
        makers["phases"] = lambda: category_figure(
            result, result.phase + 1, phase_colours(len(labels) - 1), labels, "Phases"
        )
    if (angles := result.reference_misorientation_deg) is not None and np.isfinite(angles).any():
        top = float(np.clip(2 * np.nanpercentile(angles, 90), 1, 65))
        title = f"Misorientation to {result.run['reference']['source'][:40]}"
        makers["reference"] = lambda: scalar_figure(result, angles, title, "degrees", (0, top), "magma")
    return makers


def render_pictures(result: IndexResult) -> dict[str, bytes]:
    """Each figure as a PNG, by its name."""
    pictures = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A phase's name may be in any script.
        for name, make in figures(result).items():
            make().savefig(
                buffer := io.BytesIO(), format="png", dpi=130, bbox_inches="tight", pil_kwargs={"compress_level": 3}
            )
            pictures[name] = buffer.getvalue()
    return pictures


def save_pictures(pictures: Mapping[str, bytes], beside: PathLike) -> list[Path]:
    """Write rendered pictures. Beside `result.h5` they are `result_ipf.png` and so on."""
    paths = {name: Path(beside).with_name(f"{Path(beside).stem}_{name}.png") for name in pictures}
    for name, path in paths.items():
        with replacing(path) as scratch:
            scratch.write_bytes(pictures[name])
    return list(paths.values())
