"""What a run learns by reading a few of its patterns again: an audit, examples, and how the pattern centre moves."""

from indexsvc_client.run.checks.closing import check_against_scan
from indexsvc_client.run.checks.pc_movement import drift_problem

__all__ = ["check_against_scan", "drift_problem"]
