"""The audit: checking a random sample of an approximate run against exact search."""

import numpy as np

from indexsvc.search import SearchOptions
from indexsvc_client.analysis.agreement import compare_answers
from indexsvc_client.findings import finding
from indexsvc_client.io.scans import Scan
from indexsvc_client.result.result import IndexResult, with_findings, with_record
from indexsvc_client.run.batches import read_points
from indexsvc_client.stages.pipeline import Pipeline

_POINTS_FOR_ONE = 2000  # Exact search is 200 times slower, so one point in 2,000 adds a tenth to the time.
_FEWEST_POINTS = 32
_MOST_POINTS = 256
_GOOD_AGREEMENT = 0.98  # There is a finding if the whole confidence interval lies below this.


def audited(result: IndexResult, scan: Scan, pipeline: Pipeline) -> IndexResult:
    """The result with its `run_record.audit`, and a finding if the two searches clearly differ.

    It is the search that is audited, so neither side is refined or averaged.
    """
    setup = pipeline.setup
    options = setup.options
    count = setup.settings.audit
    if count is None:
        count = min(max(len(result) // _POINTS_FOR_ONE, _FEWEST_POINTS), _MOST_POINTS)
    if options.mode == "exact" or not count:
        return result
    searched = np.flatnonzero(np.isfinite(result.significance))
    points = np.sort(np.random.default_rng(0).choice(searched, min(count, len(searched)), replace=False))
    is_there, patterns = read_points(scan, result.row[points], result.col[points], setup.shape)
    if not is_there.any():
        return result
    points = points[is_there]
    pc_shifts = pipeline.pc_shifts(result.row[points], result.col[points])
    if setup.settings.nlpar_radius or pipeline.record.geometry:  # The stored answers are of averages, or amended.
        found = pipeline.match(patterns, pc_shifts).columns
    else:
        arrays = result.arrays
        names = ("phase", "euler_rad", "neighbor_ids")
        found = {name: arrays.get(f"unrefined_{name}", arrays[name])[points] for name in names}
    exact = pipeline.match(patterns, pc_shifts, SearchOptions(k=options.k, mode="exact", space=options.space)).columns

    audit, _ = compare_answers(found, exact, result.phases)
    result = with_record(result, audit=audit)
    if audit.same_answer_interval[1] >= _GOOD_AGREEMENT:
        return result
    remedy = "`nprobe`" if options.mode == "ivf" else "`effort`"
    text = (
        f"Exact search gives another answer for {1 - audit.same_answer:.0%} of {audit.points} sampled points. "
        f"Raise {remedy}; `compare_searches()` shows how far."
    )
    return with_findings(result, [finding("audit_differs", text)])
