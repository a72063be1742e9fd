"""The indexsvc client: search a dictionary, and turn its neighbour IDs into orientations and classes.

import indexsvc_client

with indexsvc_client.connect("127.0.0.1:50051") as client:
    result = indexsvc_client.index_scan("scan.h5", client, out="result.h5")
"""

from indexsvc.errors import IndexsvcError
from indexsvc.search import Hits, SearchOptions
from indexsvc_client.analysis.classifier import PixelClass, Thresholds
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.analysis.preparation import prepare_patterns
from indexsvc_client.calibration import Calibration, calibrate
from indexsvc_client.cluster import Cluster
from indexsvc_client.connection import Client, Searcher, connect, embed
from indexsvc_client.live import follow_scan
from indexsvc_client.maps import read_map
from indexsvc_client.pipeline import Batch, Indexer, Settings, Update
from indexsvc_client.pipeline.offline import index_scan
from indexsvc_client.results import IndexResult, compare_with, export_result, load_result, save_result, to_crystal_map
from indexsvc_client.scans import Scan, ScanOptions, open_scan
from indexsvc_client.study import Study, compare_searches

__all__ = [
    "Batch",
    "Calibration",
    "Client",
    "Cluster",
    "Hits",
    "IndexResult",
    "Indexer",
    "IndexsvcError",
    "MapGrid",
    "PixelClass",
    "Scan",
    "ScanOptions",
    "SearchOptions",
    "Searcher",
    "Settings",
    "Study",
    "Thresholds",
    "Update",
    "calibrate",
    "compare_searches",
    "compare_with",
    "connect",
    "embed",
    "export_result",
    "follow_scan",
    "index_scan",
    "load_result",
    "open_scan",
    "prepare_patterns",
    "read_map",
    "save_result",
    "to_crystal_map",
]
