"""Whether enough exact work has come to pay for loading the entries onto GPUs that nobody asked for."""

import threading
from collections import Counter
from time import monotonic

from indexsvc.compiled import thread_count

_PAUSE_S = 5.0  # Searches that are further apart than this are separate jobs, so a server's audits do not add up.


class GpuPayoff:
    """Leaves exact searches to the CPU until they would take it longer than loading the GPUs does.

    A job may come as many small searches, so those that follow each other are counted together. Each space has an
    index of its own, and so a count of its own. Several threads may call this at once.

    Args:
        queries_per_load: About how many queries one core searches exactly in the time that loading takes.
    """

    def __init__(self, queries_per_load: int) -> None:
        self._queries_per_load = queries_per_load
        self._lock = threading.Lock()
        self._patterns: Counter[str] = Counter()  # since the last pause, by space
        self._last_busy = monotonic()
        self._paid_spaces: set[str] = set()

    def wants_gpus(self, space: str, patterns: int) -> bool:
        """Count a search that begins, and say whether it goes to the GPUs. Once one has, all in its space do.

        A search of no patterns is how a run announces itself and learns its device, so that goes to the GPUs.
        """
        with self._lock:
            now = monotonic()
            if now - self._last_busy > _PAUSE_S:
                self._patterns.clear()
            self._last_busy = now
            self._patterns[space] += patterns
            if not patterns or self._patterns[space] > self._queries_per_load * thread_count():
                self._paid_spaces.add(space)
            return space in self._paid_spaces

    def note_search_ended(self) -> None:
        """Start the pause from now, so that the time of a slow search does not count as one."""
        self._last_busy = monotonic()
