"""How long work reports on itself. Algorithms never print."""

import threading
from collections.abc import Callable
from typing import TypeAlias

#: Called with the name of a stage, the units done, and the units in all (0 if unknown).
Progress: TypeAlias = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


class Tally:
    """Adds up the work of several threads on one stage, and reports it."""

    def __init__(self, progress: Progress, stage: str, total: int) -> None:
        self._progress, self._stage, self._total = progress, stage, total
        self._done, self._lock = 0, threading.Lock()

    def add(self, units: int) -> None:
        with self._lock:
            self._done += units
            self._progress(self._stage, self._done, self._total)
