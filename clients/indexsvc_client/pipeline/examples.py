"""An example pattern of each class, kept in the result so that its report needs neither scan nor dictionary."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc_client.analysis.binning import bin_patterns
from indexsvc_client.analysis.classifier import PixelClass
from indexsvc_client.analysis.preparation import Preparer
from indexsvc_client.connection import Searcher
from indexsvc_client.results import IndexResult
from indexsvc_client.results.result import Examples
from indexsvc_client.scans import Scan


def _typical_point(result: IndexResult, kind: PixelClass) -> int | None:
    points = np.flatnonzero(result.pixel_class == kind)
    return int(points[np.argsort(result.score[points], kind="stable")[len(points) // 2]]) if len(points) else None


def pick_examples(result: IndexResult, scan: Scan, searcher: Searcher, prepare: Preparer) -> Examples:
    """The point of median score in each class."""
    points = np.array([point for kind in PixelClass if (point := _typical_point(result, kind)) is not None])

    def read(point: int) -> Array:
        pattern = scan.read_at(result.row[point], result.col[point])
        if pattern is None:
            raise FormatError(f"{scan} no longer has a pattern at row {result.row[point]}, column {result.col[point]}.")
        return bin_patterns(pattern, searcher.description.shape)

    measured, best = np.concatenate([read(point) for point in points]), result.neighbor_ids[points, 0]
    matches = np.where(
        (best >= 0)[:, None, None] & searcher.description.mask,
        searcher.entries(np.maximum(best, 0)),
        np.float32(np.nan),
    )
    prepared = np.where(prepare.mask, prepare(measured).queries.astype(np.float32), np.float32(np.nan))
    return Examples(points, measured, prepared, matches)
