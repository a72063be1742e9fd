"""Reading scans. Each format has a module; `open_scan` picks one by a file's content."""

from indexsvc_client.scans.base import Scan, ScanOptions
from indexsvc_client.scans.detect import open_scan
from indexsvc_client.scans.npy import ArrayScan

__all__ = ["ArrayScan", "Scan", "ScanOptions", "open_scan"]
