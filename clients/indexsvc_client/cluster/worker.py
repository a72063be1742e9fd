"""What runs on a worker. It opens each dictionary once, and keeps the latest scans open."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import DictionaryChangedError, InputError
from indexsvc_client.connection import Searcher
from indexsvc_client.pipeline.batches import scan_batches
from indexsvc_client.pipeline.indexer import Indexer
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.pipeline.start import Background, start_indexer
from indexsvc_client.results.table import Columns, PointTable
from indexsvc_client.scans import Scan, ScanOptions, open_scan

_KEPT = 2
_lock = threading.Lock()  # Scans are not read from two threads, and the kernels use every core as it is.
_searchers: dict[tuple[str, str], Searcher] = {}
_scans: dict[str, tuple[Scan, Indexer]] = {}


@dataclass(frozen=True)
class Job:
    """How to index one scan. `record` is the `Indexer.record` that a worker must arrive at too."""

    key: str
    searcher_key: str
    open_searcher: Callable[[], Searcher]
    path: Path
    options: ScanOptions
    settings: Settings
    background: Background
    record: dict[str, Any]


def _searcher(job: Job) -> Searcher:
    key = job.searcher_key, job.record["dictionary"]["fingerprint"]
    if key not in _searchers:
        searcher = job.open_searcher()
        if searcher.description.fingerprint != key[1]:
            searcher.close()
            raise DictionaryChangedError(
                f"A worker has another dictionary under the name {job.record['dictionary']['name']}."
            )
        if len(_searchers) == _KEPT:
            _searchers.pop(next(iter(_searchers))).close()
            _forget_scans(0)
        _searchers[key] = searcher
    return _searchers[key]


def _forget_scans(keep: int) -> None:
    while len(_scans) > keep:
        _scans.pop(next(iter(_scans)))[0].close()


def _opened(job: Job) -> tuple[Scan, Indexer]:
    searcher = _searcher(job)
    if job.key not in _scans:
        _forget_scans(_KEPT - 1)
        scan = open_scan(job.path, job.options)
        indexer = start_indexer(scan, scan.grid, searcher, job.settings, job.background, None, False, live=False)
        if any(indexer.record[part] != job.record[part] for part in ("settings", "scan")):
            scan.close()
            raise InputError(f"A worker finds another scan at {job.path}, or runs another version of indexsvc.")
        _scans[job.key] = scan, indexer
    return _scans[job.key]


def index_tile(job: Job, numbers: Array) -> Columns:
    """The rows of the scan's points that have these numbers."""
    with _lock:
        scan, indexer = _opened(job)
        wanted, table = np.zeros(len(scan), bool), PointTable(len(numbers))
        wanted[numbers] = True
        for row, col, patterns, queries in scan_batches(scan, indexer.prepare, job.settings, wanted):
            table.append(indexer.rows_of(np.asarray(row), np.asarray(col), np.asarray(patterns), queries))
        return table.in_scan_order()
