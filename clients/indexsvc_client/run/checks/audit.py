"""The audit: checking a random sample of an approximate run against exact search."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.search import SearchOptions
from indexsvc_client.geometry.drift import PcShift
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.result.agreement import compare_answers
from indexsvc_client.result.result import IndexResult, with_record, with_warnings
from indexsvc_client.result.table import Columns
from indexsvc_client.stages.stages import Stages

_POINTS_FOR_ONE = 2000  # Exact search is 200 times slower, so one point in 2,000 adds a tenth to the time.
_FEWEST_POINTS = 32
_MOST_POINTS = 256
_GOOD_AGREEMENT = 0.98  # There is a warning if the whole confidence interval lies below this.


def audited(result: IndexResult, scan: Scan, stages: Stages, pc_shift: PcShift | None) -> IndexResult:
    """The result with its `run_record.audit`, and a warning if the two searches clearly differ.

    It is the search that is audited, so neither side is refined or averaged.
    """
    if stages.options.mode == "exact":
        return result
    points, patterns = _read_sample(result, scan, stages)
    if not points:
        return result
    binned = np.concatenate(patterns)
    prepared = stages.prepare(binned)

    pc_shifts = pc_shift(result.row[points], result.col[points]) if pc_shift else None

    def answers_of(options: SearchOptions) -> Columns:
        return stages.columns(prepared, stages.match(binned, prepared, options, pc_shifts))

    # With NLPAR the stored answers are those of other queries, and with a geometry of its own they may be amended.
    is_stored = not (stages.settings.nlpar_radius or result.run_record.geometry)
    found = _stored_answers(result, points) if is_stored else answers_of(stages.options)
    exact = answers_of(SearchOptions(k=stages.options.k, mode="exact", space=stages.options.space))
    audit, _ = compare_answers(found, exact, result.phases)

    result = with_record(result, audit=audit)
    if audit.same_answer_interval[1] >= _GOOD_AGREEMENT:
        return result
    remedy = "`nprobe`" if stages.options.mode == "ivf" else "`effort`"
    return with_warnings(
        result,
        f"Exact search gives another answer for {1 - audit.same_answer:.0%} of {audit.points} sampled points. "
        f"Raise {remedy}; `compare_searches()` shows how far.",
    )


def _read_sample(result: IndexResult, scan: Scan, stages: Stages) -> tuple[list[int], list[Array]]:
    """Random points of those that were searched, and their binned patterns."""
    count = stages.settings.audit
    if count is None:
        count = min(max(len(result) // _POINTS_FOR_ONE, _FEWEST_POINTS), _MOST_POINTS)
    searched = np.flatnonzero(np.isfinite(result.significance))
    chosen = np.random.default_rng(0).choice(searched, min(count, len(searched)), replace=False)
    binned = {}
    for point in sorted(chosen.tolist()):
        pattern = scan.read_at(int(result.row[point]), int(result.col[point]))
        if pattern is not None:
            binned[point] = bin_patterns(pattern, stages.shape)
    return list(binned), list(binned.values())


def _stored_answers(result: IndexResult, points: list[int]) -> Columns:
    """The answers that the run gave for these points, before any refinement."""
    phase = result.phase if result.unrefined_phase is None else result.unrefined_phase
    euler_rad = result.euler_rad if result.unrefined_euler_rad is None else result.unrefined_euler_rad
    return {"phase": phase[points], "euler_rad": euler_rad[points], "neighbor_ids": result.neighbor_ids[points]}
