"""Phases that are not there: one left out, a whole scan of another, and two that are alike. It needs the data."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from indexsvc.arrays import Array
from indexsvc_client import Geometry, IndexResult, Settings, embed_phases, index_scan
from indexsvc_client.simulation import random_orientations
from tests.oracles import kikuchipy_binned
from tests.real_map import superalloy
from tools.benchmark.patterns import noisy_frames
from tools.benchmark.tables import Table
from tools.benchmark.workspace import NICKEL_DETECTOR, NICKEL_PC, Workspace

_GIVEN = Settings(geometry=Geometry(fit=False, pc=NICKEL_PC), audit=0)
#: A map has this many points, of which a sixth were left out. Each has its own orientation, so no grain helps.
_POINTS = 900
_SIGNALS = (0.3, 0.5, 0.8)
#: Each phase that is given, and those that are left out in turn.
_LEFT_OUT = {
    "nickel": ("silicon", "ferrite", "titanium-alpha", "cementite"),
    "ferrite": ("silicon", "nickel", "sigma"),
    "silicon": ("nickel", "ferrite"),
    "titanium-alpha": ("forsterite", "quartz"),
    "forsterite": ("titanium-alpha",),
}
_PHASE_CODES = ("wrong_phase", "missing_phase", "alike_phases")


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    if work.data:
        _left_out(work)
        _hard_points(work)
        _alike(work)
        _real_map(work.data)


def _clean(work: Workspace, name: str, count: int) -> Array:
    orientations = random_orientations(count, np.random.default_rng(count))
    return kikuchipy_binned(work.library_master(name), NICKEL_DETECTOR, orientations)


def _kept(result: IndexResult) -> Array:
    assert result.probability is not None
    return result.indexed & (result.probability >= 0.5)


def _codes(result: IndexResult) -> str:
    return ", ".join(f"`{found.code}`" for found in result.findings if found.code in _PHASE_CODES)


def _left_out(work: Workspace) -> None:
    table = Table("Given", "Left out", "Indexed", *(f"Caught, kept at {signal}" for signal in _SIGNALS))
    count = _POINTS // 6
    for given, others in _LEFT_OUT.items():
        own = _clean(work, given, _POINTS - count)
        with embed_phases(work.library_master(given), device="cpu") as searcher:
            for other in others:
                clean = np.concatenate([_clean(work, other, count), own])
                results = [index_scan(noisy_frames(clean, signal), searcher, _GIVEN) for signal in _SIGNALS]
                cells = (f"{1 - kept[:count].mean():.1%}, {kept[count:].mean():.1%}" for kept in map(_kept, results))
                table.row(given, other, f"{results[1].indexed[:count].mean():.0%}", *cells)


def _hard_points(work: Workspace) -> None:
    """Nickel that is hard to match must stay, though a sixth of the map is silicon; and must get no second crystal."""
    count = _POINTS // 3
    own, silicon = _clean(work, "nickel", _POINTS - count // 2), _clean(work, "silicon", count // 2)
    cases = {
        "Two grains, half each": (own[:count] + own[-count:], 0.5),
        "Blurred by 1 pixel": (gaussian_filter(own[:count], (0, 1, 1)), 0.5),
        "Blurred by 1.5 pixels": (gaussian_filter(own[:count], (0, 1.5, 1.5)), 0.8),
        "Signal 0.15": (own[:count], 0.15),
    }
    usual = noisy_frames(np.concatenate([own[count:], silicon]), 0.5)
    table = Table("Nickel, a third of the map", "Indexed", "Kept, of those", "Given a second crystal by `--overlap`")
    with embed_phases(work.library_master("nickel"), device="cpu") as searcher:
        for name, (clean, signal) in cases.items():
            frames = np.concatenate([noisy_frames(clean, signal), usual])
            result = index_scan(frames, searcher, replace(_GIVEN, overlap=True))
            assert result.second_phase is not None
            indexed = result.indexed[:count]
            flags = indexed, _kept(result)[:count][indexed], result.second_phase[:count] >= 0
            table.row(name, *(f"{flag.mean():.1%}" for flag in flags))


def _alike(work: Workspace) -> None:
    table = Table("Nickel at signal 0.5, given also", "Median probability", "Highest", "Finding")
    frames = noisy_frames(_clean(work, "nickel", _POINTS // 6), 0.5)
    for other in ("austenite", "ferrite"):
        with embed_phases([work.library_master(name) for name in ("nickel", other)], device="cpu") as searcher:
            result = index_scan(frames, searcher, _GIVEN)
        assert result.probability is not None
        table.row(other, *(f"{of(result.probability):.3f}" for of in (np.median, np.max)), _codes(result))


def _real_map(data: Path) -> None:
    """The half of the map that no constant was fitted to."""
    table = Table("The real superalloy, as", "Voltage", "Median `explained`", "Kept", "Finding", "Verdict")
    scan = superalloy(data / "real/superalloy", cols=slice(100, 200))
    for phase, kv in (("Ni", None), ("Ni", 30), ("Ni", 20), ("Si", None), ("Si", 30), ("Si", 20)):
        with embed_phases(phase, kv=kv, device="cpu") as searcher:
            result = index_scan(scan, searcher, Settings(audit=0))
        figures = f"{np.nanmedian(result.explained):.2f}", f"{_kept(result).mean():.1%}"
        table.row(phase, f"{kv} kV" if kv else "not given", *figures, _codes(result), result.verdict)
