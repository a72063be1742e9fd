"""Reading a scan in batches: its patterns as they are, or averaged with their neighbours by NLPAR."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from indexsvc.arrays import Array, Shape, spans, spread_sample
from indexsvc_client.grid.map_grid import MapGrid, position_keys
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps.matching import points_at
from indexsvc_client.preprocess import nlpar
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.sameness import are_same_patterns
from indexsvc_client.run.intake import BATCH, Batch, Piece
from indexsvc_client.stages.pipeline import Pipeline
from indexsvc_client.stages.settings import Settings

#: Patterns are binned as they are read if they have more bytes than this for each bin, which saves copying them.
_LARGE_BYTES_A_BIN = 8
#: Large patterns are read this many bytes at a time, which stay in the processor's cache.
_READ_BYTES = 4 << 20
#: The most binned pixels in a batch.
_BINNED_BATCH_PIXELS = 2 << 20
#: How many points of a result are held against a scan.
_COMPARED_POINTS = 256


def scan_batches(scan: Scan, prepare: Preparer, settings: Settings, wanted: Array) -> Iterator[Batch]:
    """Batches of the points for which `wanted`, bool (points,), is true."""
    if settings.nlpar_radius:
        yield from _AveragedRows(scan, prepare, settings).batches(wanted)
        return
    shape = prepare.mask.shape[0], prepare.mask.shape[1]
    is_large = math.prod(scan.pattern_shape) * scan.dtype.itemsize > prepare.mask.size * _LARGE_BYTES_A_BIN
    is_large &= settings.refine_shape is None  # That needs them whole.
    size = max(1, min(BATCH, _BINNED_BATCH_PIXELS // prepare.mask.size)) if is_large else scan.batch_size(BATCH)
    chosen = np.flatnonzero(wanted)
    for span in spans(len(chosen), size):
        numbers = chosen[span]
        patterns = read_binned(scan, numbers, shape) if is_large else _read(scan, numbers)
        yield Batch(scan.grid.row[numbers], scan.grid.col[numbers], patterns)


def batches_of(scan: Scan, pipeline: Pipeline, numbers: Array) -> Iterator[Batch]:
    """A run's `scan_batches` for the points that have these numbers (n,) in the scan."""
    wanted = np.zeros(len(scan), bool)
    wanted[numbers] = True
    return scan_batches(scan, pipeline.setup.prepare, pipeline.setup.settings, wanted)


def column_names(scan: Scan, pipeline: Pipeline) -> list[str]:
    """The names of the columns that a run stores. They are found by indexing one blank pattern."""
    blank = np.zeros((1, *scan.pattern_shape), scan.dtype)
    return list(pipeline.index(scan.grid.row[:1], scan.grid.col[:1], blank))


def indexed_sample(scan: Scan, pipeline: Pipeline, numbers: Array) -> Columns:
    """Index the points that have these numbers (n,) in the scan, without storing them. They come in that order."""
    parts = [pipeline.index(*Piece.of(batch)) for batch in batches_of(scan, pipeline, numbers)]
    return in_order_of(scan, numbers, parts)


def in_order_of(scan: Scan, numbers: Array, parts: Sequence[Columns]) -> Columns:
    """Join the columns that came from the batches of these points (n,), and put them in that order."""
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = points_at(MapGrid(scan.grid.row[numbers], scan.grid.col[numbers]), MapGrid(joined["row"], joined["col"]))
    return {name: values[order] for name, values in joined.items()}


def read_points(scan: Scan, row: Array, col: Array, shape: Shape) -> tuple[Array, Array]:
    """Which positions (n,) the scan has patterns for, as bool (n,), and those patterns binned to `shape`."""
    patterns = [scan.read_at(*position) for position in zip(row.tolist(), col.tolist(), strict=True)]
    binned = [bin_patterns(pattern, shape) for pattern in patterns if pattern is not None]
    is_there = np.array([pattern is not None for pattern in patterns], bool)
    return is_there, np.concatenate([np.zeros((0, *shape), np.float32), *binned])


def is_from(result: IndexResult, scan: Scan, pipeline: Pipeline) -> bool:
    """Whether the scan has every point of a result, and a sample of them have the same patterns."""
    in_scan = position_keys(scan.grid.row[: scan.stored], scan.grid.col[: scan.stored])
    if not np.isin(position_keys(result.row, result.col), in_scan).all():
        return False
    ours = np.flatnonzero(is_ours(result.arrays))
    sample = ours[spread_sample(len(ours), _COMPARED_POINTS)]
    _, patterns = read_points(scan, result.row[sample], result.col[sample], pipeline.setup.shape)
    return are_same_patterns(pipeline.setup.prepare(patterns).moments, result.background_moments[sample])


def _read(scan: Scan, numbers: Array) -> Array:
    runs = [scan.read(int(run[0]), len(run)) for run in _consecutive(numbers, len(numbers))]
    return runs[0] if len(runs) == 1 else np.concatenate(runs)


def read_binned(scan: Scan, numbers: Array, shape: Shape) -> Array:
    """The patterns that have these numbers in the scan, binned to `shape`: float32 (n, rows, columns)."""
    size = max(1, _READ_BYTES // (math.prod(scan.pattern_shape) * scan.dtype.itemsize))
    parts = (scan.read(int(part[0]), len(part)) for part in _consecutive(numbers, size))
    return np.concatenate([bin_patterns(patterns, shape) for patterns in parts])


def _consecutive(numbers: Array, size: int) -> Iterator[Array]:
    """Runs of up to `size` consecutive numbers."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return (run[span] for run in runs for span in spans(len(run), size))


class _AveragedRows:
    """NLPAR, a map row at a time. Only the rows within reach of that row are in memory."""

    def __init__(self, scan: Scan, prepare: Preparer, settings: Settings) -> None:
        self._scan = scan
        self._prepare = prepare
        self._shape = prepare.mask.shape[0], prepare.mask.shape[1]
        self._radius = settings.nlpar_radius
        self._smoothing = settings.nlpar_smoothing
        grid = scan.grid
        order = np.lexsort((grid.col, grid.row))
        by_row = np.split(order, np.flatnonzero(np.diff(grid.row[order])) + 1)
        # Each of these is by the row's number on the map.
        self._points = {int(grid.row[points[0]]): points for points in by_row}
        self._patterns: dict[int, Array] = {}
        self._prepared: dict[int, nlpar.Row] = {}
        self._noise_known: set[int] = set()

    def batches(self, wanted: Array) -> Iterator[Batch]:
        """One batch for each map row. A point's own pattern still gives its background, so anomalies stay as found."""
        grid = self._scan.grid
        for number, points in self._points.items():
            kept = wanted[points]
            if kept.any():
                averaged = self._average(number)
                yield Batch(
                    grid.row[points][kept], grid.col[points][kept], self._patterns[number][kept], averaged[kept]
                )
            for passed in [other for other in self._prepared if other < number - self._radius]:
                del self._prepared[passed], self._patterns[passed]

    def _average(self, number: int) -> Array:
        window = self._rows_near(number, self._radius)
        for row in window:
            if row.number not in self._noise_known:
                nlpar.estimate_noise(row, self._rows_near(row.number, 1))
                self._noise_known.add(row.number)
        pixels = int(self._prepare.mask.sum())
        averaged = nlpar.average(self._prepared[number], window, self._radius, self._smoothing, pixels)
        return averaged.reshape(-1, *self._shape)

    def _rows_near(self, number: int, reach: int) -> list[nlpar.Row]:
        """The rows within `reach` of one, each read and prepared when it is first needed."""
        present = [other for other in range(number - reach, number + reach + 1) if other in self._points]
        for other in present:
            if other not in self._prepared:
                points = self._points[other]
                self._patterns[other] = read_binned(self._scan, points, self._shape)
                queries = self._prepare(self._patterns[other]).queries
                self._prepared[other] = nlpar.Row.of(other, self._scan.grid.col[points], queries)
        return [self._prepared[other] for other in present]
