"""A scan as batches, plain or with NLPAR."""

from collections.abc import Iterator

import numpy as np

from indexsvc.arrays import Array, Shape, spans
from indexsvc_client.analysis import nlpar
from indexsvc_client.analysis.binning import bin_patterns
from indexsvc_client.analysis.preparation import Preparer
from indexsvc_client.pipeline.indexer import BATCH, Batch
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.scans import Scan


def _pieces(scan: Scan, numbers: Array) -> Iterator[Array]:
    """Runs of consecutive numbers, short enough to read at once."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return (run[span] for run in runs for span in spans(len(run), scan.batch_size(BATCH)))


def read_binned(scan: Scan, numbers: Array, shape: Shape) -> Array:
    """The patterns with these numbers, binned to `shape`."""
    return np.concatenate([bin_patterns(scan.read(int(run[0]), len(run)), shape) for run in _pieces(scan, numbers)])


def scan_batches(scan: Scan, prepare: Preparer, settings: Settings, wanted: Array) -> Iterator[Batch]:
    """The points for which `wanted` is true."""
    if settings.nlpar_radius:
        yield from _averaged(scan, prepare, settings.nlpar_radius, settings.nlpar_smoothing, wanted)
    else:
        for piece in _pieces(scan, np.flatnonzero(wanted)):
            yield Batch(scan.grid.row[piece], scan.grid.col[piece], scan.read(int(piece[0]), len(piece)))


def _averaged(scan: Scan, prepare: Preparer, radius: int, smoothing: float, wanted: Array) -> Iterator[Batch]:
    """One batch for each map row. Only the rows within reach of it are in memory.

    A point's own pattern still gives its background, so anomalies are not averaged away.
    """
    grid = scan.grid
    shape, pixels = (prepare.mask.shape[0], prepare.mask.shape[1]), int(prepare.mask.sum())
    order = np.lexsort((grid.col, grid.row))
    points = {int(grid.row[part[0]]): part for part in np.split(order, np.flatnonzero(np.diff(grid.row[order])) + 1)}
    rows: dict[int, nlpar.Row] = {}
    patterns: dict[int, Array] = {}
    measured: set[int] = set()

    def near(number: int, reach: int) -> list[nlpar.Row]:
        present = [other for other in range(number - reach, number + reach + 1) if other in points]
        for other in present:
            if other not in rows:
                patterns[other] = read_binned(scan, points[other], shape)
                rows[other] = nlpar.Row.of(other, grid.col[points[other]], prepare(patterns[other]).queries)
        return [rows[other] for other in present]

    for number, own in points.items():
        if (kept := wanted[own]).any():
            window = near(number, radius)
            for row in (row for row in window if row.number not in measured):
                nlpar.estimate_noise(row, near(row.number, 1))
                measured.add(row.number)
            queries = nlpar.average(rows[number], window, radius, smoothing, pixels).reshape(-1, *shape)
            yield Batch(grid.row[own][kept], grid.col[own][kept], patterns[number][kept], queries[kept])
        for old in [other for other in rows if other < number - radius]:
            del rows[old], patterns[old]
