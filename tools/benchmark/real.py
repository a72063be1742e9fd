"""Real patterns, which have no true orientations: each check holds one result against another that it did not see.

The constants of the bounds were set on the left half of the superalloy map, so its right half is their test.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import misorientation_deg, quaternions_from_euler
from indexsvc_client import Camera, Geometry, IndexResult, Job, PixelClass, Run, Settings, embed_phases, open_scan
from indexsvc_client.geometry.plane import grain_numbers
from indexsvc_client.matching import matcher_for
from indexsvc_client.run.start import start_pipeline
from tests.oracles import NICKEL_SCAN, stored_nickel_euler
from tests.real_map import superalloy, with_shot_noise
from tools.benchmark.tables import Table, decimals
from tools.benchmark.workspace import Workspace

_CROP = 30
_HALVES = {"left": slice(0, 100), "right": slice(100, 200)}
#: A grain's mean pattern is that of its interior points, if it has this many.
_FEWEST_POINTS = 20
#: Grains within this angle count as one orientation.
_OTHER_GRAIN_DEG = 5
#: A point of a noisy map is right if it lies within this angle of its orientation with no noise added.
_RIGHT_DEG = 2
_SINGLE_PATTERNS = {
    "real/nickel-edax": "Ni",
    "real/nickel-1840/HR_test_2x2_random3_Ni_1840_0000.jpg": "Ni",
    "real/iron-white-is-zero/Fe_pattern_1.tif": "ferrite",
    "silicon/si_in.h5": "Si",
}
#: Real patterns, each with its phase and the centre that its source gives or that `calibrate` finds at 120 pixels.
_KNOWN_CENTRES = {
    "silicon/si_in.h5": ("silicon", (0.5195, 0.1551, 0.4866)),
    "real/iron-white-is-zero/Fe_pattern_1.tif": ("ferrite", (0.487, 0.453, 0.568)),
    "real/cementite/fe3c_2.tif": ("cementite", (0.4821, 0.3904, 0.5834)),
}

_Index: TypeAlias = Callable[..., IndexResult]


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    if work.data is None:
        print("This suite needs --data.")
        return
    patterns = superalloy(work.data / "real/superalloy")
    with embed_phases("Ni", grid=work.grid) as nickel:

        def index(scan: Any, geometry: Geometry | None = None, **more: Any) -> IndexResult:
            return Run(Job(scan, settings=Settings(geometry=geometry or Geometry()), **more), nickel).execute()

        whole = index(patterns)
        _whole_map(whole)
        _crops(index, patterns, whole)
        _unseen_grains(index, patterns, whole)
        _screen_halves(index, patterns, whole)
        _noise(index, patterns, whole)
        _single_nickel(index)
    _known_centres(work, work.data)
    _silicon(work, work.data)
    _voltages(work, work.data, whole)


def _apart_deg(result: IndexResult, others: Array) -> Array:
    return misorientation_deg(result.orientations, others.reshape(-1, 4), result.phases[0].symmetry)


def _on_map(result: IndexResult) -> Array:
    return result.orientations.reshape(*result.grid.shape, 4)


def _stated(result: IndexResult, **more: Any) -> Geometry:
    assert result.detector is not None
    return Geometry(pc=result.detector.pc, **more)


def _whole_map(whole: IndexResult) -> None:
    assert whole.precision_deg is not None and whole.refined_score is not None
    table = Table("Whole map, nothing given", "Indexed", "Bound, °", "Precision, °", "Refined score", "Verdict")
    medians = map(np.nanmedian, (whole.error_deg, whole.precision_deg, whole.refined_score))
    table.row("medians", f"{whole.indexed.mean():.1%}", *decimals(medians, 2), whole.verdict)


def _crops(index: _Index, patterns: Array, whole: IndexResult) -> None:
    table = Table("Nine 30×30 crops, each fitted alone", "Largest median, °", "Covered", "Least covered", "Bounds, °")
    for name, half in _HALVES.items():
        medians, covered, bounds = [], [], []
        for row, col in itertools.product((0, 35, 70), repeat=2):
            part = np.s_[row : row + _CROP, half.start + col : half.start + col + _CROP]
            crop = index(patterns[part])
            apart = _apart_deg(crop, _on_map(whole)[part])
            medians.append(np.nanmedian(apart))
            covered.append(np.mean((apart <= crop.error_deg)[np.isfinite(apart)]))
            bounds.append(np.nanmedian(crop.error_deg))
        shares = f"{np.mean(covered):.1%}", f"{min(covered):.0%}"
        table.row(f"{name} half", f"{max(medians):.2f}", *shares, f"{min(bounds):.2f} to {max(bounds):.2f}")


def _unseen_grains(index: _Index, patterns: Array, whole: IndexResult) -> None:
    """Score each grain's mean pattern with a camera that was fitted to no point of that orientation."""
    frames = patterns.reshape(len(whole), *patterns.shape[2:])
    is_interior = whole.pixel_class == PixelClass.GRAIN_INTERIOR
    grains = [
        np.flatnonzero(is_interior & (whole.grain_id == grain)) for grain in np.unique(whole.grain_id[is_interior])
    ]
    grains = [points for points in grains if len(points) >= _FEWEST_POINTS]
    places = np.array([points[len(points) // 2] for points in grains])
    means = np.array([frames[points].mean(axis=0, dtype=np.float32) for points in grains])
    alike = grain_numbers(whole.orientations[places], whole.phase[places], whole.phases, _OTHER_GRAIN_DEG)
    scores = np.zeros((2, len(grains)))
    with (
        embed_phases("Ni", kv=whole.run_record.kv, grid=whole.run_record.dictionary.grid or 0) as nickel,
        open_scan(means) as scan,
    ):
        for number in range(alike.max() + 1):
            unseen = alike == number
            apart = misorientation_deg(
                whole.orientations, whole.orientations[places[unseen][0]], whole.phases[0].symmetry
            )
            record = index(frames[is_interior & (apart > 2 * _OTHER_GRAIN_DEG)][::8]).run_record
            assert record.geometry is not None
            for own, camera in zip(scores, (record.geometry.camera, Camera()), strict=True):
                fitted = replace(record, geometry=replace(record.geometry, camera=camera))
                pipeline = start_pipeline(Job(scan), scan, scan.grid, matcher_for(nickel), fitted=fitted)
                own[unseen] = pipeline.index(scan.grid.row, scan.grid.col, means)["refined_score"][unseen]
    table = Table(
        f"Means of {len(grains)} unseen grains, of {alike.max() + 1} orientations", "Median refined score", "Least"
    )
    for name, own in zip(("the other grains' camera", "an ideal camera"), scores, strict=True):
        table.row(name, *decimals([np.median(own), own.min()]))


def _screen_halves(index: _Index, patterns: Array, whole: IndexResult) -> None:
    table = Table("Right half of the map, on half of the screen", "Median from the other half's, °", "Joint bound, °")
    assert whole.sources is not None
    screen = np.kron(whole.sources.detector_mask, np.ones((2, 2), bool))
    row, col = np.indices(screen.shape) < len(screen) // 2
    for name, is_first in {"left and right": col, "upper and lower": row}.items():
        first, second = (
            index(patterns[::2, _HALVES["right"]][:, ::2], _stated(whole), mask=screen & half)
            for half in (is_first, ~is_first)
        )
        figures = _apart_deg(first, second.orientations), np.hypot(first.error_deg, second.error_deg)
        table.row(name, *decimals(map(np.nanmedian, figures), 2))


def _noise(index: _Index, patterns: Array, whole: IndexResult) -> None:
    table = Table("Right half with noise added", "Right", "Wrong", "Median from the clean map, °", "Covered", "Verdict")
    right = patterns[:, _HALVES["right"]]
    for name, scale, geometry in (
        ("3.6 √grey, centre stated", 3.6, _stated(whole)),
        ("3.6 √grey, `--geometry given`", 3.6, _stated(whole, fit=False)),
        ("2.6 √grey, no centre", 2.6, None),
    ):
        noisy = index(with_shot_noise(right, scale), geometry)
        apart = _apart_deg(noisy, _on_map(whole)[:, _HALVES["right"]])
        covered = np.mean((apart <= noisy.error_deg)[np.isfinite(apart)])
        shares = f"{np.mean(apart < _RIGHT_DEG):.1%}", f"{np.mean(apart >= _RIGHT_DEG):.1%}"
        table.row(name, *shares, f"{np.nanmedian(apart):.2f}", f"{covered:.0%}", noisy.verdict)


def _single_nickel(index: _Index) -> None:
    table = Table("kikuchipy's nine nickel patterns, one at a time", "Inside the bound", "Largest miss, °", "Bounds, °")
    stored = quaternions_from_euler(stored_nickel_euler())
    with open_scan(NICKEL_SCAN) as scan:
        frames, centres, static = scan.read(0, len(scan)), scan.metadata.centres, scan.metadata.static_background
    assert centres is not None
    for name in ("its own centre stated", "no centre"):
        results = [
            index(frame[None], None if name == "no centre" else Geometry(pc=tuple(pc.tolist())), background=static)
            for frame, pc in zip(frames, centres, strict=True)
        ]
        misses = np.concatenate([_apart_deg(result, own) for result, own in zip(results, stored, strict=True)])
        bounds = np.concatenate([result.error_deg for result in results])
        table.row(name, np.sum(misses <= bounds), f"{misses.max():.2f}", f"{bounds.min():.2f} to {bounds.max():.2f}")


def _known_centres(work: Workspace, data: Path) -> None:
    table = Table("One pattern", "Centre", "From the known one", "From the orientation at that centre, °", "Bound, °")
    for path, (phase, known) in _KNOWN_CENTRES.items():
        with embed_phases(work.library_master(phase), grid=work.grid) as searcher:
            kept, *fits = (
                Run(Job(data / path, settings=Settings(geometry=geometry)), searcher).execute()
                for geometry in (Geometry(pc=known, fit=False), Geometry(), Geometry(pc=known))
            )
        for name, fit in zip(("none", "stated"), fits, strict=True):
            assert fit.detector is not None
            miss = f"{np.abs(np.subtract(fit.detector.pc, known)).max():.3f}"
            table.row(phase, name, miss, *decimals([_apart_deg(fit, kept.orientations)[0], fit.error_deg[0]], 2))


def _silicon(work: Workspace, data: Path) -> None:
    table = Table("One silicon crystal at three distances", "Apart, °", "Smaller bound, °")
    with embed_phases("Si", grid=work.grid) as silicon:
        results = {
            name: Run(Job(data / f"silicon/si_{name}.h5"), silicon).execute() for name in ("in", "out5mm", "out10mm")
        }
    for (name, first), (other, second) in itertools.combinations(results.items(), 2):
        figures = _apart_deg(first, second.orientations)[0], min(first.error_deg[0], second.error_deg[0])
        table.row(f"{name} and {other}", *decimals(figures, 2))


def _voltages(work: Workspace, data: Path, whole: IndexResult) -> None:
    table = Table("Voltage", "The bands show, kV", "Used, kV")

    def row(name: str, result: IndexResult) -> None:
        record = result.run_record
        assert record.geometry is not None
        table.row(name, record.geometry.apparent_kv or "cannot tell", f"{record.kv:g}")

    row("superalloy", whole)
    for path, phase in {NICKEL_SCAN: "Ni", **{data / path: phase for path, phase in _SINGLE_PATTERNS.items()}}.items():
        with embed_phases(phase, grid=work.grid) as searcher:
            row(path.name, Run(Job(path), searcher).execute())
