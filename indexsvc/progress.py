"""Progress reports from long-running work. Algorithms never print."""

import threading
from collections.abc import Callable
from typing import TypeAlias

#: Called with the name of a stage, the units done, and the units in all (0 if unknown).
Progress: TypeAlias = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


class Tally:
    """Adds up the work of several threads on one stage, and reports it.

    Args:
        progress: Receives the running total. It is called by one thread at a time.
        stage: The name of the stage.
        total: The units of work in all, or 0 if that is unknown.
    """

    def __init__(self, progress: Progress, stage: str, total: int) -> None:
        self._progress = progress
        self._stage = stage
        self._total = total
        self._done = 0
        self._lock = threading.Lock()

    def add(self, units: int) -> None:
        """Count `units` more as done, and report the new sum."""
        with self._lock:
            self._done += units
            self._progress(self._stage, self._done, self._total)
