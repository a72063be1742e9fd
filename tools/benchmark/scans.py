"""From a file to a result through a server, as the scan grows."""

import numpy as np

from indexsvc.arrays import size_text, spans
from indexsvc_client import load_result
from indexsvc_client.simulation import Microstructure, SimulatedScan
from tools.benchmark.common import DETECTOR, INDEXSVC, Table, Workspace, run_measured, serving


def run(work: Workspace) -> None:
    source, out = work.folder / "scan.npy", work.folder / "scan.h5"
    table = Table(
        "`index --server`", "Seconds", "Patterns/s", "Client's peak private memory", "Less the result's arrays"
    )
    with serving(work.dictionary()) as (address, _):
        for shape in ((3, 3), (121, 162), (382, 512)):  # The first compiles.
            scan = SimulatedScan(
                work.master, DETECTOR, Microstructure(shape=shape, grains=1 + shape[0] * shape[1] // 500)
            )
            stack = np.lib.format.open_memmap(source, "w+", np.uint8, (*shape, *DETECTOR.shape))
            for span in spans(len(scan), 2000):
                stack.reshape(-1, *DETECTOR.shape)[span] = scan.read(span.start, span.stop - span.start)
            del stack
            command = *INDEXSVC, "index", source, "--server", address, "--out", out, "--no-pictures"
            seconds, private, _ = run_measured(*command)
            stored = sum(values.nbytes for values in load_result(out).arrays.values())
            if len(scan) > 9:
                rate, memory = f"{len(scan) / seconds:,.0f}", (size_text(private), size_text(private - stored))
                table.row(f"{shape[0]}×{shape[1]} map", f"{seconds:.1f}", rate, *memory)
    source.unlink()
    out.unlink()
