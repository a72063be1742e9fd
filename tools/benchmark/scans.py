"""The whole command, from a file through a server to a result, with both processes on the same cores."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text, size_text, spans
from indexsvc_client import load_result
from indexsvc_client.simulation import Microstructure, SimulatedScan
from tools.benchmark.common import INDEXSVC, PAPER, Table, Workspace, run_measured, serving
from tools.benchmark.workload import camera, unrelated_frames, workload

_WHOLE, _TENTH, _FIRST = (382, 512), (121, 162), (3, 3)


def _write(path: Path, shape: Shape, read: Callable[[int, int], Array]) -> None:
    stack = np.lib.format.open_memmap(path, "w+", np.uint8, (*shape, *PAPER))
    for span in spans(shape[0] * shape[1], 2000):
        stack.reshape(-1, *PAPER)[span] = read(span.start, span.stop - span.start)
    stack.flush()


def run(work: Workspace) -> None:
    source, out, baseline = work.folder / "scan.npy", work.folder / "scan.h5", workload(work, PAPER).baseline
    index = *INDEXSVC, "index", source, "--out", out, "--no-pictures"
    table = Table("60×80", "Seconds", "Patterns/s", "× NumPy", "Client's peak private memory", "Less the result")

    def grains(shape: Shape) -> Callable[[int, int], Array]:
        return SimulatedScan(
            *camera(work, PAPER), Microstructure(shape=shape, grains=1 + shape[0] * shape[1] // 500)
        ).read

    def unrelated(shape: Shape) -> Callable[[int, int], Array]:
        return lambda start, count: unrelated_frames(work, PAPER, count, 0.5, seed=start)

    _write(source, _FIRST, grains(_FIRST))
    with serving(work.dictionary(PAPER)) as (address, _):
        run_measured(*index, "--server", address)  # compiles
        first = [run_measured(*index, *way)[0] for way in (("--server", address), ("--dictionary", work.path(PAPER)))]
        for shape, kind in ((_TENTH, grains), (_WHOLE, grains), (_WHOLE, unrelated)):
            _write(source, shape, kind(shape))
            seconds, private, _ = run_measured(*index, "--server", address)
            rate, stored = (
                shape[0] * shape[1] / seconds,
                sum(array.nbytes for array in load_result(out).arrays.values()),
            )
            cells = (
                f"{seconds:.1f}",
                f"{rate:,.0f}",
                f"{rate / baseline:.0f}",
                size_text(private),
                size_text(private - stored),
            )
            table.row(f"{shape_text(shape)} map, {kind.__name__}", *cells)
    table = Table("From the command to the result of nine patterns", "Seconds")
    for way, seconds in zip(("on a running server", "embedded"), first, strict=True):
        table.row(way, f"{seconds:.1f}")
    source.unlink()
    out.unlink()
