"""Reading a scan while it is being written. The scan is opened afresh at each poll, so this serves every format."""

import bisect
import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.changes import Witnesses, changed_error
from indexsvc_client.io.scans.detect import open_scan
from indexsvc_client.io.scans.hdf5.opening import apart
from indexsvc_client.io.scans.options import ScanOptions

_POLL_S = 0.02  # the shortest pause between polls
_PAUSE_PER_POLL_TIME = 3  # A pause is also at least this many times as long as the last poll took.
_PAUSE_PER_COUNT_TIME = 20  # Counting for a page takes no more than one part in this many of the time.
_FIRST_POLL_S = 0.1  # the pause between polls until the first pattern has arrived
_FIRST_SETTLE_S = 0.1  # In a file of full length, the first pattern is whole if it stays the same for this long.
_SETTLE_S = 0.01  # the time for which a later pattern must stay the same
_BATCH = 1024  # the most patterns that are read at once
_FIRST_PATTERNS = 64  # A file of full length has begun when one of this many patterns at its start is not zero.
_REOPEN_ATTEMPTS = 100  # how often a scan that cannot be opened is tried again, one poll apart
_CLOCK_MARGIN_S = 600  # how far the clock of the machine that writes the file may be behind ours
_MIN_SCREEN_ROWS = 0.6  # the fraction of its rows that the first pattern must exceed to show where the screen is


class _Stamp(NamedTuple):
    """What shows that a file or folder has changed."""

    modified_ns: int
    size_bytes: int


class GrowingScan:
    """A scan that is being written. A run that follows one gives it to its listeners when it starts.

    A file may grow at its end, or have its full length from the start and be filled in over zeros. Making a
    `GrowingScan` waits for the first pattern.

    Args:
        path: The file or folder, which need not exist yet.
        options: What the file may not say.
        idle_s: The scan has ended when it has not changed for this many seconds.
        stop: Ends the waiting and the reading when it is set.

    Attributes:
        first: The scan as it was opened when its first patterns had arrived.
        grid: The positions of all the points to come; None if they are not known.
        expected: The number of points in the finished map; None if it is not known.
        seen: How many patterns had been written at the last poll.
        indexer: What indexes it, once the run has begun.
        problems: Why patterns that were left at the end could not be read.

    Raises:
        FormatError: The scan was idle, or `stop` was set, before any pattern had arrived.
    """

    def __init__(self, path: Path, options: ScanOptions, idle_s: float, stop: threading.Event) -> None:
        self._path = path
        self._options = replace(options, growing=True)
        # Unwritten patterns are known by their stored zeros, so polls read them as they are.
        self._as_stored = replace(self._options, flip=None, invert_contrast=False)
        self._idle_s = idle_s
        self._stop = stop
        self._closed = False
        self._stamp: _Stamp | None = None
        self._last_change_s = time.monotonic()
        # For a sparse scan: the row and column of its first and last points at the last poll, by their labels.
        self._end_positions: dict[object, tuple[int, int]] = {}
        self._witnesses = Witnesses(is_live=True)
        self._counted = 0.0, 0  # until when a count of the patterns is used again, and that count
        self.seen = 0
        self.indexer: Any = None
        self.problems: list[str] = []

        with self._await_first_pattern() as begun:
            ends_in_zeros = _ends_in_zeros(begun)
        self._fills_in_place = ends_in_zeros or begun.fills_in_place
        self.grid = _final_grid(begun, options, ends_in_zeros)
        self.expected = begun.announced if self.grid is None else len(self.grid)
        if self.expected is None and self._stamp is not None and not self._fills_in_place:
            # The file looks complete, and is if it has been left alone for long. So its age counts as idle time.
            age_s = time.time() - self._stamp.modified_ns / 1e9
            self._last_change_s -= max(0.0, age_s - _CLOCK_MARGIN_S)
        self.first = self._reopen(self._options)

    def batches(self, is_new: Callable[[Array, Array], Array]) -> Iterator[tuple[Array, Array, Array]]:
        """Read the new patterns until the map is full, the scan is idle, `stop` is set, or `close` is called.

        Args:
            is_new: Takes the rows (n,) and columns (n,) of points, and gives bool (n,): which are still wanted.

        Yields:
            The rows, the columns and the wanted patterns, a batch at a time, as soon as they are written in full.

        Raises:
            ScanChangedError: The scan was written over, or has shrunk.
            FormatError: It can no longer be opened, or its earlier points have moved.
        """
        self.first.close()  # While an HDF5 file is open, opening it again shows nothing new.
        scan = self._reopen(self._as_stored)
        stored_before = 0
        while True:
            began = time.monotonic()
            is_idle = self._is_idle()
            with scan:
                if scan.pattern_shape != self.first.pattern_shape or scan.stored < stored_before:
                    raise changed_error(self._path, "it has shrunk, or its patterns have another size")
                stored_before = scan.stored
                self._check_positions(scan)
                is_wanted = is_new(scan.grid.row[: scan.stored], scan.grid.col[: scan.stored])
                wanted = np.flatnonzero(is_wanted)
                if not self._witnesses:  # A run that is resumed has points already.
                    self._witnesses.remember(scan, _ends(np.flatnonzero(~is_wanted)))
                self._witnesses.check(scan)
                poll_s = time.monotonic() - began
                # In a file that is filled in place, a pattern counts only once it is found to be written.
                self.seen = scan.stored - len(wanted) if self._fills_in_place else scan.stored
                taken = 0
                for numbers, patterns in self._whole_patterns(scan, wanted, is_idle):
                    self._witnesses.remember(scan, _ends(numbers))
                    self._witnesses.check(scan)
                    taken += len(numbers)
                    if self._fills_in_place:
                        self.seen += len(numbers)
                        self._last_change_s = time.monotonic()  # Writes through a memory map need not touch the date.
                    yield scan.grid.row[numbers], scan.grid.col[numbers], self._options.correct(patterns)
                    if self._is_stopped():
                        return
                is_full = taken == len(wanted) and self.expected is not None and scan.stored >= self.expected
            if is_full or (is_idle and not taken):
                return
            self._stop.wait(max(_POLL_S, _PAUSE_PER_POLL_TIME * poll_s))
            if self._is_stopped():
                return
            scan = self._reopen(self._as_stored)

    def written(self) -> int:
        """How many patterns have been written by now, even if the run is held up. Any thread may ask."""
        counted_s, count = self._counted
        began = time.monotonic()
        if began >= counted_s:
            with contextlib.suppress(FormatError), apart(), open_scan(self._path, self._as_stored) as scan:
                count = scan.stored
                if self._fills_in_place:
                    first = min(self.seen, count)
                    count = bisect.bisect(range(count), False, first, key=lambda number: _is_zero(scan, number))
            self._counted = began + _PAUSE_PER_COUNT_TIME * (time.monotonic() - began), count
        return max(count, self.seen)

    def check_unchanged(self) -> None:
        """Raise `ScanChangedError` if the patterns that were read have changed. It passes a scan that has gone."""
        try:
            scan = open_scan(self._path, self._as_stored)
        except FormatError:
            return
        with scan:
            self._witnesses.check(scan, every=True)

    def await_patterns(self, count: int) -> bool:
        """Wait until so many points have been written, or the map is full, the scan is idle or `stop` is set.

        `first` is then opened afresh.

        Args:
            count: How many points to wait for.

        Returns:
            Whether more may come.
        """
        self.first.close()
        is_last = self.expected is not None and count >= self.expected
        while not (has_come := self._has_written(min(count, self.expected or count))):
            if self._is_idle() or self._stop.wait(_FIRST_POLL_S):
                break
        self.first = self._reopen(self._options)
        return has_come and not is_last

    def _has_written(self, count: int) -> bool:
        with self._reopen(self._as_stored) as scan:
            return scan.stored >= count and not (self._fills_in_place and _is_zero(scan, count - 1))

    def close(self) -> None:
        """Make `batches` end, in whichever thread it is waiting."""
        self._closed = True

    def _is_stopped(self) -> bool:
        return self._stop.is_set() or self._closed

    def _is_idle(self) -> bool:
        """Whether the file or folder has been unchanged for longer than `idle_s`."""
        stamp = _stamp_of(self._path)
        if stamp != self._stamp:
            self._stamp = stamp
            self._last_change_s = time.monotonic()
        return time.monotonic() - self._last_change_s > self._idle_s

    def _await_first_pattern(self) -> Scan:
        while True:
            is_idle = self._is_idle()
            try:
                return self._open_if_begun(is_idle)
            except FormatError as error:
                problem = str(error)
            if is_idle or self._stop.wait(_FIRST_POLL_S):
                raise FormatError(f"No pattern has arrived. {problem}")

    def _open_if_begun(self, is_idle: bool) -> Scan:
        """The open scan, if it has a pattern. Otherwise a FormatError says why not."""
        scan = open_scan(self._path, self._as_stored)
        try:
            if not scan.stored or (_has_full_length(scan) and not _has_first_pattern(scan, is_idle)):
                raise FormatError(f"{self._path} holds no patterns.")
        except FormatError:
            scan.close()
            raise
        return scan

    def await_sample(self, is_enough: Callable[[Scan], bool], most: int) -> None:
        """Wait until the scan so far `is_enough`, has the `most` points, or ends. `first` is then opened afresh."""
        self.first.close()
        while not (self._is_idle() or self._has_written(min(self.expected or most, most))):
            with self._reopen(self._options) as scan:
                if is_enough(scan):
                    break
            if self._stop.wait(_FIRST_POLL_S):
                break
        self.first = self._reopen(self._options)

    def _reopen(self, options: ScanOptions) -> Scan:
        for _ in range(_REOPEN_ATTEMPTS):  # A header may be caught in the middle of being rewritten.
            try:
                return open_scan(self._path, options)
            except FormatError:
                time.sleep(_POLL_S)
        return open_scan(self._path, options)

    def _check_positions(self, scan: Scan) -> None:
        """Refuse a sparse scan whose earlier points have moved.

        Its positions are inferred from all its points, so a late one could move those that are already indexed.
        """
        if not scan.sparse or not scan.stored:
            return
        for label, position in self._end_positions.items():
            numbers = np.flatnonzero(scan.labels == label)
            if not len(numbers) or _position(scan, numbers[0]) != position:
                raise FormatError(
                    f"The patterns of {self._path} did not start at the map's first point, or one has gone. Index it "
                    "without `follow` when it is complete."
                )
        self._end_positions = {scan.labels[number]: _position(scan, number) for number in (0, scan.stored - 1)}

    def _whole_patterns(self, scan: Scan, wanted: Array, is_idle: bool) -> Iterator[tuple[Array, Array]]:
        """The numbers and the patterns, a batch at a time, of those in `wanted` that have been written in full."""
        batch_size = scan.batch_size(_BATCH)
        may_be_unwritten = self._fills_in_place
        if may_be_unwritten and is_idle:
            # Once the last pattern is in and nothing changes any more, zeros are blank frames and not unwritten ones.
            may_be_unwritten = _is_zero(scan, scan.stored - 1)
        gaps = np.flatnonzero(np.diff(wanted) > 1) + 1
        for consecutive in np.split(wanted, gaps):
            for start in range(0, len(consecutive), batch_size):
                numbers, patterns = self._readable(scan, consecutive[start : start + batch_size], is_idle)
                if may_be_unwritten:
                    written = _are_written(scan, numbers, patterns, is_idle)
                    numbers = numbers[written]
                    patterns = patterns[written]
                if len(numbers):
                    yield numbers, patterns
                elif self._fills_in_place and not is_idle:
                    break  # The writer has not come this far, so the rest are left for a later poll.

    def _readable(self, scan: Scan, numbers: Array, is_idle: bool) -> tuple[Array, Array]:
        """The numbers and the patterns of those consecutive ones that can be read. A half-written image cannot."""
        try:
            return numbers, scan.read(int(numbers[0]), len(numbers))
        except FormatError:
            pass  # Find out which of them are at fault.
        found = {}
        for number in numbers.tolist():
            try:
                found[number] = scan.read(number, 1)
            except FormatError as error:
                if is_idle and str(error) not in self.problems:
                    self.problems.append(str(error))
        no_patterns = scan.read(0, 0)  # gives the shape and the type, should none have been found
        return np.array(list(found), dtype=int), np.concatenate([no_patterns, *found.values()])


def _stamp_of(path: Path) -> _Stamp | None:
    """The stamp of a file or folder, or of the folder of a name with a wildcard; None if it is not there."""
    try:
        is_wildcard = not path.exists() and "*" in path.name
        status = (path.parent if is_wildcard else path).stat()
    except OSError:
        return None
    return _Stamp(status.st_mtime_ns, status.st_size)


def _ends(numbers: Array) -> Array:
    """The first two and the last of some numbers."""
    return np.unique(np.concatenate([numbers[:2], numbers[-1:]]))


def _position(scan: Scan, number: int) -> tuple[int, int]:
    return int(scan.grid.row[number]), int(scan.grid.col[number])


def _is_zero(scan: Scan, number: int) -> bool:
    return not scan.read(number, 1).any()


def _has_full_length(scan: Scan) -> bool:
    """Whether the file has room for every pattern of its grid. They need not have been written."""
    return not scan.sparse and scan.stored == len(scan)


def _ends_in_zeros(scan: Scan) -> bool:
    """Whether the file has its full length, and its last pattern looks unwritten."""
    return _has_full_length(scan) and _is_zero(scan, scan.stored - 1)


def _final_grid(scan: Scan, options: ScanOptions, ends_in_zeros: bool) -> MapGrid | None:
    """The grid of the finished scan, if the user or the file's beginning tells it."""
    if scan.sparse:
        if not options.map_shape:
            return None
        return replace(MapGrid.full(options.map_shape, scan.grid.step_um), hexagonal=options.hexagonal)
    header_promises_more = scan.stored < len(scan)
    # A format that always fills in place may show zeros at its end and still grow.
    is_preallocated = ends_in_zeros and not scan.fills_in_place
    if options.map_shape or header_promises_more or is_preallocated:
        return scan.grid
    return None


def _has_first_pattern(scan: Scan, is_idle: bool) -> bool:
    """Whether a file of full length has a first pattern. It must be whole, since it may give the detector mask."""
    start = np.array(scan.read(0, scan.batch_size(_FIRST_PATTERNS)))
    nonzero = np.flatnonzero(start.any(axis=(1, 2)))
    if not len(nonzero):
        return False
    if is_idle:
        return True
    time.sleep(_FIRST_SETTLE_S)
    count = int(nonzero[0]) + 1
    return np.array_equal(start[:count], scan.read(0, count), equal_nan=True)


def _are_written(scan: Scan, numbers: Array, patterns: Array, is_idle: bool) -> Array:
    """Which patterns of a file that is filled in place are whole: they lack no row, and have stopped changing.

    A copy into a mapped file may store its first bytes last, so the last row alone shows nothing.
    """
    row_has_signal: Array = np.count_nonzero(patterns, axis=2) > 0
    if is_idle or not row_has_signal.any():
        return np.count_nonzero(row_has_signal, axis=1) > 0

    # Rows beyond the screen stay dark. They are known by being dark in the scan's first pattern too, unless that is
    # the only pattern in question, or is itself mostly dark.
    screen_rows = scan.read(0, 1).any(axis=(0, 2))
    is_first_alone = len(numbers) == 1 and numbers[0] == 0
    if not is_first_alone and screen_rows.mean() > _MIN_SCREEN_ROWS:
        row_has_signal = row_has_signal[:, screen_rows]
    lacks_no_row = row_has_signal.all(axis=1)

    time.sleep(_SETTLE_S)
    again = scan.read(int(numbers[0]), int(numbers[-1] - numbers[0]) + 1)[numbers - numbers[0]]
    is_unchanged = ((again == patterns) | np.isnan(again)).all(axis=(1, 2))
    return lacks_no_row & is_unchanged
