"""Reading a scan while it is being written. The scan is opened afresh at each look, so this serves every format."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.pipeline import Batch
from indexsvc_client.pipeline.indexer import BATCH
from indexsvc_client.scans import Scan, ScanOptions, open_scan
from indexsvc_client.scans.images import FolderScan

_POLL_S = 0.02
_QUIET_S = 2.0  # how long a file that looks complete must stay unchanged to be believed


class GrowingScan:
    """A scan's new patterns, until its map is full, nothing has changed for `idle_s`, or `stop` is set.

    Attributes:
        seen: How many patterns have been written so far.
    """

    def __init__(self, path: Path, options: ScanOptions, idle_s: float, stop: threading.Event) -> None:
        self._path, self._options, self._idle_s, self._stop = path, replace(options, growing=True), idle_s, stop
        self._stamp: tuple[int, int] | None = None
        self._changed = time.monotonic()
        self._places: dict[str, tuple[int, int]] = {}
        self.seen, self._closed = 0, False
        self.first = self._await_first()
        scan, shape = self.first, options.map_shape
        # A file that has its full length from the start is either finished, or is being filled in over zeros.
        self._in_place = scan.stored == len(scan) and not isinstance(scan, FolderScan)
        self.grid: MapGrid | None = None
        if isinstance(scan, FolderScan):
            self.grid = replace(MapGrid.full(shape), hexagonal=options.hexagonal) if shape else None
        elif scan.stored < len(scan) or shape:
            self.grid = scan.grid

    def close(self) -> None:
        """Make `batches` end, in whichever thread it is waiting."""
        self._closed = True

    def _pause(self, seconds: float) -> bool:
        """Wait, and say whether to stop."""
        return self._stop.wait(seconds) or self._closed

    def _quiet_s(self) -> float:
        """How long the file or folder has been unchanged."""
        try:
            status = self._path.stat()
            stamp: tuple[int, int] | None = status.st_mtime_ns, status.st_size
        except OSError:
            stamp = None
        if stamp != self._stamp:
            self._stamp, self._changed = stamp, time.monotonic()
        return time.monotonic() - self._changed

    def _await_first(self) -> Scan:
        while True:
            try:
                scan = open_scan(self._path, self._options)
                if scan.stored and (self._written(scan, 0, scan.stored) or self._is_finished(scan)):
                    return scan
                scan.close()
                problem = FormatError(f"{self._path} holds no patterns.")
            except FormatError as error:
                problem = error
            if self._quiet_s() > self._idle_s or self._pause(5 * _POLL_S):
                raise FormatError(f"No pattern has arrived. {problem}")

    @staticmethod
    def _written(scan: Scan, start: int, count: int) -> int:
        """How many of these patterns are surely whole, in a file that is filled in place: those before the last
        begun."""
        if scan.stored < len(scan) or isinstance(scan, FolderScan):
            return count
        begun = np.flatnonzero(scan.read(start, scan.batch_size(BATCH) + 1).any(axis=(1, 2)))
        return min(count, int(begun[-1])) if len(begun) else 0

    def _is_finished(self, scan: Scan) -> bool:
        """Whether a file that is filled in place has its last pattern, or will get no more."""
        quiet_s = self._quiet_s()
        return quiet_s > self._idle_s or (quiet_s > _QUIET_S and bool(scan.read(scan.stored - 1, 1).any()))

    def batches(self, is_new: Callable[[Array, Array], Array]) -> Iterator[Batch]:
        """Batches of the patterns that `is_new` wants, each as soon as it is whole."""
        scan, known = self.first, 0
        while True:
            began, ending = time.monotonic(), self._quiet_s() > self._idle_s
            with scan:
                if scan.pattern_shape != self.first.pattern_shape or scan.stored < known:
                    raise FormatError(f"{self._path} was replaced or has shrunk while it was being followed.")
                known = scan.stored
                self._check_places(scan)
                waiting = np.flatnonzero(is_new(scan.grid.row[: scan.stored], scan.grid.col[: scan.stored]))
                look_s, taken = time.monotonic() - began, 0
                if not self._in_place:
                    self.seen = scan.stored
                for batch in self._whole(scan, waiting, ending):
                    taken += np.size(batch.row)
                    if self._in_place and not ending and not self._is_finished(scan):
                        # Writes through a memory map need not touch the file's date.
                        self._changed = time.monotonic()
                    self.seen = max(self.seen, scan.stored - len(waiting) + taken)
                    yield batch
                    if self._pause(0):
                        return
                drained = taken == len(waiting)
                if self.grid is not None:
                    full = drained and scan.stored >= len(self.grid)
                else:
                    full = drained and self._in_place and scan.mapped and self._quiet_s() > _QUIET_S
            if full or (ending and not taken) or self._pause(max(_POLL_S, 3 * look_s)):
                return
            scan = self._reopen()

    def _reopen(self) -> Scan:
        for _ in range(50):  # A header may be caught in the middle of being rewritten.
            try:
                return open_scan(self._path, self._options)
            except FormatError:
                time.sleep(_POLL_S)
        return open_scan(self._path, self._options)

    def _check_places(self, scan: Scan) -> None:
        """A folder's positions are inferred from all its names, so a late file could move those already indexed."""
        if isinstance(scan, FolderScan):
            places = {scan.names[n]: (int(scan.grid.row[n]), int(scan.grid.col[n])) for n in (0, scan.stored - 1)}
            for name, place in self._places.items():
                at = scan.names.index(name) if name in scan.names else None
                if at is None or (scan.grid.row[at], scan.grid.col[at]) != place:
                    raise FormatError(
                        f"The files in {self._path} did not start at the map's first point, or {name} has gone. Index "
                        f"the folder without --follow when it is complete."
                    )
            self._places = places

    def _whole(self, scan: Scan, waiting: Array, ending: bool) -> Iterator[Batch]:
        size = scan.batch_size(BATCH)
        for run in np.split(waiting, np.flatnonzero(np.diff(waiting) > 1) + 1):
            for start in run[::size].tolist():
                wanted = count = min(size, int(run[-1]) + 1 - start)
                if self._in_place and not self._is_finished(scan):
                    count = self._written(scan, start, count)
                patterns = self._read(scan, start, count, ending)
                if len(patterns):
                    span = slice(start, start + len(patterns))
                    yield Batch(scan.grid.row[span], scan.grid.col[span], patterns)
                if len(patterns) < wanted:
                    if self._in_place:
                        return
                    yield from self._whole(scan, run[run > start + len(patterns)], ending)
                    break

    @staticmethod
    def _read(scan: Scan, start: int, count: int, ending: bool) -> Array:
        """The patterns up to the first that cannot be read yet, such as a half-written image."""
        try:
            return scan.read(start, count)
        except FormatError:
            if ending:
                raise
        patterns = [scan.read(start, 0)]
        for number in range(start, start + count):
            try:
                patterns.append(scan.read(number, 1))
            except FormatError:
                break
        return np.concatenate(patterns)
