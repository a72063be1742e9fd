"""The hard samples: full precision, variants and their probability, and overlapping patterns, with what each costs."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, Site, Structure, misorientation_deg, quaternions_from_euler
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.forward import MasterPattern, load_master
from indexsvc.forward.dynamical import MasterSettings, cached_master
from indexsvc_client import Geometry, Searcher, Settings, embed_phases, index_scan, kernel_average_misorientation
from indexsvc_client.simulation import camera_background, expose, random_orientations, with_noise
from tests.oracles import kikuchipy_binned, kikuchipy_projection
from tools.benchmark.measuring import timed
from tools.benchmark.patterns import errors_deg, noisy_frames
from tools.benchmark.tables import Table
from tools.benchmark.workspace import NICKEL_DETECTOR, NICKEL_PC, Workspace

_GIVEN = Settings(refine=True, geometry=Geometry(fit=False, pc=NICKEL_PC), audit=0)
_LARGE = replace(NICKEL_DETECTOR, shape=(240, 240))
_LARGE_PATTERNS = 400
_PATTERNS = 1000
_BOUNDARY_DEG = 0.1
_WRONG_DEG = 3.0
_PROBABILITY_EDGES = (0, 0.6, 0.8, 0.95, 0.999, 1)
#: Iron with the c/a of a martensite. Nothing but its lattice tells its three variants apart.
_TETRAGONAL = Structure(
    Phase("tetragonal", "I 4/m m m", (2.85, 2.85, 2.907, 90, 90, 90)), (Site("Fe", (0, 0, 0), 0.35),)
)
_QUICK_MASTER = MasterSettings(side=401, energies=3, electrons=200_000)


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    with embed_phases(work.nickel_master, device="cpu") as searcher:
        _precision(work.nickel_master, searcher)
        _overlaps(work.nickel_master, searcher)
    if work.data:
        _variants(work)


def _large_frames(clean: Array, signal: float) -> Array:
    return expose(with_noise(clean, signal, np.random.default_rng(1)), camera_background(_LARGE.shape))


def _precision(master: MasterPattern, searcher: Searcher) -> None:
    truth = random_orientations(_LARGE_PATTERNS, np.random.default_rng(0))
    clean = kikuchipy_projection(master, _LARGE, truth)
    table = Table("240×240, signal 0.8", "`--refine-shape`", "Patterns/s", "Median error, °", "Covered", "Blur, °")
    for blur_px, shapes in ((0, (None, (120, 120), "full")), (1.5, (None, "full"))):
        frames = _large_frames(gaussian_filter(clean, (0, blur_px, blur_px)), 0.8)
        for shape in shapes:
            settings = replace(_GIVEN, refine_shape=shape)
            index_scan(frames[:4], searcher, settings)
            result, seconds = timed(index_scan, frames, searcher, settings)
            errors = errors_deg(result, truth)
            table.row(
                f"blurred by {blur_px * _LARGE.pixel_deg():.2f}°" if blur_px else "sharp",
                shape or "",
                f"{len(frames) / seconds:,.0f}",
                f"{np.median(errors):.4f}",
                f"{np.mean(errors <= result.error_deg):.0%}",
                "" if result.blur_deg is None else f"{np.median(result.blur_deg):.2f}",
            )

    col = np.arange(_LARGE_PATTERNS) % 20
    turned = multiply(
        quaternions_from_vectors(np.radians(_BOUNDARY_DEG) * np.outer(col >= 10, [0.6, 0, 0.8])), truth[0]
    )
    frames = _large_frames(kikuchipy_projection(master, _LARGE, turned), 0.8).reshape(20, 20, *_LARGE.shape)
    table = Table(
        f"KAM, a {_BOUNDARY_DEG}° boundary", "Least beside it, °", "Most elsewhere, °", "Mean there, °", "Floor, °"
    )
    for shape in (None, "full"):
        kam = kernel_average_misorientation(index_scan(frames, searcher, replace(_GIVEN, refine_shape=shape)))
        beside = (col == 9) | (col == 10)
        elsewhere = kam.angle_deg[~beside]
        figures = kam.angle_deg[beside].min(), elsewhere.max(), elsewhere.mean(), kam.floor_deg[~beside].mean()
        table.row(shape or "60×60", *(f"{figure:.4f}" for figure in figures))


def _overlaps(master: MasterPattern, searcher: Searcher) -> None:
    rng = np.random.default_rng(2)
    truths = [random_orientations(_PATTERNS, rng) for _ in range(2)]
    first, second = (kikuchipy_binned(master, NICKEL_DETECTOR, truth) for truth in truths)
    table = Table(
        "Second grain",
        "Signal",
        "Patterns/s",
        "Without",
        "Given a second",
        "Both within 1°",
        "Median fraction",
        "The first's error, °",
        "Without",
    )
    for fraction, signal in ((0, 0.5), (0, 1), (0.2, 0.5), (0.3, 0.5), (0.45, 0.5), (0.15, 0.8)):
        frames = noisy_frames((1 - fraction) * first + fraction * second, signal)
        index_scan(frames[:4], searcher, replace(_GIVEN, overlap=True))
        result, seconds = timed(index_scan, frames, searcher, replace(_GIVEN, overlap=True))
        single, single_s = timed(index_scan, frames, searcher, _GIVEN)
        assert result.second_euler_rad is not None and result.second_fraction is not None
        found = np.stack([result.orientations, quaternions_from_euler(result.second_euler_rad)])
        errors = misorientation_deg(found[:, None], np.array(truths), master.phase.symmetry)  # (found, true, n)
        has_both = (errors.min(axis=0) < 1).all(axis=0)
        table.row(
            f"{fraction:.0%}",
            signal,
            f"{len(frames) / seconds:,.0f}",
            f"{len(frames) / single_s:,.0f}",
            f"{np.mean(result.second_fraction > 0):.1%}",
            f"{has_both.mean():.1%}" if fraction else "",
            f"{np.median(result.second_fraction[has_both]):.2f}" if has_both.any() else "",
            f"{np.nanmedian(errors[0].min(axis=0)):.3f}",
            f"{np.nanmedian(np.fmin(*(errors_deg(single, truth) for truth in truths))):.3f}",
        )


def _variants(work: Workspace) -> None:
    quartz = work.library_master("quartz")
    cases = {
        "quartz": [quartz],
        "sigma": [work.library_master("sigma")],
        "tetragonal, c/a 1.02": [load_master(cached_master(_TETRAGONAL, _QUICK_MASTER))],
        "quartz, both hands": [quartz, quartz.other_hand()],
        "GaAs": [work.library_master("gallium-arsenide")],
    }
    table = Table("Phase", "Signal", "Patterns/s", "Indexed", "Wrong", "Given ≥ 0.95", "Wrong among those")
    probabilities, rights = [], []
    truth = random_orientations(_PATTERNS, np.random.default_rng(3))
    for name, masters in cases.items():
        clean = kikuchipy_binned(masters[0], NICKEL_DETECTOR, truth)
        with embed_phases(masters, device="cpu") as searcher:
            index_scan(noisy_frames(clean[:4], 0.5), searcher, _GIVEN)
            for signal in (0.5, 0.2):
                result, seconds = timed(index_scan, noisy_frames(clean, signal), searcher, _GIVEN)
                assert result.probability is not None
                probability = result.probability[result.indexed]
                is_right = ((result.phase == 0) & (errors_deg(result, truth) < _WRONG_DEG))[result.indexed]
                is_sure = probability >= 0.95
                flags = result.indexed, ~is_right, is_sure, ~is_right[is_sure]
                percentages = (f"{own.mean():.1%}" if len(own) else "" for own in flags)
                table.row(name, signal, f"{len(result) / seconds:,.0f}", *percentages)
                probabilities.append(probability)
                rights.append(is_right)
    _calibration(np.concatenate(probabilities), np.concatenate(rights))


def _calibration(probability: Array, is_right: Array) -> None:
    table = Table("Probability", "Points", "Its mean", "Right")
    bins = np.digitize(probability, _PROBABILITY_EDGES[1:-1])
    for number, (low, high) in enumerate(pairwise(_PROBABILITY_EDGES)):
        own = bins == number
        table.row(f"{low} to {high}", f"{own.sum():,}", f"{probability[own].mean():.3f}", f"{is_right[own].mean():.3f}")
