"""Results: in memory, in their file, and in the journal that keeps a run's points until it ends."""

from indexsvc_client.results.result import IndexResult
from indexsvc_client.results.storage import load_result, save_result

__all__ = ["IndexResult", "load_result", "save_result"]
