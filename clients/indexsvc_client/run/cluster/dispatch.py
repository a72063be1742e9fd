"""Handing tiles to Dask. Only points come back: all that needs the whole map is done here, as in a single process."""

import functools
import itertools
import logging
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np
import xxhash

from indexsvc.arrays import Array, spans
from indexsvc.compiled import thread_count
from indexsvc.errors import IndexsvcError, InputError, UnavailableError
from indexsvc_client.connection import Searcher
from indexsvc_client.connection.ordered import interruptibly
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.from_scan import Background
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.record import RunRecord
from indexsvc_client.run.cluster.worker import Access, Task, default_mode, index_tile
from indexsvc_client.run.events import Update
from indexsvc_client.run.job import Job
from indexsvc_client.stages.settings import Settings

_LARGEST_TILE = 4096  # points
_SMALLEST_TILE = 64
_TILES_FOR_A_WORKER = 4  # A small scan is cut into about this many for each, so that they finish together.
_TILES_AHEAD = 3  # how many each worker has in hand
_MOST_LOCAL_WORKERS = 8
_QUIET_S = 5  # After this long with no tile, the workers are counted again.


class _Indexer(Protocol):
    """What a cluster needs of the run that it works for."""

    settings: Settings
    prepare: Preparer

    @property
    def run_record(self) -> RunRecord: ...

    def is_new(self, row: Array, col: Array) -> Array: ...

    def add(self, rows: Columns, *, device: str | None = None) -> Update: ...


class Cluster:
    """Dask workers, for a `Run`. They must see the scan at the same path.

    Args:
        scheduler: A scheduler's address, or "local" to start workers on this machine.
        open_searcher: What a worker calls, once, to reach the dictionary: `functools.partial(embed, path)`, say.
        timeout_s: How long to wait for the scheduler, and for a worker when there is none, in seconds.

    Raises:
        IndexsvcError: Dask is not installed. It comes with the extra `indexsvc[dask]`.
        UnavailableError: No scheduler answers.

    Example:
        >>> import functools
        >>> from indexsvc_client import Cluster, Job, Run, embed
        >>> open_searcher = functools.partial(embed, "nickel")
        >>> with Cluster("local", open_searcher) as cluster, open_searcher() as searcher:  # doctest: +SKIP
        ...     result = Run(Job("scan.h5"), searcher, cluster=cluster).execute()
    """

    def __init__(self, scheduler: str, open_searcher: Callable[[], Searcher], timeout_s: float = 30) -> None:
        try:
            import distributed
        except ImportError as error:
            raise IndexsvcError('A scheduler needs Dask. Install indexsvc with its extra: "indexsvc[dask]".') from error
        self._dask: Any = distributed
        self._open_searcher = open_searcher
        self._timeout_s = timeout_s
        with ExitStack() as resources:
            try:
                target = resources.enter_context(self._local_cluster()) if scheduler == "local" else scheduler
                connect = functools.partial(self._dask.Client, target, timeout=timeout_s, set_as_default=False)
                self._client = resources.enter_context(interruptibly(connect))
            except (OSError, ValueError) as error:
                raise UnavailableError(f"No Dask scheduler answers at {scheduler}: {error}") from error
            self._resources = resources.pop_all()

    def _local_cluster(self) -> Any:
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

    def _workers(self) -> list[str]:
        """The addresses of the workers, once there is one."""
        try:
            interruptibly(lambda: self._client.wait_for_workers(1, self._timeout_s))
        except TimeoutError as error:
            raise UnavailableError(f"The Dask scheduler has had no worker for {self._timeout_s:g} s.") from error
        return list(interruptibly(self._client.nthreads))

    def suited(self, settings: Settings, searcher: Searcher) -> Settings:
        """Choose one search mode that suits every worker. A `Run` does this itself.

        A searcher that was given a GPU searches exactly by default, which would take far too long on a CPU.

        Args:
            settings: How to index.
            searcher: This process's dictionary.

        Returns:
            The settings. If they leave the mode open and any worker's default is "fast", they have that mode.

        Raises:
            UnavailableError: The scheduler is lost, or has no worker.
        """
        description = searcher.description
        without_gpu = settings.search.resolved(description, "fast")
        if without_gpu == settings.search.resolved(description, searcher.default_mode):
            return settings
        access = self._access(description.fingerprint)
        with self._clear_errors():
            answers = [
                self._client.submit(default_mode, access, workers=[worker], allow_other_workers=True, pure=False)
                for worker in self._workers()
            ]
            modes = interruptibly(lambda: self._client.gather(answers))
        return replace(settings, search=without_gpu) if "fast" in modes else settings

    def run(
        self,
        scan: Scan,
        indexer: _Indexer,
        background: Background,
        wanted: Array | None = None,
        check: Callable[[], None] | None = None,
    ) -> Iterator[Update]:
        """Index on the workers the points that an indexer lacks. Dask repeats the tiles of a worker that is lost.

        Args:
            scan: An open scan, which must be a file.
            indexer: An `Indexer` for the scan. It stores the points.
            background: The static background that the run was started with; see `Job`.
            wanted: bool (points,): which of the scan's points to index. The default is all.
            check: Called before each tile is stored. An error that it raises ends the run without that tile.

        Yields:
            Each tile, as it is stored.

        Raises:
            InputError: The scan is not a file, or a worker finds another scan at its path.
            UnavailableError: The scheduler is lost, or has no worker.
            IndexsvcError: A tile has ended several workers.
        """
        task = self._task(scan, indexer, background)
        is_new = indexer.is_new(scan.grid.row, scan.grid.col)
        numbers = np.flatnonzero(is_new if wanted is None else is_new & wanted)
        with self._clear_errors():
            for rows, device in self._index_tiles(task, numbers):
                if check:
                    check()
                yield indexer.add(rows, device=device)

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        try:
            yield
        except IndexsvcError:
            raise
        except self._dask.KilledWorker as error:
            raise IndexsvcError("One tile has ended several workers. They may lack memory; see their logs.") from error
        except (OSError, CancelledError, self._dask.client.ClosedClientError) as error:
            raise UnavailableError("The connection to the Dask scheduler was lost.") from error

    def _access(self, fingerprint: str) -> Access:
        key = xxhash.xxh3_64_hexdigest(self._dask.protocol.pickle.dumps(self._open_searcher) + fingerprint.encode())
        return Access(key=key, open_searcher=self._open_searcher)

    def _task(self, scan: Scan, indexer: _Indexer, background: Background) -> Task:
        if scan.source is None:
            raise InputError("Workers read the scan themselves, so it must be a file. Save the array as .npy.")
        path, options = scan.source
        record = indexer.run_record
        settings = indexer.settings
        settings = replace(settings, search=replace(settings.search, mode=record.settings.search_mode))
        job = Job(path, options=options, settings=settings, background=background, mask=indexer.prepare.mask)
        return Task(key=uuid.uuid4().hex, access=self._access(record.dictionary.fingerprint), job=job, record=record)

    def _index_tiles(self, task: Task, numbers: Array) -> Iterator[tuple[Columns, str]]:
        """Keep each worker a few tiles ahead, and yield the tiles as they come back."""
        workers = len(self._workers())
        size = min(max(len(numbers) // (_TILES_FOR_A_WORKER * workers), _SMALLEST_TILE), _LARGEST_TILE)
        tiles = spans(len(numbers), size)
        running: set[Any] = set()
        while True:
            for tile in itertools.islice(tiles, max(0, _TILES_AHEAD * workers - len(running))):
                running.add(self._client.submit(index_tile, task, numbers[tile], pure=False))
            if not running:
                return
            try:
                done, running = interruptibly(functools.partial(self._await_any, running))
            except TimeoutError:
                workers = len(self._workers())
                continue
            for future in done:
                yield interruptibly(future.result)

    def _await_any(self, running: set[Any]) -> Any:
        """The tiles that are done and those that are not. It raises `TimeoutError` after a quiet while."""
        with self._client.as_current():
            return self._dask.wait(running, _QUIET_S, "FIRST_COMPLETED")

    def close(self) -> None:
        """Disconnect, which drops the tiles in progress, and stop local workers."""
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
