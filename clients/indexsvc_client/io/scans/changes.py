"""Noticing that a scan is written over during a run, as by a second acquisition under the same name."""

import os
import time
from pathlib import Path

import numpy as np
import xxhash

from indexsvc.arrays import Array, spread_sample
from indexsvc.errors import FormatError, ScanChangedError
from indexsvc_client.io.scans.base import Scan

#: How many patterns from all over a stored scan are remembered.
_SAMPLED = 48
#: A live run remembers this many. It thins them out as the scan grows.
_MOST_REMEMBERED = 64
#: The pause before a pattern that seems to have changed is read again, since a network's disk may falter.
_SECOND_LOOK_S = 0.05


class Witnesses:
    """Checksums of some of a scan's patterns, by their rows and columns.

    Args:
        is_live: The scan is being written. One pattern may then have been taken a moment before it was whole.
    """

    def __init__(self, is_live: bool) -> None:
        self._is_live = is_live
        self._seen: dict[tuple[int, int], tuple[int, int]] = {}  # the number and the checksum of each
        self._turn = 0

    def __bool__(self) -> bool:
        return bool(self._seen)

    def remember(self, scan: Scan, numbers: Array) -> None:
        """Note the patterns that have these numbers (n,). One that cannot be read is passed over."""
        for number in numbers.tolist():
            if (checksum := self._checksum(scan, number)) is not None:
                self._seen[int(scan.grid.row[number]), int(scan.grid.col[number])] = number, checksum
        if len(self._seen) > _MOST_REMEMBERED:
            seen = list(self._seen.items())
            self._seen = dict([*seen[:2], *seen[2:-2:2], *seen[-2:]])

    def check(self, scan: Scan, every: bool = False) -> None:
        """Raise `ScanChangedError` if the scan has other patterns now.

        Unless `every` is set, only the first, the last and one more are read. A new acquisition changes the first.
        """
        positions = list(self._seen)
        if not positions:
            return
        self._turn += 1
        few = {positions[0], positions[-1], positions[self._turn % len(positions)]}
        if not any(self._differs(scan, position) for position in (positions if every else few)):
            return
        time.sleep(_SECOND_LOOK_S)
        changed = [position for position in positions if self._differs(scan, position)]
        if len(changed) >= (min(2, len(positions)) if self._is_live else 1):
            row, col = changed[0]
            raise changed_error(scan, f"its pattern at row {row}, column {col} is not the one that was there")

    def _differs(self, scan: Scan, position: tuple[int, int]) -> bool:
        number, checksum = self._seen[position]
        grid = scan.grid
        if number >= scan.stored or (grid.row[number], grid.col[number]) != position:
            numbers = np.flatnonzero(
                (grid.row[: scan.stored] == position[0]) & (grid.col[: scan.stored] == position[1])
            )
            if not len(numbers):
                return True
            number = int(numbers[0])
        return self._checksum(scan, number) != checksum

    def _checksum(self, scan: Scan, number: int) -> int | None:
        try:
            # A growing file's chunk changes as it fills, though the pattern does not.
            return xxhash.xxh3_64_intdigest(
                scan.read(number, 1).tobytes() if self._is_live else scan._as_stored(number)
            )
        except FormatError:
            return None


def changed_error(scan: object, how: str) -> ScanChangedError:
    """The error that ends a run whose scan has changed."""
    return ScanChangedError(
        f"{scan} was replaced or written over during the run: {how}. The run has stopped, so that two acquisitions are "
        "not mixed. The points that it has stored are all of the earlier one."
    )


class StoredScanWatch:
    """Watches a complete scan from the moment that it is made. A scan in memory is not watched."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._witnesses = Witnesses(is_live=False)
        self._opened = self._status = _status_of(scan.path)
        if scan.path is not None and scan.stored:
            self._witnesses.remember(scan, np.union1d([0, scan.stored - 1], spread_sample(scan.stored, _SAMPLED)))

    def check(self, every: bool = False) -> None:
        """Raise `ScanChangedError` unless what was read until now is of one acquisition."""
        status, before = _status_of(self._scan.path), self._status
        self._status = status
        stamps = [each and (each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in (status, before)]
        self._witnesses.check(self._scan, every or stamps[0] != stamps[1])

    @property
    def is_replaced(self) -> bool:
        """Whether another file has taken the scan's name. The one that is open can still be read."""
        now = _status_of(self._scan.path)
        return bool(self._opened and now and self._opened.st_ino and not os.path.samestat(self._opened, now))


def _status_of(path: Path | None) -> os.stat_result | None:
    try:
        return None if path is None else path.stat()
    except OSError:
        return None
