"""What runs on a Dask worker. It opens each dictionary once, and keeps the latest scans open."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from indexsvc.arrays import Array
from indexsvc.errors import DeviceError, DictionaryChangedError, InputError
from indexsvc_client.connection import Searcher
from indexsvc_client.io.scans import Scan, open_scan
from indexsvc_client.matching import matcher_for_scan
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.record import RunRecord
from indexsvc_client.run.batches import indexed_sample
from indexsvc_client.run.job import Job
from indexsvc_client.run.start import start_pipeline
from indexsvc_client.stages.pipeline import Pipeline

_KEPT_OPEN = 2  # dictionaries, and as many scans
_lock = threading.Lock()  # Scans are not read from two threads, and the kernels use every core as it is.
_searchers: dict[str, Searcher] = {}
_scans: dict[str, tuple[Scan, Pipeline]] = {}


@dataclass(frozen=True, kw_only=True)
class Access:
    """How a worker reaches the dictionary.

    Attributes:
        key: Is the same for all that reach the same dictionary in the same way.
        open_searcher: Opens the dictionary.
    """

    key: str
    open_searcher: Callable[[], Searcher]


@dataclass(frozen=True, kw_only=True)
class Task:
    """A job as a worker gets it.

    Attributes:
        key: Tells this task from every other.
        access: How to reach the dictionary.
        job: The scan's file, and how to read and to index it.
        record: The head's record of the run. A worker takes its geometry, and must arrive at the rest.
    """

    key: str
    access: Access
    job: Job
    record: RunRecord


def default_mode(access: Access) -> str:
    """The search mode that suits this worker."""
    with _lock:
        return _searcher(access).default_mode


def index_tile(task: Task, numbers: Array) -> tuple[Columns, str]:
    """Index the points that have these numbers in the scan. Return their columns, and where they were searched."""
    with _lock:
        scan, pipeline = _opened(task)
        return indexed_sample(scan, pipeline, numbers), pipeline.matcher.device(pipeline.setup.options)


def _opened(task: Task) -> tuple[Scan, Pipeline]:
    searcher = _searcher(task.access)
    if task.key not in _scans:
        _close_oldest_scans(keep=_KEPT_OPEN - 1)
        job = task.job
        head = task.record
        with ExitStack() as on_failure:
            scan = on_failure.enter_context(open_scan(job.scan, job.options))
            matcher = matcher_for_scan(searcher, scan, job.settings.geometry, likely_kv=head.kv)
            if matcher.description.fingerprint != head.dictionary.fingerprint:
                _searchers.pop(task.access.key).close()
                raise DictionaryChangedError(f"A worker has another dictionary under the name {head.dictionary.name}.")
            pipeline = start_pipeline(job, scan, scan.grid, matcher, fitted=head)
            if (pipeline.record.settings, pipeline.record.scan) != (head.settings, head.scan):
                raise InputError(f"A worker finds another scan at {job.scan}, or runs another version of indexsvc.")
            on_failure.pop_all()
        _scans[task.key] = scan, pipeline
    return _scans[task.key]


def _searcher(access: Access) -> Searcher:
    if access.key not in _searchers:
        try:
            searcher = access.open_searcher()
        except DeviceError as error:
            raise DeviceError(f"A Dask worker cannot use the device. {error}") from None
        if len(_searchers) == _KEPT_OPEN:
            _searchers.pop(next(iter(_searchers))).close()
            _close_oldest_scans(keep=0)  # Their pipelines may use the searcher that was closed.
        _searchers[access.key] = searcher
    return _searchers[access.key]


def _close_oldest_scans(keep: int) -> None:
    while len(_scans) > keep:
        scan, _ = _scans.pop(next(iter(_scans)))
        scan.close()
