"""`indexsvc identify` with the whole public library, and the hand of a real tellurium pattern. It needs the data."""

import json
import subprocess
from pathlib import Path

import numpy as np

from indexsvc.forward import POLARITIES
from indexsvc_client import load_result
from indexsvc_client.simulation import random_orientations
from tests.oracles import kikuchipy_binned
from tools.benchmark.measuring import INDEXSVC, run_measured, timed
from tools.benchmark.patterns import noisy_frames
from tools.benchmark.tables import Table
from tools.benchmark.workspace import NICKEL_DETECTOR, Workspace

_MAP_SHAPE = (30, 40)
#: The fraction of each phase in each simulated map. The last is given a library without forsterite.
_MAPS = (
    {"ferrite": 0.97, "sigma": 0.03},
    {"nickel": 0.6, "titanium-alpha": 0.4},
    {"ferrite": 0.7, "forsterite": 0.3},
)
_REAL = ("real/cementite/fe3c_2.tif", "real/iron-white-is-zero/Fe_pattern_1.tif", "silicon/si_in.h5")


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    if work.data:
        _identify(work, work.data)
        _tellurium(work, work.data / "real/tellurium")


def _identify(work: Workspace, data: Path) -> None:
    table = Table("No centre given", "Found", "Unexplained", "Seconds")
    library = sorted((data / "masters").glob("*.sht"))

    def row(name: str, scan: Path, phases: list[Path]) -> None:
        command = [*INDEXSVC, "identify", str(scan), "--json", *(f"--phase={path}" for path in phases)]
        output, seconds = timed(subprocess.check_output, command, stderr=subprocess.DEVNULL)
        summary = json.loads(output)
        found = [
            " or ".join(Path(own["source"]).stem for own in (phase, *phase["alike"])) + f" {phase['fraction']:.1%}"
            for phase in summary["phases"]
        ]
        table.row(name, ", ".join(found), f"{summary['unexplained']:.1%}", f"{seconds:.0f}")

    for path in _REAL:
        row(f"real: {Path(path).name}", data / path, library)
    row("real: fe3c_2.tif, without cementite", data / _REAL[0], [path for path in library if path.stem != "cementite"])
    for fractions in _MAPS:
        phases = [path for path in library if fractions is not _MAPS[-1] or path.stem != "forsterite"]
        name = ", ".join(f"{phase} {fraction:.0%}" for phase, fraction in fractions.items())
        row(name + ("" if phases == library else ", without forsterite"), _write_map(work, fractions), phases)


def _write_map(work: Workspace, fractions: dict[str, float]) -> Path:
    rng = np.random.default_rng(0)
    points = _MAP_SHAPE[0] * _MAP_SHAPE[1]
    clean = [
        kikuchipy_binned(work.library_master(name), NICKEL_DETECTOR, random_orientations(round(fraction * points), rng))
        for name, fraction in fractions.items()
    ]
    path = work.folder / "scan.npy"
    np.save(path, noisy_frames(np.concatenate(clean), 0.5).reshape(*_MAP_SHAPE, *NICKEL_DETECTOR.shape))
    return path


def _tellurium(work: Workspace, folder: Path) -> None:
    table = Table("Real tellurium, given both CIFs", "Found", "Score", "Lead", "Probability")
    out = work.folder / "result.h5"
    phases = [f"--phase={path}" for path in sorted(folder.glob("*.cif"))]
    for flags in (*(("--polarity", polarity) for polarity in POLARITIES), ("--refine-shape", "full")):
        run_measured(
            *INDEXSVC, "index", folder / "pattern.png", *phases, "--kv=15", *flags, "--out", out, "--no-pictures"
        )
        result = load_result(out)
        figures = (result.arrays[name][0] for name in ("refined_score", "runner_up_margin", "probability"))
        table.row(" ".join(flags), result.phases[result.phase[0]].space_group, *(f"{figure:.3f}" for figure in figures))
