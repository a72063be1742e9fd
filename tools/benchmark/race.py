"""indexsvc, de-ebsd, PyEBSDIndex and kikuchipy on the same patterns, simulated and real. It draws two plots."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from indexsvc.arrays import Array
from indexsvc.crystal import load_structure, misorientation_deg
from indexsvc.forward import Detector, circular_mask, load_master
from indexsvc.forward.dynamical import MasterSettings, cached_master
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.simulation import random_orientations
from tests.oracles import kikuchipy_binned
from tests.real_map import superalloy, with_shot_noise
from tools.benchmark import indexers
from tools.benchmark.indexers import Course
from tools.benchmark.patterns import noisy_frames
from tools.benchmark.tables import Table
from tools.benchmark.workspace import NICKEL_DETECTOR, SQUARE_SHAPE, Workspace

_SIGNALS = (0.1, 0.15, 0.2, 0.3, 0.5, 1.0)
_DISTINCT = 500  # clean patterns
_COPIES = 24  # Each is given this many different noises.
#: The real patterns get noise of this many times the root of each grey level, after binning.
_ADDED_NOISES = (3, 2, 1, 0)
_REAL_PATTERNS = 12_000
_REAL_DETECTOR = Detector(SQUARE_SHAPE, (0.505, 0.33, 0.63))
_REAL_KV = 30.0
_RIGHT_DEG = 2.0
_INDEXERS = {
    "indexsvc": indexers.indexsvc,
    "indexsvc, rejecting none": functools.partial(indexers.indexsvc, min_significance=0),
    "de-ebsd": indexers.de_ebsd,
    "PyEBSDIndex": indexers.pyebsdindex,
    "kikuchipy": indexers.kikuchipy_dictionary,
}


class _Curves(NamedTuple):
    """One panel of each plot: the levels and their axis's label, and each indexer's rates and percentages right."""

    levels: tuple[float, ...]
    label: str
    rates: dict[str, list[float]]
    right: dict[str, list[float]]


def run(work: Workspace) -> None:
    """Print the suite's tables, and write `speed.png` and `accuracy.png` into the work folder."""
    panels = [_race(*_simulated(work), _SIGNALS, "Signal of simulated patterns")]
    if work.data:
        panels.append(_race(*_real(work), _ADDED_NOISES, "Noise added to real patterns"))
    _plot(panels, "rates", "Patterns a second, on two cores", "log", work.folder / "speed.png")
    _plot(panels, "right", f"Within {_RIGHT_DEG:g}°, %", "linear", work.folder / "accuracy.png")


def _errors_deg(course: Course, truth: Array, found: Array) -> Array:
    return misorientation_deg(found, truth[: len(found)], course.master.phase.symmetry)


def _judged_by(course: Course, truth: Array) -> tuple[Course, Array]:
    return replace(course, is_right=lambda found: _errors_deg(course, truth, found) < _RIGHT_DEG), truth


def _simulated(work: Workspace) -> tuple[Course, Array]:
    master = work.nickel_master
    truth = np.tile(random_orientations(_DISTINCT, np.random.default_rng(0)), (_COPIES, 1))
    clean = np.tile(kikuchipy_binned(master, NICKEL_DETECTOR, truth[:_DISTINCT]), (_COPIES, 1, 1))
    levels = [noisy_frames(clean, signal) for signal in _SIGNALS]
    mask = np.ones(SQUARE_SHAPE, bool)
    return _judged_by(Course(master, NICKEL_DETECTOR, mask, levels, np.isfinite, work.dictionary().path), truth)


def _real(work: Workspace) -> tuple[Course, Array]:
    """Real patterns have no true orientations. Ours for the patterns as they are stand in, which the peers check."""
    assert work.data is not None
    whole = superalloy(work.data / "real/superalloy").reshape(-1, 120, 120)
    frames = bin_patterns(np.random.default_rng(0).permutation(whole)[:_REAL_PATTERNS], SQUARE_SHAPE)
    master = load_master(cached_master(load_structure("Ni"), MasterSettings(voltage_kv=_REAL_KV)))
    levels = [with_shot_noise(frames, scale) for scale in _ADDED_NOISES]
    mask = circular_mask(SQUARE_SHAPE)
    course = Course(master, _REAL_DETECTOR, mask, levels, np.isfinite, work.folder / "superalloy-fixed", True)
    ((reference, _),) = indexers.indexsvc(replace(course, levels=levels[-1:]), min_significance=0)
    return _judged_by(course, reference)


def _race(course: Course, truth: Array, levels: tuple[float, ...], label: str) -> _Curves:
    table = Table("Indexer", label, "Patterns/s", f"Within {_RIGHT_DEG:g}°", "Wrong", "Their median error, °")
    curves = _Curves(levels, label, {name: [] for name in _INDEXERS}, {name: [] for name in _INDEXERS})
    for name, indexer in _INDEXERS.items():
        for level, (found, rate) in zip(levels, indexer(course), strict=True):  # type: ignore[operator]
            errors = _errors_deg(course, truth, found)
            near = errors[errors < _RIGHT_DEG]
            wrong = np.mean(errors >= _RIGHT_DEG)  # A pattern that is not indexed is neither right nor wrong.
            median = f"{np.median(near):.2f}" if len(near) else ""
            table.row(name, level, f"{rate:,.0f}", f"{len(near) / len(errors):.1%}", f"{wrong:.1%}", median)
            curves.rates[name].append(rate)
            curves.right[name].append(100 * len(near) / len(errors))
    return curves


def _plot(panels: list[_Curves], kind: str, label: str, scale: str, path: Path) -> None:
    figure = Figure(figsize=(7.6, 3.6), layout="constrained")
    every_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, panel in zip(every_axes, panels, strict=True):
        for (name, values), marker in zip(getattr(panel, kind).items(), "oxDs^", strict=True):
            axes.plot(values, marker=marker, label=name)
        axes.set(xlabel=panel.label, yscale=scale)
        axes.set_xticks(range(len(panel.levels)), [f"{level:g}" for level in panel.levels])
        axes.grid(alpha=0.3)
    every_axes[0].set_ylabel(label)
    figure.legend(*every_axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=100)
