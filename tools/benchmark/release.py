"""Whole commands beside those of the last release, in one run. It needs the git history and the public data."""

import compileall
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from indexsvc.arrays import size_text
from indexsvc.crystal import misorientation_deg
from indexsvc.forward import Detector
from indexsvc_client import IndexResult, load_result
from tests.oracles import NICKEL_MASTER, ROOT
from tests.real_map import superalloy
from tools.benchmark.baseline import numpy_rate
from tools.benchmark.maps import WHOLE_MAP, KnownScan, polycrystal, rock, rock_flags
from tools.benchmark.measuring import PC_FLAGS, Cost, run_measured
from tools.benchmark.tables import Table
from tools.benchmark.workload import random_frames
from tools.benchmark.workspace import NICKEL_PC, Workspace

#: The commit of the last release.
RELEASE = "4f083ba"
_LARGE_SHAPE = (240, 240)
_LARGE_MAP = (40, 100)
_LARGE_SIGNAL = 0.8
_WARM_UP_ROWS = 4


def run(work: Workspace) -> None:
    """Print the suite's table."""
    if not work.data:
        return
    trees = _exported_release(work), ROOT
    for tree in trees:
        for package in ("indexsvc", "clients"):  # pip does this as it installs.
            compileall.compile_dir(tree / package, quiet=1)
    table = Table("Scan", "Release, s", "Now, s", "Speed-up", "Patterns/s", "× NumPy", "Peak memory", "Answers")
    table.row("NumPy", "", "", "", f"{numpy_rate():.0f}", 1, "", "")

    def both(path: Path, *flags: object) -> tuple[list[object], list[IndexResult]]:
        """The cells of the speed, and the two results. A few rows go first, which fills each tree's cache."""
        np.save(work.folder / "few.npy", np.load(path, mmap_mode="r")[:_WARM_UP_ROWS])
        for tree in trees:
            _index(work, tree, work.folder / "few.npy", flags)
        (before, now), results = zip(*(_index(work, tree, path, flags) for tree in trees), strict=True)
        rate = len(results[1]) / now.seconds
        seconds = f"{before.seconds:.1f}", f"{now.seconds:.1f}", f"{before.seconds / now.seconds:.2f}"
        return [*seconds, f"{rate:,.0f}", f"{rate / numpy_rate():.0f}", size_text(now.resident_bytes)], list(results)

    def known(name: str, scan: KnownScan, *flags: object) -> None:
        cells, results = both(scan.path, *flags, *PC_FLAGS)
        errors = [scan.errors_deg(result) for result in results]
        answers = (f"{np.mean(own < 1):.2%} right, median {np.median(own):.4f}°" for own in errors)
        table.row(name, *cells, ", and now ".join(answers))

    known("Nickel, 384×512", polycrystal(work, WHOLE_MAP), "--phase", NICKEL_MASTER)
    cells, results = both(_repeated_superalloy(work), "--phase", "Ni")
    table.row("The superalloy, repeated to 384×512", *cells, _agreement(*results))
    known("Five phases, 100×200", rock(work, 5), *rock_flags(work, 5))
    known("240×240, `--refine-shape full`", _large_patterns(work), "--phase", NICKEL_MASTER, "--refine-shape", "full")


def _exported_release(work: Workspace) -> Path:
    tree = (work.folder / f"release-{RELEASE}").resolve()
    if not tree.exists():
        archive = tree.with_suffix(".tar")
        subprocess.run(["git", "archive", "--output", archive, RELEASE], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(tree, filter="data")
        archive.unlink()
    return tree


def _index(work: Workspace, tree: Path, scan: Path, flags: tuple[object, ...]) -> tuple[Cost, IndexResult]:
    """Index a scan with the source in a tree. The release has a cache of its own."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tree), str(tree / "clients")])}
    if tree != ROOT:
        environment["INDEXSVC_CACHE"] = str(tree / "cache")
    out = work.folder / "result.h5"
    out.unlink(missing_ok=True)
    command = sys.executable, "-P", "-m", "indexsvc_cli", "index", scan, *flags, "--out", out, "--no-pictures"
    return run_measured(*command, environment=environment), load_result(out)


def _repeated_superalloy(work: Workspace) -> Path:
    """The real map's first 96 rows, repeated."""
    assert work.data is not None
    path = work.folder / "superalloy-repeated.npy"
    if not path.exists():
        patterns = superalloy(work.data / "real/superalloy", rows=slice(0, WHOLE_MAP[0] // 4))
        np.save(path, np.tile(patterns.take(range(WHOLE_MAP[1]), axis=1, mode="wrap"), (4, 1, 1, 1)))
    return path


def _agreement(before: IndexResult, now: IndexResult) -> str:
    apart_deg = misorientation_deg(before.orientations, now.orientations, now.phases[0].symmetry)
    return f"{now.indexed.mean():.2%} indexed, a median {np.nanmedian(apart_deg):.2f}° from the release's"


def _large_patterns(work: Workspace) -> KnownScan:
    count = _LARGE_MAP[0] * _LARGE_MAP[1]
    frames, truth = random_frames(work.nickel_master, Detector(_LARGE_SHAPE, NICKEL_PC), count, _LARGE_SIGNAL)
    np.save(work.folder / "large.npy", frames.reshape(*_LARGE_MAP, *_LARGE_SHAPE))
    return KnownScan(work.folder / "large.npy", np.zeros(count, int), truth)
