"""indexsvc, PyEBSDIndex and kikuchipy on the same patterns, from weak to clean. It draws two plots."""

import functools
import itertools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import kikuchipy
import numba
import numpy as np
from matplotlib.figure import Figure
from orix.crystal_map import CrystalMap
from orix.quaternion import Rotation
from pyebsdindex.ebsd_index import EBSDIndexer

from indexsvc.arrays import Array
from indexsvc.compiled import thread_count
from indexsvc.crystal import misorientation_deg
from indexsvc_client import Geometry, Settings, embed_phases, index_scan, prepare_patterns
from indexsvc_client.simulation import random_orientations
from tests.oracles import kikuchipy_binned
from tools.benchmark.measuring import timed
from tools.benchmark.patterns import noisy_frames
from tools.benchmark.tables import Table, silenced
from tools.benchmark.workspace import NICKEL_DETECTOR, NICKEL_PC, SQUARE_SHAPE, Workspace

_SIGNALS = (0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1.0)
_DISTINCT = 500  # clean patterns
_COPIES = 8  # Each is given this many different noises.
_KIKUCHIPY_PATTERNS = 150  # at each signal
_HOUGH_PATTERNS = 1500
_TUNING_PATTERNS = 150
_RIGHT_DEG = 2.0
#: PyEBSDIndex gets, at each signal, the combination of these that indexes the most rightly; at a tie, the quicker.
_HOUGH_SETTINGS = {"nRho": (60, 90), "tSigma": (1.0, 2.0), "rSigma": (1.2, 2.0)}

#: An indexer's quaternions (n, 4) for the first n patterns of each signal, and its patterns a second at each.
_Outcome = tuple[list[Array], list[float]]


def run(work: Workspace) -> None:
    """Print the suite's table, and write `speed.png` and `accuracy.png` into the work folder."""
    master = work.nickel_master
    truth = np.tile(random_orientations(_DISTINCT, np.random.default_rng(0)), (_COPIES, 1))
    clean = np.tile(kikuchipy_binned(master, NICKEL_DETECTOR, truth[:_DISTINCT]), (_COPIES, 1, 1))
    frames = [noisy_frames(clean, signal) for signal in _SIGNALS]

    def errors_deg(found: Array) -> Array:
        return misorientation_deg(found, truth[: len(found)], master.phase.symmetry)

    outcomes = {
        "indexsvc": _indexsvc(work, frames),
        "indexsvc, rejecting none": _indexsvc(work, frames, min_significance=0),
        "PyEBSDIndex": _pyebsdindex(frames, errors_deg),
        "kikuchipy": _kikuchipy(work, frames),
    }
    table = Table("Indexer", "Signal", "Patterns/s", f"Within {_RIGHT_DEG:g}°", "Wrong", "Their median error, °")
    right: dict[str, list[float]] = {name: [] for name in outcomes}
    for name, outcome in outcomes.items():
        for signal, found, rate in zip(_SIGNALS, *outcome, strict=True):
            errors = errors_deg(found)
            near = errors[errors < _RIGHT_DEG]
            right[name].append(100 * len(near) / len(errors))
            wrong = np.mean(errors >= _RIGHT_DEG)  # A pattern that is not indexed is neither right nor wrong.
            median = f"{np.median(near):.2f}" if len(near) else ""
            table.row(name, signal, f"{rate:,.0f}", f"{right[name][-1]:.1f}%", f"{wrong:.1%}", median)
    speeds = {name: rates for name, (_, rates) in outcomes.items()}
    _plot(speeds, "Patterns a second, on two cores", "log", work.folder / "speed.png")
    _plot(right, f"Within {_RIGHT_DEG:g}° of the truth, %", "linear", work.folder / "accuracy.png")


def _indexsvc(work: Workspace, frames: list[Array], min_significance: float | None = None) -> _Outcome:
    given = Settings(refine=True, min_significance=min_significance, geometry=Geometry(fit=False, pc=NICKEL_PC))
    with embed_phases(work.nickel_master, device="cpu") as searcher:
        index_scan(frames[1][:64], searcher, given)
        runs = [timed(index_scan, own, searcher, given) for own in frames]
    return [result.orientations for result, _ in runs], [len(result) / seconds for result, seconds in runs]


def _pyebsdindex(frames: list[Array], errors_deg: Callable[[Array], Array]) -> _Outcome:
    """Time PyEBSDIndex, with a process on each core. Removing the background and tuning are not timed."""
    choices = list(itertools.product(*_HOUGH_SETTINGS.values()))
    runs = []
    with ProcessPoolExecutor(thread_count(), multiprocessing.get_context("spawn")) as pool:

        def index_all(choice: tuple[float, ...], patterns: Array) -> Array:
            parts = np.array_split(patterns, thread_count())
            return np.concatenate(list(pool.map(_hough, itertools.repeat(choice), parts)))

        for own in frames:
            flat = (own / own.mean(axis=0)).astype(np.float32)
            merits = [np.sum(errors_deg(index_all(choice, flat[:_TUNING_PATTERNS])) < _RIGHT_DEG) for choice in choices]
            runs.append(timed(index_all, choices[np.argmax(merits)], flat[:_HOUGH_PATTERNS]))
    return [found for found, _ in runs], [len(found) / seconds for found, seconds in runs]


def _hough(choice: tuple[float, ...], patterns: Array) -> Array:
    with silenced():
        found = _hough_indexer(choice).index_pats(patterns)[0][-1]
    return np.where(found["phase"][:, None] >= 0, found["quat"], np.nan)


@functools.cache
def _hough_indexer(choice: tuple[float, ...]) -> EBSDIndexer:
    numba.set_num_threads(1)
    return EBSDIndexer(
        phaselist=["FCC"],
        vendor="KIKUCHIPY",
        PC=NICKEL_PC,
        sampleTilt=NICKEL_DETECTOR.sample_tilt_deg,
        camElev=NICKEL_DETECTOR.camera_tilt_deg,
        patDim=SQUARE_SHAPE,
        useCPU=True,
        **dict(zip(_HOUGH_SETTINGS, choice, strict=True)),
    )


def _kikuchipy(work: Workspace, frames: list[Array]) -> _Outcome:
    """Time kikuchipy on our fixed dictionary and our prepared patterns, all in one batch, which suits it best."""
    dictionary = work.dictionary()
    entries = kikuchipy.signals.EBSD(dictionary.compensated(slice(None)).reshape(-1, *SQUARE_SHAPE))
    entries.xmap = CrystalMap(Rotation(np.array(dictionary.orientations)), x=np.arange(len(entries.data)))
    queries = prepare_patterns(np.concatenate([own[:_KIKUCHIPY_PATTERNS] for own in frames]), dictionary.description)
    signal = kikuchipy.signals.EBSD(queries.astype(np.float32))
    with silenced():
        found, seconds = timed(signal.dictionary_indexing, entries, keep_n=1, n_per_iteration=20_000)
    best = dictionary.orientations[found.simulation_indices.ravel()]
    return np.split(best, len(frames)), [len(best) / seconds] * len(frames)


def _plot(curves: dict[str, list[float]], label: str, scale: str, path: Path) -> None:
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="Signal", ylabel=label, xscale="log", yscale=scale)
    for (name, values), marker in zip(curves.items(), "oxs^", strict=True):
        axes.plot(_SIGNALS, values, marker=marker, label=name)
    axes.set_xticks(_SIGNALS, [f"{signal:g}" for signal in _SIGNALS])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=100)
