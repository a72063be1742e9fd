"""A scan's batches with NLPAR. Only the rows within reach of the current one are in memory."""

from collections.abc import Iterator

import numpy as np

from indexsvc.arrays import Array, Shape, spans
from indexsvc_client.analysis import nlpar
from indexsvc_client.analysis.binning import bin_patterns
from indexsvc_client.pipeline.indexer import BATCH, Batch, Indexer
from indexsvc_client.scans import Scan


def _read_binned(scan: Scan, numbers: Array, shape: Shape) -> Array:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    pieces = (run[span] for run in runs for span in spans(len(run), scan.batch_size(BATCH)))
    return np.concatenate([bin_patterns(scan.read(int(piece[0]), len(piece)), shape) for piece in pieces])


def averaged_batches(scan: Scan, indexer: Indexer, radius: int, smoothing: float) -> Iterator[Batch]:
    """One batch for each map row. Its own patterns still give its background, so anomalies are not averaged away."""
    grid, prepare = scan.grid, indexer.prepare
    shape, pixels = (prepare.mask.shape[0], prepare.mask.shape[1]), int(prepare.mask.sum())
    order = np.lexsort((grid.col, grid.row))
    points = {int(grid.row[part[0]]): part for part in np.split(order, np.flatnonzero(np.diff(grid.row[order])) + 1)}
    rows: dict[int, nlpar.Row] = {}
    patterns: dict[int, Array] = {}
    measured: set[int] = set()

    def near(number: int, reach: int) -> list[nlpar.Row]:
        wanted = [other for other in range(number - reach, number + reach + 1) if other in points]
        for other in wanted:
            if other not in rows:
                patterns[other] = _read_binned(scan, points[other], shape)
                rows[other] = nlpar.Row.of(other, grid.col[points[other]], prepare(patterns[other]).queries)
        return [rows[other] for other in wanted]

    for number, own in points.items():
        if indexer.is_new(grid.row[own], grid.col[own]).any():
            window = near(number, radius)
            for row in (row for row in window if row.number not in measured):
                nlpar.estimate_noise(row, near(row.number, 1))
                measured.add(row.number)
            queries = nlpar.average(rows[number], window, radius, smoothing, pixels).reshape(-1, *shape)
            yield Batch(grid.row[own], grid.col[own], patterns[number], queries)
        for old in [other for other in rows if other < number - radius]:
            del rows[old], patterns[old]
