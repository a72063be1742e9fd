"""Our master patterns against EMsoft's, and the paper's procedure beside the default preparation."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, size_text, unit
from indexsvc.crystal import load_structure, misorientation_deg, quaternions_from_euler
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import Detector, ForwardModel, MasterPattern, circular_mask, fit_black_level, load_master
from indexsvc.forward.dynamical import estimate_seconds
from indexsvc.forward.gradients import blurred
from indexsvc.forward.projection import sample_hemispheres
from indexsvc_client import SearchOptions, Settings, embed, index_scan, open_scan
from indexsvc_client.analysis.background import Screen
from indexsvc_client.pipeline.start import Background, mean_pattern
from tests.crystals import GALLIUM_ARSENIDE, write_cif
from tests.oracles import NICKEL_SCAN, stored_nickel_euler
from tools.benchmark.common import DETECTOR, INDEXSVC, IRON, Table, Workspace, each, iron_images, run_measured, timed

_SMOOTHING_DEG = 0.5
_DIRECTIONS = unit(np.random.default_rng(0).normal(size=(100_000, 3)))
_WHOLE_MODEL = ForwardModel(energy_weighting=True, background=True, point_spread_px=0.3, oversample=2)
_EXACT = SearchOptions(mode="exact")
_PROCEDURES = {
    "default": Settings(search=_EXACT),
    "the paper's": Settings(search=_EXACT, highpass_px=0, fit_background=False, estimator="plain"),
}


def _both_ways(master: MasterPattern, sigma_deg: float) -> Array:
    hemispheres = (blurred(master, sigma_deg) if sigma_deg else master).hemispheres
    return sample_hemispheres(hemispheres, np.stack([_DIRECTIONS, -_DIRECTIONS]))


def _correlation(first: Array, second: Array) -> float:
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1])


def _masters(work: Workspace) -> dict[str, MasterPattern]:
    work.folder.mkdir(parents=True, exist_ok=True)
    cases = [("Ni", "kikuchipy's", work.master)]
    if work.data:
        names = {"Ni": "nickel", "ferrite": "ferrite", "austenite": "austenite", "Si": "silicon"}
        names |= {
            "alpha-Ti": "titanium-alpha",
            str(write_cif(work.folder, *GALLIUM_ARSENIDE, name="GaAs")): "gallium-arsenide",
        }
        cases += [(crystal, "the library's", work.library(name)) for crystal, name in names.items()]
    headings = (
        "Estimate, s",
        "Seconds",
        "Peak private memory",
        "Against",
        "Correlation",
        f"Smoothed by {_SMOOTHING_DEG}°",
    )
    table, made, polar = Table("20 kV", *headings), {}, None
    for crystal, source, theirs in cases:
        name, cost = Path(crystal).stem, ["", "", ""]
        if name not in made:
            estimate, out = estimate_seconds(load_structure(crystal)), work.folder / "master.h5"
            seconds, private, _ = run_measured(*INDEXSVC, "master", crystal, "--out", out)
            made[name], cost = load_master(out, by_energy=True), [*each([estimate, seconds], 0), size_text(private)]
        sharp, smooth = ([_both_ways(m, sigma) for m in (made[name], theirs)] for sigma in (0, _SMOOTHING_DEG))
        table.row(name, *cost, source, *each([_correlation(*sharp), _correlation(*smooth)]))
        if not theirs.phase.is_centrosymmetric:
            polar = _correlation(*(forth - back for forth, back in smooth))
    if polar is not None:
        Table("GaAs, smoothed", "Correlation").row("The part that changes sign with the polarity", f"{polar:.3f}")
    return made


def _procedures(
    work: Workspace,
    title: str,
    scan: Path | Array,
    truth: Array,
    detector: Detector,
    cases: dict[str, tuple[MasterPattern, ForwardModel]],
) -> None:
    table = Table(title, "Build, s", "Preparation", "Indexed", "Mean score", "Median significance", "Largest error, °")
    for name, (master, model) in cases.items():
        path = work.folder / "masters"
        dictionary, seconds = timed(
            partial(
                build_dictionary,
                master,
                detector,
                path,
                grid=work.grid,
                model=model,
                mask=circular_mask(detector.shape),
            )
        )
        with embed(dictionary, "cpu") as searcher:
            for procedure, settings in _PROCEDURES.items():
                background: Background = "auto" if settings.fit_background else "none"
                result = index_scan(scan, searcher, settings, background=background)
                forced = index_scan(scan, searcher, replace(settings, min_significance=0), background=background)
                error = misorientation_deg(forced.orientations, truth, master.phase.symmetry).max()
                figures = f"{result.score.mean():.3f}", f"{np.median(result.significance):.1f}", f"{error:.2f}"
                table.row(name, f"{seconds:.0f}", procedure, f"{result.indexed.sum()} of {len(result)}", *figures)
        shutil.rmtree(path)


def run(work: Workspace) -> None:
    made, plain, screen = _masters(work), ForwardModel(), circular_mask(DETECTOR.shape)
    with open_scan(NICKEL_SCAN) as scan:
        level, _ = fit_black_level(made["Ni"], DETECTOR, mean_pattern(scan, Screen(screen)), screen)
    cases = {
        "EMsoft's master": (work.master, plain),
        "ours": (made["Ni"], plain),
        "ours, with the paper's detector model": (made["Ni"], _WHOLE_MODEL),
        f"and a fitted black level, {level:g}": (made["Ni"], replace(_WHOLE_MODEL, black_level=level)),
    }
    _procedures(
        work, "Nine real nickel patterns", NICKEL_SCAN, quaternions_from_euler(stored_nickel_euler()), DETECTOR, cases
    )
    if work.data:
        cases = {
            "ours": (made["ferrite"], plain),
            "ours, with the paper's detector model": (made["ferrite"], _WHOLE_MODEL),
        }
        _procedures(work, "EMsoft's iron images, 8×8, 16 dB", *iron_images(work.data, "8x8_16dB"), IRON, cases)
