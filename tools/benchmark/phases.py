"""Other phases, and calibration. These need the public data; see docs/performance.md."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from indexsvc.crystal import misorientation_deg
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import Detector
from indexsvc_client import Searcher, Settings, calibrate, embed, index_scan, open_scan
from indexsvc_client.simulation import random_orientations
from tools.benchmark.common import DETECTOR, IRON, Table, Workspace, each, iron_images
from tools.benchmark.patterns import frames, projected_by_kikuchipy

_PLAIN, _REFINE = Settings(audit=0), Settings(refine=True, audit=0)


@contextmanager
def _searcher(work: Workspace, names: list[str], detector: Detector = DETECTOR, scale: float = 1) -> Iterator[Searcher]:
    masters, path = [work.library(name) for name in names], work.folder / "phases"
    try:
        with embed(build_dictionary(masters, detector, path, grid=round(scale * work.grid)), "cpu") as searcher:
            searcher.expect(10**6)
            yield searcher
    finally:
        shutil.rmtree(path, ignore_errors=True)


def run(work: Workspace) -> None:
    if work.data is None:
        print("Skipped: this needs --data.")
        return
    _iron(work, work.data)
    _calibration(work, work.data)

    truth = random_orientations(1000, np.random.default_rng(0))
    table = Table("Signal 0.5", "Entries", "Indexed", "Wrong by 3°", "Median error, °", "Refined: wrong", "Median, °")
    for name, scale in (("titanium-alpha", 0.8), ("quartz", 0.7), ("forsterite", 0.6), ("sigma", 0.7)):
        master, cells = work.library(name), []
        patterns = frames(projected_by_kikuchipy(master, truth), 0.5)
        with _searcher(work, [name], scale=scale) as searcher:
            for settings in (_PLAIN, _REFINE):
                result = index_scan(patterns, searcher, settings)
                error = misorientation_deg(result.orientations, truth, master.phase.symmetry)[result.indexed]
                cells += [f"{np.mean(error > 3):.1%}", f"{np.median(error):.2f}"]
            label, entries = f"{name}, grid {round(scale * work.grid)}", f"{searcher.description.entries:,}"
            table.row(label, entries, f"{result.indexed.mean():.1%}", *cells)

    names = ["ferrite", "austenite"]
    clean = np.concatenate([projected_by_kikuchipy(work.library(name), truth) for name in names])
    with _searcher(work, names) as searcher:
        right = index_scan(frames(clean, 0.5), searcher).phase == np.repeat([0, 1], len(truth))
    Table("Signal 0.5", "Right phase").row("ferrite and austenite", f"{right.mean():.1%}")


def _iron(work: Workspace, data: Path) -> None:
    table = Table("EMsoft's iron images", "Indexed", "Largest error, °", "Refined, °")
    with _searcher(work, ["ferrite"], IRON) as searcher:
        for kind in (f"{size}_{noise}" for size in ("4x4", "8x8") for noise in ("nonoise", "16dB", "10dB", "7dB")):
            images, truth = iron_images(data, kind)
            results = [index_scan(images, searcher, settings) for settings in (_PLAIN, _REFINE)]
            errors = [misorientation_deg(r.orientations, truth[r.col], r.phases[0].symmetry) for r in results]
            indexed = f"{results[0].indexed.sum()} of {len(results[0])}"
            table.row(kind.replace("_", ", "), indexed, *each([np.nanmax(error) for error in errors], 2))


def _calibration(work: Workspace, data: Path) -> None:
    table = Table("Calibration", "Pattern centre", "From the first, °")
    with open_scan(data / "iron-emsoft/Fe_bcc_*_4x4_nonoise.png") as scan:
        guess = Detector(scan.pattern_shape, (0.55, 1 / 3 - 0.05, 0.675), camera_tilt_deg=5)
        fit = calibrate(scan, work.library("ferrite"), guess)
    table.row("iron, from 0.05 off; truly 0.5, 0.3333, 0.625", ", ".join(each(fit.detector.pc, 4)), "")
    silicon, found = work.library("silicon"), []
    for name in ("si_in", "si_out5mm", "si_out10mm"):
        with open_scan(data / f"silicon/{name}.h5") as scan:
            fit = calibrate(scan, silicon, search_all=True)
        found.append(fit.orientations)
        angle = misorientation_deg(found[-1], found[0], silicon.phase.symmetry)[0]
        table.row(f"{name}, no guess", ", ".join(each(fit.detector.pc, 4)), f"{angle:.2f}")
