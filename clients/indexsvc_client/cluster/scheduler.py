"""Handing tiles to Dask. Only points come back: all that needs the whole map is done here, as in a single process."""

import itertools
import logging
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xxhash

from indexsvc.arrays import spans
from indexsvc.compiled import thread_count
from indexsvc.errors import IndexsvcError, InputError, UnavailableError
from indexsvc_client.cluster.worker import Job, index_tile
from indexsvc_client.connection import Searcher
from indexsvc_client.pipeline.indexer import Indexer, Update
from indexsvc_client.pipeline.start import Background
from indexsvc_client.scans import Scan

_TILE, _SMALLEST_TILE, _TILES_AHEAD = 4096, 64, 3
_MOST_LOCAL_WORKERS, _QUIET_S = 8, 5


class Cluster:
    """Dask workers, for `index_scan(..., cluster=...)`. They must see the scan at the same path.

    Args:
        scheduler: A scheduler's address, or "local" to start workers on this machine.
        open_searcher: What a worker calls, once, to reach the dictionary: `functools.partial(embed, path)`, say.
        timeout_s: How long to wait for the scheduler, and for a worker when there is none.
    """

    def __init__(self, scheduler: str, open_searcher: Callable[[], Searcher], timeout_s: float = 30) -> None:
        try:
            import distributed
        except ImportError as error:
            raise IndexsvcError('A scheduler needs Dask. Install indexsvc with its extra: "indexsvc[dask]".') from error
        self._dask: Any = distributed
        self._open_searcher, self._timeout_s = open_searcher, timeout_s
        with ExitStack() as resources:
            try:
                target = resources.enter_context(self._local()) if scheduler == "local" else scheduler
                self._client = resources.enter_context(
                    self._dask.Client(target, timeout=timeout_s, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise UnavailableError(f"No Dask scheduler answers at {scheduler}: {error}") from error
            self._resources = resources.pop_all()

    def _local(self) -> Any:
        workers = min(thread_count(), _MOST_LOCAL_WORKERS)
        return self._dask.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,  # Dask would count the dictionary's shared pages against each worker.
            env={"INDEXSVC_THREADS": str(thread_count() // workers)},
            silence_logs=logging.CRITICAL,
        )

    def _workers(self) -> int:
        try:
            self._client.wait_for_workers(1, self._timeout_s)
        except TimeoutError as error:
            raise UnavailableError(f"The Dask scheduler has had no worker for {self._timeout_s:g} s.") from error
        return len(self._client.nthreads())

    def run(self, scan: Scan, indexer: Indexer, background: Background) -> Iterator[Update]:
        """Index the points that `indexer` lacks, and yield each tile as it is stored. Dask repeats a lost worker's."""
        if scan.source is None:
            raise InputError("Workers read the scan themselves, so it must be a file. Save the array as .npy.")
        searcher_key = xxhash.xxh3_64_hexdigest(self._dask.protocol.pickle.dumps(self._open_searcher))
        settings = replace(indexer.settings, search=indexer.points.options)
        job = Job(
            uuid.uuid4().hex, searcher_key, self._open_searcher, *scan.source, settings, background, indexer.record
        )
        numbers, running = np.flatnonzero(indexer.is_new(scan.grid.row, scan.grid.col)), set[Any]()
        try:
            workers = self._workers()
            tiles = spans(len(numbers), min(max(len(numbers) // (4 * workers), _SMALLEST_TILE), _TILE))
            while True:
                for tile in itertools.islice(tiles, max(0, _TILES_AHEAD * workers - len(running))):
                    running.add(self._client.submit(index_tile, job, numbers[tile], pure=False))
                if not running:
                    return
                try:
                    with self._client.as_current():
                        done, running = self._dask.wait(running, _QUIET_S, "FIRST_COMPLETED")
                except TimeoutError:
                    workers = self._workers()
                    continue
                for future in done:
                    yield indexer.add(future.result())
        except self._dask.KilledWorker as error:
            raise IndexsvcError("One tile has ended several workers. They may lack memory; see their logs.") from error
        except (OSError, CancelledError, self._dask.client.ClosedClientError) as error:
            raise UnavailableError("The connection to the Dask scheduler was lost.") from error

    def close(self) -> None:
        """Disconnect, which drops the tiles in progress, and stop local workers."""
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
