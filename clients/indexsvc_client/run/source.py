"""Where a run's patterns come from. This is the source for a scan that is complete; `live` has the other."""

import itertools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from types import SimpleNamespace

from indexsvc.arrays import Array
from indexsvc.errors import FormatError, InputError, ScanChangedError
from indexsvc.files import PathLike
from indexsvc.progress import Progress
from indexsvc_client.connection import Searcher
from indexsvc_client.findings import Finding, finding
from indexsvc_client.grid.limits import check_room
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans import Scan, ScanOptions, open_scan
from indexsvc_client.io.scans.beside import options_from_map
from indexsvc_client.io.scans.changes import StoredScanWatch, changed_error
from indexsvc_client.io.vendor_maps.matching import matching_points
from indexsvc_client.matching import Matcher, matcher_for_scan
from indexsvc_client.result.result import IndexResult
from indexsvc_client.run.batches import scan_batches
from indexsvc_client.run.checks.pc_movement import movement_problem
from indexsvc_client.run.cluster import Cluster
from indexsvc_client.run.events import Update
from indexsvc_client.run.indexing import Indexing
from indexsvc_client.run.intake import Batch, Piece
from indexsvc_client.run.job import Job
from indexsvc_client.stages.pipeline import Pipeline


class Source(ABC):
    """A scan, and the way in which its patterns reach a run. The run calls the methods in this order.

    Attributes:
        scan: The scan, or as much of it as there is at the start.
        grid: The positions to expect; None if a growing scan does not tell them.
        matcher: The dictionary for its voltage and tilt.
        shown: What the event `Started` shows of it.
    """

    scan: Scan
    grid: MapGrid | None
    matcher: Matcher
    shown: object

    def start(self, start: Callable[[Scan], Pipeline]) -> Pipeline:
        """The pipeline that `start` makes for the scan."""
        return start(self.scan)

    @abstractmethod
    def begin(self, indexing: Indexing) -> None:
        """Learn where the points will be stored."""

    @abstractmethod
    def size(self, earlier: IndexResult) -> int | None:
        """How many points a finished result of this scan has, if that can be told."""

    @abstractmethod
    def updates(self, indexing: Indexing, wanted: Array | None) -> Iterator[Update]:
        """Index the points that are still lacking, or those of them that are `wanted`, until the run is cancelled."""

    def end(self, indexing: Indexing) -> tuple[Scan | None, list[Finding]]:
        """The scan as it is at the end, if it can still be read, and the findings that only its end shows."""
        return self.scan, []

    def is_exhausted(self, indexing: Indexing) -> bool:
        """Whether a scan of unknown size looks complete, and has been indexed whole."""
        return False

    @abstractmethod
    def confirm(self) -> list[Finding]:
        """Raise `ScanChangedError` unless all that was read is of one acquisition. Other changes give a finding."""

    @abstractmethod
    def close(self) -> None:
        """Close what the source has opened."""


class StoredSource(Source):
    """A scan that is complete. It is opened once, and read here or by the workers of a cluster."""

    def __init__(
        self, job: Job, searcher: Searcher, cancelled: threading.Event, progress: Progress, cluster: Cluster | None
    ) -> None:
        self._job = job
        self._cluster = cluster
        self._cancelled = cancelled
        with ExitStack() as resources:
            self.scan = scan = resources.enter_context(_opened_on_map(job))
            self._watch = StoredScanWatch(scan)
            if not job.crop:
                check_room(scan, len(scan))
            if job.settings.nlpar_radius and not scan.mapped:
                raise InputError(
                    f"NLPAR averages neighbours, but {scan} does not say how its points lie. Give `map_shape`."
                )
            if job.reference:
                matching_points(scan.grid, job.reference)  # A wrong map is refused before the work, not after.
            self.matcher = matcher_for_scan(searcher, scan, job.settings.geometry, progress)
            self._resources = resources.pop_all()
        self.grid = scan.grid

    def begin(self, indexing: Indexing) -> None:
        """Refuse a stated movement of the pattern centre that the patterns contradict."""
        self.shown = SimpleNamespace(grid=self.grid, seen=indexing.expected, indexer=indexing)
        if problem := movement_problem(self.scan, indexing.pipeline):
            raise InputError(problem)

    def size(self, earlier: IndexResult) -> int:
        """The number of the scan's points."""
        return len(self.scan)

    def updates(self, indexing: Indexing, wanted: Array | None) -> Iterator[Update]:
        """Index the points that are still lacking. A run that is cancelled finishes the batches that it has read."""
        scan = self.scan
        lacking = indexing.is_new(scan.grid.row, scan.grid.col) & (True if wanted is None else wanted)
        if self._cluster:
            for update in self._cluster.run(scan, indexing, self._job.background, lacking, self._check_for_workers):
                yield update
                if self._cancelled.is_set():
                    return
        else:
            batches = scan_batches(scan, indexing.prepare, indexing.settings, lacking[: scan.stored])
            yield from indexing.run(itertools.takewhile(lambda _: not self._cancelled.is_set(), self._checked(batches)))

    def _checked(self, batches: Iterator[Batch]) -> Iterator[Piece]:
        """Each batch, once it is known that the scan did not change before it was read."""
        try:
            for batch in batches:
                self._watch.check()
                yield Piece.of(batch)
        except ScanChangedError:
            raise
        except FormatError:  # A scan that is being written over may seem damaged.
            self._watch.check(every=True)
            raise

    def _check_for_workers(self) -> None:
        self._watch.check()
        if self._watch.is_replaced:  # A worker opens whichever file has the name.
            raise changed_error(self.scan, "another file has taken its name")

    def confirm(self) -> list[Finding]:
        """Look at the scan once more. A file that was only renamed over is still open, and has been read whole."""
        self._watch.check(every=True)
        if not self._watch.is_replaced or (self.scan.path and self.scan.path.is_dir()):
            return []
        text = (
            f"Another file took the name {self.scan} during the run. This result is all of the earlier one. Index the "
            "new file to another `out`."
        )
        return [finding("scan_replaced", text)]

    def close(self) -> None:
        """Close the scan, unless the caller opened it."""
        self._resources.close()


def _opened_on_map(job: Job) -> AbstractContextManager[Scan]:
    """The job's scan. A plain list of patterns takes its positions from the job's reference, if they fill that map."""
    if isinstance(job.scan, Scan) or job.reference is None:
        return opened(job.scan, job.options)
    scan = open_scan(job.scan, None if job.options == ScanOptions() else job.options)
    options = options_from_map(scan, job.reference)
    if options is None:
        return scan
    scan.close()
    return open_scan(job.scan, options)


def opened(scan: Scan | PathLike | Array, options: ScanOptions | None = None) -> AbstractContextManager[Scan]:
    """The scan, to be closed after use unless the caller opened it."""
    return (
        nullcontext(scan) if isinstance(scan, Scan) else open_scan(scan, None if options == ScanOptions() else options)
    )
