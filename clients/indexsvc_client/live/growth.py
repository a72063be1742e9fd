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

_POLL_S = 0.02


def _is_zero(scan: Scan, number: int) -> bool:
    return not scan.read(number, 1).any()


def _has_begun(scan: Scan, idle: bool) -> bool:
    """Whether a file of full length has its first patterns. The screen is found from the first, so it must be whole."""
    first = np.array(scan.read(0, scan.batch_size(64)))
    begun = np.flatnonzero(first.any(axis=(1, 2)))
    if idle or not len(begun):
        return bool(len(begun))
    time.sleep(5 * _POLL_S)
    return np.array_equal(first[: begun[0] + 1], scan.read(0, int(begun[0]) + 1), equal_nan=True)


class GrowingScan:
    """A scan's new patterns, until its map is full, nothing has changed for `idle_s`, or `stop` is set.

    A file may grow at its end, or have its full length from the start and be filled in over zeros.

    Attributes:
        grid, expected: The positions to come and their number, where they are known.
        seen: How many patterns have been written so far.
        problems: Why patterns that were left at the end could not be read.
    """

    def __init__(self, path: Path, options: ScanOptions, idle_s: float, stop: threading.Event) -> None:
        self._path, self._options, self._idle_s, self._stop = path, replace(options, growing=True), idle_s, stop
        self._stamp: tuple[int, int] | None = None
        self._changed, self._closed = time.monotonic(), False
        self._places: dict[object, tuple[int, int]] = {}
        self.seen = 0
        self.problems: list[str] = []
        self.first = scan = self._await_first()
        unfilled = not scan.sparse and scan.stored == len(scan) and _is_zero(scan, scan.stored - 1)
        self._in_place = unfilled or scan.fills_in_place
        self.grid: MapGrid | None = None
        if scan.sparse and options.map_shape:
            self.grid = replace(MapGrid.full(options.map_shape, scan.grid.step_um), hexagonal=options.hexagonal)
        elif not scan.sparse and (
            scan.stored < len(scan) or options.map_shape or (unfilled and not scan.fills_in_place)
        ):
            self.grid = scan.grid
        self.expected = scan.announced if self.grid is None else len(self.grid)
        if self.expected is None and self._stamp and not self._in_place:
            # It looks complete, and is if it has been left alone for long. The margin is for another machine's clock.
            self._changed -= max(0.0, time.time() - self._stamp[0] / 1e9 - 600)

    def close(self) -> None:
        """Make `batches` end, in whichever thread it is waiting."""
        self._closed = True

    def _pause(self, seconds: float) -> bool:
        """Wait, and say whether to stop."""
        return self._stop.wait(seconds) or self._closed

    def _is_idle(self) -> bool:
        """Whether the file or folder has been unchanged for too long."""
        try:
            status = (self._path if self._path.exists() or "*" not in self._path.name else self._path.parent).stat()
            stamp: tuple[int, int] | None = status.st_mtime_ns, status.st_size
        except OSError:
            stamp = None
        if stamp != self._stamp:
            self._stamp, self._changed = stamp, time.monotonic()
        return time.monotonic() - self._changed > self._idle_s

    def _await_first(self) -> Scan:
        while True:
            idle, problem = self._is_idle(), FormatError(f"{self._path} holds no patterns.")
            try:
                scan = open_scan(self._path, self._options)
                try:
                    if scan.stored and (scan.sparse or scan.stored < len(scan) or _has_begun(scan, idle)):
                        return scan
                except FormatError as error:
                    problem = error
                scan.close()
            except FormatError as error:
                problem = error
            if idle or self._pause(5 * _POLL_S):
                raise FormatError(f"No pattern has arrived. {problem}")

    def batches(self, is_new: Callable[[Array, Array], Array]) -> Iterator[Batch]:
        """Batches of the patterns that `is_new` wants, each as soon as it is whole."""
        scan, known = self.first, 0
        while True:
            began, ending = time.monotonic(), self._is_idle()
            with scan:
                if scan.pattern_shape != self.first.pattern_shape or scan.stored < known:
                    raise FormatError(f"{self._path} was replaced or has shrunk while it was being followed.")
                known = scan.stored
                self._check_places(scan)
                waiting = np.flatnonzero(is_new(scan.grid.row[: scan.stored], scan.grid.col[: scan.stored]))
                look_s, taken = time.monotonic() - began, 0
                self.seen = scan.stored - len(waiting) * self._in_place
                for numbers, patterns in self._whole(scan, waiting, ending):
                    taken += len(numbers)
                    if self._in_place:  # Writes through a memory map need not touch the file's date.
                        self._changed, self.seen = time.monotonic(), self.seen + len(numbers)
                    yield Batch(scan.grid.row[numbers], scan.grid.col[numbers], patterns)
                    if self._pause(0):
                        return
                full = taken == len(waiting) and self.expected is not None and scan.stored >= self.expected
            if full or (ending and not taken) or self._pause(max(_POLL_S, 3 * look_s)):
                return
            scan = self._reopen()

    def _reopen(self) -> Scan:
        for _ in range(100):  # A header may be caught in the middle of being rewritten.
            try:
                return open_scan(self._path, self._options)
            except FormatError:
                time.sleep(_POLL_S)
        return open_scan(self._path, self._options)

    def _check_places(self, scan: Scan) -> None:
        """A sparse scan's positions are inferred from all its points, so a late one could move those already
        indexed."""
        if not scan.sparse or not scan.stored:
            return
        for label, place in self._places.items():
            at = np.flatnonzero(scan.labels == label)
            if not len(at) or (scan.grid.row[at[0]], scan.grid.col[at[0]]) != place:
                raise FormatError(
                    f"The patterns of {self._path} did not start at the map's first point, or one has gone. Index it "
                    "without --follow when it is complete."
                )
        self._places = {scan.labels[n]: (int(scan.grid.row[n]), int(scan.grid.col[n])) for n in (0, scan.stored - 1)}

    def _whole(self, scan: Scan, waiting: Array, ending: bool) -> Iterator[tuple[Array, Array]]:
        """The numbers and patterns of those that are waiting and have been written in full."""
        size = scan.batch_size(BATCH)
        # Once the last pattern is in and nothing changes any more, zeros are blank frames and not unwritten ones.
        blanks = ending and self._in_place and not _is_zero(scan, scan.stored - 1)
        for run in np.split(waiting, np.flatnonzero(np.diff(waiting) > 1) + 1):
            for start in range(0, len(run), size):
                numbers, patterns = self._read(scan, run[start : start + size], ending)
                if self._in_place and not blanks:
                    written = _written(scan, numbers, patterns, ending)
                    numbers, patterns = numbers[written], patterns[written]
                if len(numbers):
                    yield numbers, patterns
                elif self._in_place and not ending:
                    break

    def _read(self, scan: Scan, numbers: Array, ending: bool) -> tuple[Array, Array]:
        """Those of some consecutive patterns that can be read. A half-written image cannot."""
        try:
            return numbers, scan.read(int(numbers[0]), len(numbers))
        except FormatError:
            found = {}
        for number in numbers.tolist():
            try:
                found[number] = scan.read(number, 1)
            except FormatError as error:
                if ending and str(error) not in self.problems:
                    self.problems.append(str(error))
        return np.array(list(found), dtype=int), np.concatenate([scan.read(0, 0), *found.values()])


def _written(scan: Scan, numbers: Array, patterns: Array, ending: bool) -> Array:
    """Which patterns of a file that is filled in place are whole: they lack no row, and have settled.

    A copy into a mapped file may store its first bytes last, so the last row alone shows nothing.
    """
    lit: Array = np.count_nonzero(patterns, axis=2) > 0
    if ending or not lit.any():
        return np.count_nonzero(lit, axis=1) > 0
    # Rows beyond the screen are known by being dark in the scan's first pattern too.
    usual = scan.read(0, 1).any(axis=(0, 2)) & bool(numbers[0] or len(numbers) > 1)
    whole = lit[:, usual if usual.mean() > 0.6 else slice(None)].all(axis=1)
    time.sleep(_POLL_S / 2)
    again = scan.read(int(numbers[0]), int(numbers[-1] - numbers[0]) + 1)[numbers - numbers[0]]
    return whole & ((again == patterns) | (again != again)).all(axis=(1, 2))
