"""Runs that search only some of a scan's points, and take the rest from the vendor's map or from an earlier result."""

from indexsvc_client.io.scans import Scan
from indexsvc_client.matching import Matcher
from indexsvc_client.run.job import Job
from indexsvc_client.run.partial.plan import Plan, Planner
from indexsvc_client.run.partial.update import UpdatePlanner
from indexsvc_client.run.partial.vendor import SelectionPlanner

__all__ = ["Plan", "planner_for"]


def planner_for(job: Job, scan: Scan, matcher: Matcher) -> Planner | None:
    """What plans a job on part of its scan; None for the whole. An impossible part is refused at once."""
    if job.update is not None:
        return UpdatePlanner(job, scan, matcher)
    return SelectionPlanner(job, scan) if job.region is not None or job.only else None
