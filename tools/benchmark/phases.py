"""Other phases, and calibration. These need the public data; see docs/accuracy.md."""

import itertools
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import misorientation_deg, quaternions_from_euler
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import Detector
from indexsvc_client import Searcher, Settings, calibrate, embed, index_scan, open_scan
from indexsvc_client.simulation import random_orientations
from tests.iron_images import iron_images, published_iron_euler
from tools.benchmark.patterns import errors_deg, noisy_frames, projected_by_kikuchipy
from tools.benchmark.tables import Table, decimals
from tools.benchmark.workspace import IRON_DETECTOR, LONG_RUN, NICKEL_DETECTOR, Workspace

_UNREFINED = Settings(audit=0)
_REFINED = Settings(refine=True, audit=0)
# The grid of each phase, as a fraction of nickel's. A lower symmetry has more entries on the same grid.
_GRID_FRACTIONS = {"titanium-alpha": 0.8, "quartz": 0.7, "forsterite": 0.6, "sigma": 0.7}
_WRONG_DEG = 3  # An orientation with a larger error than this counts as wrong.


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    if work.data is None:
        print("Skipped: this needs --data.")
        return
    _iron(work, work.data / "iron-emsoft")
    _calibration(work, work.data)
    truth = random_orientations(1000, np.random.default_rng(0))
    _lower_symmetries(work, truth)
    _two_phases(work, truth)


@contextmanager
def _searching(work: Workspace, names: list[str], detector: Detector, grid: int) -> Iterator[Searcher]:
    """A searcher of a dictionary of the library's named phases, which is deleted afterwards."""
    masters = [work.library_master(name) for name in names]
    path = work.folder / "phases"
    try:
        with embed(build_dictionary(masters, detector, path, grid=grid), "cpu") as searcher:
            searcher.expect(LONG_RUN)
            yield searcher
    finally:
        shutil.rmtree(path, ignore_errors=True)


def _iron(work: Workspace, folder: Path) -> None:
    truth = quaternions_from_euler(published_iron_euler(folder))
    table = Table("EMsoft's iron images", "Indexed", "Largest error, °", "Refined, °")
    with _searching(work, ["ferrite"], IRON_DETECTOR, work.grid) as searcher:
        for binning, noise in itertools.product(("4x4", "8x8"), ("nonoise", "16dB", "10dB", "7dB")):
            images = iron_images(folder, f"{binning}_{noise}")
            unrefined = index_scan(images, searcher, _UNREFINED)
            refined = index_scan(images, searcher, _REFINED)
            largest = [np.nanmax(errors_deg(result, truth[result.col])) for result in (unrefined, refined)]
            table.row(f"{binning}, {noise}", f"{unrefined.indexed.sum()} of {len(unrefined)}", *decimals(largest, 2))


def _calibration(work: Workspace, data: Path) -> None:
    table = Table("Calibration", "Pattern centre", "From the first, °")
    with open_scan(iron_images(data / "iron-emsoft", "4x4_nonoise")) as scan:
        guess = Detector(scan.pattern_shape, (0.55, 1 / 3 - 0.05, 0.675), camera_tilt_deg=5)
        fit = calibrate(scan, work.library_master("ferrite"), guess)
    table.row("iron, from 0.05 off; truly 0.5, 0.3333, 0.625", ", ".join(decimals(fit.detector.pc, 4)), "")

    # These show one crystal with the screen at three distances, so they should give one orientation.
    silicon = work.library_master("silicon")
    orientations = []
    for name in ("si_in", "si_out5mm", "si_out10mm"):
        with open_scan(data / f"silicon/{name}.h5") as scan:
            fit = calibrate(scan, silicon, search_all=True)
        orientations.append(fit.orientations)
        from_first_deg = misorientation_deg(fit.orientations, orientations[0], silicon.phase.symmetry)[0]
        table.row(f"{name}, no guess", ", ".join(decimals(fit.detector.pc, 4)), f"{from_first_deg:.2f}")


def _lower_symmetries(work: Workspace, truth: Array) -> None:
    table = Table(
        "Signal 0.5", "Entries", "Indexed", f"Wrong by {_WRONG_DEG}°", "Median error, °", "Refined: wrong", "Median, °"
    )
    for name, fraction in _GRID_FRACTIONS.items():
        grid = round(fraction * work.grid)
        frames = noisy_frames(projected_by_kikuchipy(work.library_master(name), truth), 0.5)
        with _searching(work, [name], NICKEL_DETECTOR, grid) as searcher:
            entries = searcher.description.entries
            unrefined = index_scan(frames, searcher, _UNREFINED)
            refined = index_scan(frames, searcher, _REFINED)
        error_cells = []
        for result in (unrefined, refined):
            errors = errors_deg(result, truth)[result.indexed]
            error_cells += [f"{np.mean(errors > _WRONG_DEG):.1%}", f"{np.median(errors):.2f}"]
        table.row(f"{name}, grid {grid}", f"{entries:,}", f"{refined.indexed.mean():.1%}", *error_cells)


def _two_phases(work: Workspace, truth: Array) -> None:
    names = ["ferrite", "austenite"]
    clean = np.concatenate([projected_by_kikuchipy(work.library_master(name), truth) for name in names])
    true_phase = np.repeat([0, 1], len(truth))
    with _searching(work, names, NICKEL_DETECTOR, work.grid) as searcher:
        result = index_scan(noisy_frames(clean, 0.5), searcher)
    table = Table("Signal 0.5", "Right phase")
    table.row("ferrite and austenite", f"{np.mean(result.phase == true_phase):.1%}")
