"""Checking a random sample of an approximate run against exact search."""

from dataclasses import replace

import numpy as np

from indexsvc.search import SearchOptions
from indexsvc_client.analysis.binning import bin_patterns
from indexsvc_client.pipeline.agreement import agreement
from indexsvc_client.pipeline.points import PointIndexer
from indexsvc_client.results import IndexResult
from indexsvc_client.scans import Scan

_FEWEST, _MOST, _POINTS_FOR_ONE = 32, 256, 2000  # Exact search is 200 times slower, so one in 2,000 adds a tenth.
_WORRYING = 0.98


def audited(result: IndexResult, scan: Scan, points: PointIndexer, count: int | None) -> IndexResult:
    """The result with `run["audit"]`, and a warning if the searches clearly differ. Neither side is refined or
    averaged."""
    if points.options.mode == "exact":
        return result
    searched = np.flatnonzero(np.isfinite(result.significance))
    if count is None:
        count = min(max(len(result) // _POINTS_FOR_ONE, _FEWEST), _MOST)
    chosen = np.sort(np.random.default_rng(0).choice(searched, min(count, len(searched)), replace=False))
    patterns = (scan.read_at(int(result.row[point]), int(result.col[point])) for point in chosen)
    binned = [bin_patterns(pattern, points.shape) for pattern in patterns if pattern is not None]
    if not binned:
        return result
    prepared = points.prepare(np.concatenate(binned))
    found, exact = (
        points.describe(prepared, points.search(prepared.queries, options))
        for options in (points.options, SearchOptions(k=points.options.k, mode="exact"))
    )
    audit, warnings = agreement(found, exact, result.phases), result.warnings
    if audit["same_answer_interval"][1] < _WORRYING:
        remedy = "--nprobe" if points.options.mode == "ivf" else "--effort"
        warnings += (
            f"Exact search gives another answer for {1 - audit['same_answer']:.0%} of {audit['points']} sampled "
            f"points. Raise {remedy}; indexsvc compare shows how far.",
        )
    return replace(result, run=result.run | {"audit": audit}, warnings=warnings)
