"""Runs that search only some of a scan's points, and take the rest from the vendor's map or from an earlier result."""

from indexsvc_client.run.partial.plan import Plan
from indexsvc_client.run.partial.selection import Region, Selection
from indexsvc_client.run.partial.update import Earlier
from indexsvc_client.run.partial.vendor import plan_selection

__all__ = ["Earlier", "Plan", "Region", "Selection", "plan_selection"]
