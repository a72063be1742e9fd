"""Testing a finished run's geometry on patterns from all over its scan."""

import numpy as np

from indexsvc.arrays import spread_sample
from indexsvc_client.classification.decision_tree import PixelClass
from indexsvc_client.connection import Searcher
from indexsvc_client.geometry.drift import PcShift
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.result.diagnosis import with_geometry_check
from indexsvc_client.result.result import IndexResult
from indexsvc_client.run.sample_test import SAMPLE, PatternSample, check_geometry
from indexsvc_client.stages.stages import Stages


def checked_geometry(
    result: IndexResult, scan: Scan, searcher: Searcher, stages: Stages, pc_shift: PcShift | None
) -> IndexResult:
    """The result with its `run_record.geometry_check`, and the warnings that follow from that."""
    sample = _read_sample(result, scan, stages)
    check = sample and check_geometry(sample, searcher, stages, pc_shift)
    return with_geometry_check(result, check) if check else result


def _read_sample(result: IndexResult, scan: Scan, stages: Stages) -> PatternSample | None:
    """Patterns from all over the map: from inside grains if there are enough, and otherwise any that were searched."""
    candidates = np.flatnonzero(result.indexed & (result.pixel_class == PixelClass.GRAIN_INTERIOR))
    if len(candidates) < max(SAMPLE, len(result) / 4):
        candidates = np.flatnonzero(np.isfinite(result.significance))
    binned = {}
    for point in candidates[spread_sample(len(candidates), SAMPLE)].tolist():
        pattern = scan.read_at(int(result.row[point]), int(result.col[point]))
        if pattern is not None:
            binned[point] = bin_patterns(pattern, stages.shape)
    if not binned:
        return None
    return PatternSample(result.row[list(binned)], result.col[list(binned)], np.concatenate(list(binned.values())))
