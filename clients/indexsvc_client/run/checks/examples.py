"""An example pattern of each class, kept in the result so that its report needs neither scan nor dictionary."""

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.errors import FormatError
from indexsvc_client.classification.decision_tree import PixelClass
from indexsvc_client.connection import Searcher
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.result import Examples, IndexResult


def pick_examples(result: IndexResult, scan: Scan, searcher: Searcher, prepare: Preparer) -> Examples:
    """The point of median score in each class that the map has, of those that are not the vendor's."""
    description = searcher.description
    ours = is_ours(result.arrays)
    members = [np.flatnonzero((result.pixel_class == kind) & ours) for kind in PixelClass]
    points = np.array([_of_median_score(result, points) for points in members if len(points)])
    measured = np.concatenate([_read(scan, result, point, description.shape) for point in points.tolist()])

    best = result.neighbor_ids[points, 0]
    shown = (best >= 0)[:, None, None] & description.mask
    best_match = np.where(shown, searcher.entries(np.maximum(best, 0)), np.float32(np.nan))
    prepared = np.where(prepare.mask, prepare(measured).queries.astype(np.float32), np.float32(np.nan))
    return Examples(points, measured, prepared, best_match)


def _of_median_score(result: IndexResult, points: Array) -> int:
    ranked = points[np.argsort(result.score[points], kind="stable")]
    return int(ranked[len(ranked) // 2])


def _read(scan: Scan, result: IndexResult, point: int, shape: Shape) -> Array:
    row, col = result.row[point], result.col[point]
    pattern = scan.read_at(row, col)
    if pattern is None:
        raise FormatError(f"{scan} no longer has a pattern at row {row}, column {col}.")
    return bin_patterns(pattern, shape)
