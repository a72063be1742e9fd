"""The whole command, from a file to a result, with its geometry fit and its audit."""

import compileall
import os
import shutil
import sys

import numpy as np

from indexsvc.arrays import shape_text, size_text
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc_client import load_result
from tests.oracles import ROOT
from tools.benchmark.baseline import numpy_rate
from tools.benchmark.maps import WHOLE_MAP, KnownScan, polycrystal
from tools.benchmark.measuring import index_command, run_measured, serving
from tools.benchmark.tables import Table
from tools.benchmark.workspace import Workspace

_TENTH_MAP = (121, 162)  # a tenth as many points
_NINE_POINTS = (3, 3)
_SHORT_RUNS = 3  # A short time is the least of this many.
#: What a run with no pictures imports.
_LIBRARIES = "click, filelock, gemmi, h5py, numba, numpy, rich.progress, scipy.linalg, scipy.ndimage"


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    for package in ("indexsvc", "clients"):  # pip does this as it installs, and a checkout may forbid it.
        compileall.compile_dir(ROOT / package, quiet=1)
    _start_up(work)
    _maps(work)


def _start_up(work: Workspace) -> None:
    command = index_command(polycrystal(work, _NINE_POINTS).path)
    cache = work.folder / "empty-cache"
    shutil.rmtree(cache, ignore_errors=True)
    table = Table("Nine patterns", "Seconds")
    first = run_measured(*command, environment=os.environ | {"INDEXSVC_CACHE": str(cache)})
    table.row("the first run, which compiles and builds the dictionary", f"{first.seconds:.1f}")
    shutil.rmtree(cache)
    run_measured(*command)
    for name, words in (
        ("later runs", command),
        ("importing its libraries", (sys.executable, "-c", f"import {_LIBRARIES}")),
    ):
        table.row(name, f"{min(run_measured(*words).seconds for _ in range(_SHORT_RUNS)):.2f}")


def _maps(work: Workspace) -> None:
    table = Table("60×60", "Seconds", "Patterns/s", "× NumPy", "Median error, °", "Peak memory less the result")

    def row(name: str, scan: KnownScan, *flags: str, server: str | None = None) -> None:
        cost = run_measured(*index_command(scan.path, server), *flags)
        result = load_result(work.folder / "result.h5")
        rate = len(result) / cost.seconds
        table.row(
            f"{shape_text(result.grid.shape)}, {name}",
            f"{cost.seconds:.1f}",
            f"{rate:,.0f}",
            f"{rate / numpy_rate():.0f}",
            f"{np.median(scan.errors_deg(result)):.3f}",
            size_text(cost.private_bytes - sum(array.nbytes for array in result.arrays.values())),
        )

    table.row("NumPy", "", f"{numpy_rate():.0f}", 1, "", "")
    tenth = polycrystal(work, _TENTH_MAP)
    run_measured(*index_command(tenth.path))  # This compiles what only a map needs.
    row("refined", tenth)
    whole = polycrystal(work, WHOLE_MAP)
    row("refined", whole)
    row("`--no-refine`", whole, "--no-refine")
    with serving(cached_rings(work.nickel_master)) as (address, _):
        row("refined, through a server", whole, server=address)
        row("`--no-refine`, through a server", whole, "--no-refine", server=address)
