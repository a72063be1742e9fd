"""An example pattern of each class, kept in the result so that its report needs neither scan nor dictionary."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc_client.classification.decision_tree import PixelClass
from indexsvc_client.io.scans import Scan
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.result import Examples, IndexResult
from indexsvc_client.run.batches import read_points
from indexsvc_client.stages.setup import Setup


def pick_examples(result: IndexResult, scan: Scan, setup: Setup) -> Examples:
    """The point of median score in each class that the map has, of those that are not the vendor's."""
    prepare = setup.prepare
    ours = is_ours(result.arrays)
    members = [np.flatnonzero((result.pixel_class == kind) & ours) for kind in PixelClass]
    points = np.array([_of_median_score(result, points) for points in members if len(points)])
    is_there, measured = read_points(scan, result.row[points], result.col[points], setup.shape)
    if not is_there.all():
        raise FormatError(f"{scan} no longer has all the patterns that were indexed.")

    best = result.neighbor_ids[points, 0]
    shown = (best >= 0)[:, None, None] & setup.matcher.description.mask
    best_match = np.where(shown, setup.matcher.entries(np.maximum(best, 0)), np.float32(np.nan))
    prepared = np.where(prepare.mask, prepare(measured).queries.astype(np.float32), np.float32(np.nan))
    return Examples(points, measured, prepared, best_match)


def _of_median_score(result: IndexResult, points: Array) -> int:
    ranked = points[np.argsort(result.score[points], kind="stable")]
    return int(ranked[len(ranked) // 2])
