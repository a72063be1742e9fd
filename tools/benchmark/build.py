"""Building the paper's dictionary, beside kikuchipy's simulation of the same patterns."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

from indexsvc.arrays import size_text
from tests.oracles import NICKEL_MASTER
from tools.benchmark.measuring import INDEXSVC, Cost, run_measured
from tools.benchmark.tables import Table
from tools.benchmark.workspace import NICKEL_PC, PAPER_SHAPE, Workspace

_KIKUCHIPY_SCRIPT = """
import kikuchipy, numpy, sys, time
from orix.quaternion import Rotation
master = kikuchipy.load({master!r}, projection="lambert", hemisphere="both")
rotations = Rotation(numpy.load({orientations!r}))
detector = kikuchipy.detectors.EBSDDetector({shape}, pc={pc})
master.get_patterns(rotations[:10], detector, compute=True, show_progressbar=False)  # compiles
began = time.perf_counter()
master.get_patterns(rotations, detector, compute=True, show_progressbar=False)
open({out!r}, "w").write(str(time.perf_counter() - began))
"""


def run(work: Workspace) -> None:
    """Print the suite's table."""
    out = work.dictionary_path(PAPER_SHAPE)
    _build(out, grid=10)  # compiles the kernels
    shutil.rmtree(out)
    ours = _build(out, work.grid)
    theirs = _simulate_with_kikuchipy(out / "orientations.npy", work.folder / "kikuchipy-seconds")

    dictionary = work.dictionary(PAPER_SHAPE)
    table = Table(f"{dictionary.description.entries:,} entries of 60×80", "Seconds", "Peak private memory")
    table.row(
        f"`indexsvc build`: the whole command, {size_text(dictionary.size_bytes)} written",
        f"{ours.seconds:.1f}",
        size_text(ours.private_bytes),
    )
    table.row("kikuchipy: `get_patterns` alone, in memory", f"{theirs.seconds:.1f}", size_text(theirs.private_bytes))
    table.row("Ratio", f"{theirs.seconds / ours.seconds:.1f}×", "")


def _build(out: Path, grid: int) -> Cost:
    rows, cols = PAPER_SHAPE
    geometry = "--shape", f"{rows}x{cols}", "--pc", ",".join(map(str, NICKEL_PC)), "--pc-convention", "bruker"
    return run_measured(*INDEXSVC, "build", "--master", NICKEL_MASTER, "--out", out, *geometry, "--grid", grid)


def _simulate_with_kikuchipy(orientations: Path, seconds_file: Path) -> Cost:
    """The memory of the whole process, and the time of the simulation alone."""
    script = _KIKUCHIPY_SCRIPT.format(
        master=str(NICKEL_MASTER),
        orientations=str(orientations),
        shape=PAPER_SHAPE,
        pc=NICKEL_PC,
        out=str(seconds_file),
    )
    cost = run_measured(sys.executable, "-c", script)
    return replace(cost, seconds=float(seconds_file.read_text()))
