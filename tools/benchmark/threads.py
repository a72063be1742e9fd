"""How well one run uses two cores, and how much of it no further core could shorten."""

import os
from concurrent.futures import ThreadPoolExecutor

from tools.benchmark.maps import WHOLE_MAP, polycrystal
from tools.benchmark.measuring import index_command, run_measured
from tools.benchmark.tables import Table
from tools.benchmark.workspace import Workspace

_WORKSTATION_CORES = 32


def run(work: Workspace) -> None:
    """Print the suite's table."""
    command = index_command(polycrystal(work, WHOLE_MAP).path)

    def seconds(threads: int, number: int = 0) -> float:
        limits = dict.fromkeys(("INDEXSVC_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        out = work.folder / f"result-{number}.h5"
        out.unlink(missing_ok=True)
        return run_measured(*command, "--out", out, environment=os.environ | limits).seconds

    two_threads = min(seconds(2), seconds(2))
    with ThreadPoolExecutor(2) as pool:
        side_by_side = sum(pool.map(seconds, (1, 1), (0, 1))) / 2
    # By Amdahl's law, a run takes its serial time plus the rest over the cores.
    serial = 2 * two_threads - side_by_side
    table = Table(
        "Two threads, s", "Two processes, s", "Of their joint rate", "Serial, s", "Serial share", "32 cores, s"
    )
    table.row(
        f"{two_threads:.1f}",
        f"{side_by_side:.1f}",
        f"{side_by_side / 2 / two_threads:.0%}",
        f"{serial:.1f}",
        f"{serial / side_by_side:.0%}",
        f"{serial + (side_by_side - serial) / _WORKSTATION_CORES:.1f}",
    )
