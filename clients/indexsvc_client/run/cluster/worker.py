"""What runs on a Dask worker. It opens each dictionary once, and keeps the latest scans open."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import DeviceError, DictionaryChangedError, InputError
from indexsvc_client.connection import Searcher
from indexsvc_client.io.scans import Scan, ScanOptions, open_scan
from indexsvc_client.preprocess.from_scan import Background
from indexsvc_client.result.record import DictionaryRecord, RunRecord
from indexsvc_client.result.table import Columns, PointTable
from indexsvc_client.run.batches import scan_batches
from indexsvc_client.run.indexer import Indexer
from indexsvc_client.run.intake import Piece
from indexsvc_client.run.start import start_indexer
from indexsvc_client.stages.settings import Settings

_KEPT_OPEN = 2  # dictionaries, and as many scans
_lock = threading.Lock()  # Scans are not read from two threads, and the kernels use every core as it is.
_searchers: dict[tuple[str, str], Searcher] = {}
_scans: dict[str, tuple[Scan, Indexer]] = {}


@dataclass(frozen=True, kw_only=True)
class Access:
    """How a worker reaches the dictionary.

    Attributes:
        key: Is the same for all that reach their dictionary in the same way.
        open_searcher: Opens the dictionary.
        dictionary: The head's dictionary. A worker must find the same.
    """

    key: str
    open_searcher: Callable[[], Searcher]
    dictionary: DictionaryRecord


@dataclass(frozen=True, kw_only=True)
class Job:
    """How to index one scan.

    Attributes:
        key: Tells this job from every other.
        access: How to reach the dictionary.
        path: The scan's file.
        options: How to read it.
        settings: How to index it.
        background: Its static background.
        record: The head's record of the run. A worker must arrive at the same settings and scan.
    """

    key: str
    access: Access
    path: Path
    options: ScanOptions
    settings: Settings
    background: Background
    record: RunRecord


def default_mode(access: Access) -> str:
    """The search mode that suits this worker."""
    with _lock:
        return _searcher(access).default_mode


def index_tile(job: Job, numbers: Array) -> tuple[Columns, str]:
    """Index the points that have these numbers in the scan. Return their columns, and where they were searched."""
    with _lock:
        scan, indexer = _opened(job)
        wanted = np.zeros(len(scan), bool)
        wanted[numbers] = True
        table = PointTable(len(numbers))
        for batch in scan_batches(scan, indexer.prepare, job.settings, wanted):
            table.append(indexer.rows_of(*Piece.of(batch)))
        # It is asked anew, because a GPU that has failed leaves its work to the CPU.
        device = indexer.stages.search(np.zeros((0, *indexer.stages.shape), np.int16)).device
        return table.in_scan_order(), device


def _opened(job: Job) -> tuple[Scan, Indexer]:
    searcher = _searcher(job.access)
    if job.key not in _scans:
        _close_oldest_scans(keep=_KEPT_OPEN - 1)
        scan = open_scan(job.path, job.options)
        indexer = start_indexer(scan, scan.grid, searcher, job.settings, job.background, head=job.record)
        own = indexer.run_record
        if own.settings != job.record.settings or own.scan != job.record.scan:
            scan.close()
            raise InputError(f"A worker finds another scan at {job.path}, or runs another version of indexsvc.")
        _scans[job.key] = scan, indexer
    return _scans[job.key]


def _searcher(access: Access) -> Searcher:
    dictionary = access.dictionary
    key = access.key, dictionary.fingerprint
    if key not in _searchers:
        try:
            searcher = access.open_searcher()
        except DeviceError as error:
            raise DeviceError(f"A Dask worker cannot use the device. {error}") from None
        if searcher.description.fingerprint != dictionary.fingerprint:
            searcher.close()
            raise DictionaryChangedError(f"A worker has another dictionary under the name {dictionary.name}.")
        if len(_searchers) == _KEPT_OPEN:
            _searchers.pop(next(iter(_searchers))).close()
            _close_oldest_scans(keep=0)  # Their indexers may use the searcher that was closed.
        _searchers[key] = searcher
    return _searchers[key]


def _close_oldest_scans(keep: int) -> None:
    while len(_scans) > keep:
        scan, _ = _scans.pop(next(iter(_scans)))
        scan.close()
