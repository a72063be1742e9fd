"""Reading scans. Each format has a module, and `open_scan` picks one by a file's content."""

from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.detect import open_scan
from indexsvc_client.io.scans.in_memory import as_scan
from indexsvc_client.io.scans.npy import ArrayScan
from indexsvc_client.io.scans.options import ScanOptions

__all__ = ["ArrayScan", "Scan", "ScanOptions", "as_scan", "open_scan"]
