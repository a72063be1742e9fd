"""A run that follows a camera for ten minutes, at 70% of the offline rate. The camera shares its two cores."""

import math
import struct
import threading
import time
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client import Geometry, Job, Progressed, Run, ScanOptions, Settings, Update
from tests.oracles import NICKEL_MASTER
from tools.benchmark.maps import WHOLE_MAP, polycrystal
from tools.benchmark.measuring import index_command, run_measured
from tools.benchmark.tables import Table
from tools.benchmark.workspace import NICKEL_PC, Workspace

_MINUTES = 10
_OF_OFFLINE_RATE = 0.7
_COLUMNS = 4 * WHOLE_MAP[1]


def run(work: Workspace) -> None:
    """Print the suite's table."""
    scan = polycrystal(work, WHOLE_MAP)
    patterns = np.load(scan.path)
    rate = _OF_OFFLINE_RATE * len(scan.phase) / min(run_measured(*index_command(scan.path)).seconds for _ in range(2))
    rows = math.ceil(rate * 60 * _MINUTES / _COLUMNS)
    path = work.folder / "live.up1"
    path.unlink(missing_ok=True)
    backlogs: list[tuple[float, float]] = []  # when, and how many seconds of patterns had yet to be indexed

    def note(event: object) -> None:
        if isinstance(event, Progressed) and event.stage == "Indexing":
            elapsed = time.monotonic() - began
            backlogs.append((elapsed, min(elapsed, rows * _COLUMNS / rate) - indexed[0] / rate))
        elif isinstance(event, Update):
            indexed[0] += len(event.row)

    indexed = [0]
    options = ScanOptions(map_shape=(rows, _COLUMNS))
    settings = Settings(geometry=Geometry(pc=NICKEL_PC))
    job = Job(
        path, phases=[NICKEL_MASTER], out=work.folder / "live.h5", options=options, settings=settings, follow=True
    )
    began = time.monotonic()
    camera = threading.Thread(target=_acquire, args=(path, patterns, rows, rate, began))
    camera.start()
    try:
        result = Run(job, on_event=note).execute()
        seconds = time.monotonic() - began
    finally:
        camera.join()
        path.unlink()
        (work.folder / "live.h5").unlink(missing_ok=True)

    times, waiting = np.transpose(backlogs)
    table = Table(f"{len(result):,} patterns at {rate:,.0f} a second: minute", "Median backlog, s", "Largest, s")
    for minute in range(_MINUTES):
        own = waiting[np.minimum(times // 60, _MINUTES - 1) == minute]
        table.row(minute + 1, f"{np.median(own):.2f}", f"{own.max():.2f}")
    table.row(
        f"The result, {result.indexed.mean():.1%} indexed, follows by", "", f"{seconds - rows * _COLUMNS / rate:.0f}"
    )


def _acquire(path: Path, patterns: Array, rows: int, rate: float, began: float) -> None:
    """Write a map of patterns (rows, columns, height, width) again and again, as an EDAX file of version 1."""
    height, width = patterns.shape[2:]
    with path.open("wb", buffering=0) as file:
        file.write(struct.pack("<4I", 1, width, height, 16))
        for number in range(rows * _COLUMNS // patterns.shape[1]):
            due = began + (number + 1) * patterns.shape[1] / rate
            time.sleep(max(0, due - time.monotonic()))
            file.write(patterns[number * patterns.shape[1] // _COLUMNS % len(patterns)].data)
