"""Saying, while a live run goes on, which patterns it cannot read."""

import logging
import time
from collections.abc import Callable

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc_client.io.scans.base import Scan

_log = logging.getLogger(__name__)

MOST_PROBLEMS = 5  # unreadable patterns that get a warning each
_WRITING_S = 2.0  # A pattern that cannot be read for this long is not merely half written.


class UnreadableWatch:
    """Stands in for a run's `is_new`, and logs a warning for each pattern that stays new because it cannot be read.

    Args:
        is_new: Tells which positions are still to be indexed.
        reopen: Opens the scan as it is now, or gives None.
    """

    def __init__(self, is_new: Callable[[Array, Array], Array], reopen: Callable[[], Scan | None]) -> None:
        self._is_new = is_new
        self._reopen = reopen
        self._looked_at_s = time.monotonic()
        self._waiting: set[tuple[int, int]] = set()  # the first positions that were new at the last look
        self._reported: set[tuple[int, int]] = set()

    def __call__(self, row: Array, col: Array) -> Array:
        """Which of the positions that the scan now holds are still to be indexed."""
        new = self._is_new(row, col)
        if time.monotonic() - self._looked_at_s >= _WRITING_S:
            first = np.flatnonzero(new)[:MOST_PROBLEMS]
            waiting = set(zip(row[first].tolist(), col[first].tolist(), strict=True))
            self._report_unreadable((waiting & self._waiting) - self._reported)
            self._waiting = waiting
            self._looked_at_s = time.monotonic()
        return new

    def _report_unreadable(self, positions: set[tuple[int, int]]) -> None:
        if not positions or (scan := self._reopen()) is None:
            return
        with scan:
            for position in sorted(positions):
                try:
                    scan.read_at(*position)
                except FormatError as error:
                    self._reported.add(position)
                    _log.warning("A pattern cannot be read, and is left out unless that changes. %s", error)
