"""Matching patterns against a dictionary. No other package asks whether that is a ring dictionary or a fixed one."""

from indexsvc_client.matching.choice import matcher_for, matcher_for_scan
from indexsvc_client.matching.matcher import Matcher, Queries

__all__ = ["Matcher", "Queries", "matcher_for", "matcher_for_scan"]
