"""Results: in memory, in their file, and in the journal that keeps a run's points until it ends."""

from indexsvc_client.results.comparison import compare_with
from indexsvc_client.results.export import export_result
from indexsvc_client.results.interop import to_crystal_map
from indexsvc_client.results.result import IndexResult
from indexsvc_client.results.storage import load_result, save_result

__all__ = ["IndexResult", "compare_with", "export_result", "load_result", "save_result", "to_crystal_map"]
