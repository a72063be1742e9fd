"""The ring dictionary: its size, and its accuracy on many geometries, beside a dictionary for one detector."""

import time
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import Dictionary, build_dictionary, build_ring_dictionary
from indexsvc.forward import Detector, MasterPattern, circular_mask
from indexsvc_client import (
    Geometry,
    IndexResult,
    PixelClass,
    Searcher,
    Settings,
    connect,
    embed,
    index_scan,
)
from indexsvc_client.simulation import (
    Microstructure,
    SimulatedScan,
    camera_background,
    expose,
    precision_and_recall,
    random_orientations,
    with_noise,
)
from tests.oracles import kikuchipy_binned
from tools.benchmark.measuring import serving
from tools.benchmark.patterns import errors_deg
from tools.benchmark.tables import Table, decimals
from tools.benchmark.workspace import NICKEL_DETECTOR, NICKEL_PC, Workspace

_MAP_SHAPE = (20, 30)
_POINTS = _MAP_SHAPE[0] * _MAP_SHAPE[1]
_SCREENS = {"square": (60, 60), "oblong": (60, 80), "round": (60, 60)}
_DISTANCES = (0.4, 0.7, 1.0)
_ACCURACY = ("Within 1°", "Median error, °", "Covered", "Centre off by")


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    master = work.nickel_master
    rings, fixed = _build(work, master)
    with serving(rings) as (address, _), connect(address) as client:
        _geometries(master, client)
        _moving_centre(master, client)
        with embed(fixed) as searcher:
            _weak_patterns(master, client, searcher)
            _classes(master, client, searcher)


def _build(work: Workspace, master: MasterPattern) -> tuple[Dictionary, Dictionary]:
    builders = {
        "rings": lambda grid: build_ring_dictionary(master, work.folder / "nickel-rings", grid=grid),
        "fixed, 60×60": lambda grid: build_dictionary(master, NICKEL_DETECTOR, work.folder / "nickel-fixed", grid=grid),
    }
    table = Table("Nickel", "Entries", "MB", "Seconds to build")
    built = []
    for name, build in builders.items():
        build(20)  # This compiles the kernels.
        began = time.perf_counter()
        built.append(build(work.grid))
        seconds = time.perf_counter() - began
        table.row(name, f"{built[-1].description.entries:,}", f"{built[-1].size_bytes / 1e6:,.0f}", f"{seconds:.1f}")
    return built[0], built[1]


def _frames(clean: Array, signal: float, rng: np.random.Generator) -> Array:
    frames = expose(with_noise(clean, signal, rng), camera_background((clean.shape[1], clean.shape[2])))
    return frames.reshape(-1, _MAP_SHAPE[1], *clean.shape[1:])


def _accuracy(result: IndexResult, truth: Array, centres: Array) -> list[str]:
    errors = errors_deg(result, truth)
    assert result.pc is not None
    return [
        f"{np.mean(errors < 1):.1%}",
        f"{np.nanmedian(errors):.3f}",
        f"{np.mean(errors <= result.error_deg):.1%}",
        f"{np.abs(result.pc - centres).max():.4f}",
    ]


def _geometries(master: MasterPattern, rings: Searcher) -> None:
    rng = np.random.default_rng(0)
    table = Table("Screen", "Distance", "Centre given", *_ACCURACY)
    for screen, shape in _SCREENS.items():
        for distance in _DISTANCES:
            detector = Detector(shape, (rng.uniform(0.42, 0.58), rng.uniform(0.15, 0.4), distance))
            truth = random_orientations(_POINTS, rng)
            frames = _frames(kikuchipy_binned(master, detector, truth), 0.5, rng)
            if screen == "round":
                frames = frames * circular_mask(shape)
            x, y, z = detector.pc + 0.03 * rng.choice([-1, 1], 3)
            for name, pc in (("0.03 off", (x, y, z)), ("none", None)):
                result = index_scan(frames, rings, Settings(refine=True, geometry=Geometry(pc=pc)))
                table.row(screen, distance, name, *_accuracy(result, truth, np.array(detector.pc)))


def _moving_centre(master: MasterPattern, rings: Searcher) -> None:
    rng = np.random.default_rng(1)
    row, col = (np.indices(_MAP_SHAPE).reshape(2, -1).T / np.subtract(_MAP_SHAPE, 1) - 0.5).T
    table = Table("The centre moves by 0.1", "Camera tilt, °", "Fitted tilt, °", *_ACCURACY)
    for name, sign, tilt_deg in (("upwards", -1, 0), ("downwards", 1, 0), ("upwards, tilt not given", -1, 8)):
        elevation = np.radians(20 + tilt_deg)
        centres = NICKEL_PC + 0.1 * sign * np.column_stack([col, row * np.cos(elevation), -row * np.sin(elevation)])
        truth = random_orientations(_POINTS, rng)
        clean = kikuchipy_binned(master, replace(NICKEL_DETECTOR, camera_tilt_deg=tilt_deg), truth, centres)
        result = index_scan(_frames(clean, 0.5, rng), rings)
        assert result.detector is not None
        table.row(name, tilt_deg, f"{result.detector.camera_tilt_deg:.2f}", *_accuracy(result, truth, centres))


def _weak_patterns(master: MasterPattern, rings: Searcher, fixed: Searcher) -> None:
    rng = np.random.default_rng(2)
    truth = random_orientations(3 * _POINTS, rng)
    clean = kikuchipy_binned(master, NICKEL_DETECTOR, truth)
    given = Settings(refine=True, geometry=Geometry(fit=False, pc=NICKEL_PC))
    table = Table(f"{len(truth):,} patterns, geometry given", "Rings: within 2°", "Wrong", "Fixed: within 2°", "Wrong")
    for signal in (0.12, 0.15):
        frames = _frames(clean, signal, rng)
        results = index_scan(frames, rings, given), index_scan(frames, fixed, Settings(refine=True))
        errors = [errors_deg(result, truth) for result in results]
        table.row(f"signal {signal}", *(np.sum(kind) for own in errors for kind in (own < 2, own >= 2)))


def _classes(master: MasterPattern, rings: Searcher, fixed: Searcher) -> None:
    scan = SimulatedScan(master, NICKEL_DETECTOR, Microstructure(shape=(150, 200), grains=60))
    classes = [index_scan(scan, searcher, Settings(refine=True)).pixel_class for searcher in (rings, fixed)]
    table = Table("150×200 map of 60 grains", "Rings: precision", "Recall", "Fixed: precision", "Recall")
    for kind in (PixelClass.NOISY_BACKGROUND, PixelClass.SHIFTED_BACKGROUND, PixelClass.GRAIN_BOUNDARY):
        figures = [
            figure for found in classes for figure in precision_and_recall(found == kind, scan.true_class == kind)
        ]
        table.row(kind.label, *decimals(figures))
