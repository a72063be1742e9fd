"""Building the paper's dictionary, beside kikuchipy's simulation of the same patterns."""

import shutil
import sys

from indexsvc.arrays import size_text
from tests.oracles import NICKEL_MASTER
from tools.benchmark.common import INDEXSVC, NICKEL_PC, PAPER, Table, Workspace, run_measured

_KIKUCHIPY = """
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
    out, timing = work.path(PAPER), work.folder / "kikuchipy-seconds"
    geometry = "--shape", "{}x{}".format(*PAPER), "--pc", ",".join(map(str, NICKEL_PC)), "--pc-convention", "bruker"
    command = *INDEXSVC, "build", "--master", NICKEL_MASTER, "--out", out, *geometry, "--grid"
    run_measured(*command, 10)  # compiles
    shutil.rmtree(out)
    seconds, private, _ = run_measured(*command, work.grid)
    orientations = str(out / "orientations.npy")
    script = _KIKUCHIPY.format(
        master=str(NICKEL_MASTER), orientations=orientations, shape=PAPER, pc=NICKEL_PC, out=str(timing)
    )
    _, their_private, _ = run_measured(sys.executable, "-c", script)
    theirs = float(timing.read_text())

    dictionary = work.dictionary(PAPER)
    table = Table(f"{dictionary.description.entries:,} entries of 60×80", "Seconds", "Peak private memory")
    table.row(
        f"`indexsvc build`: the whole command, {size_text(dictionary.size_bytes)} written",
        f"{seconds:.1f}",
        size_text(private),
    )
    table.row("kikuchipy: `get_patterns` alone, in memory", f"{theirs:.1f}", size_text(their_private))
    table.row("Ratio", f"{theirs / seconds:.1f}×", "")
