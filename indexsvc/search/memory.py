"""The memory for what searches build as they are asked: inverted files, and sets of phases that are joined."""

import ctypes
import math
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from indexsvc.arrays import size_text
from indexsvc.errors import BusyError, InputError

#: What is idle makes way once all of it takes more than this.
_KEPT_BYTES = 1 << 30
#: What was used this lately is not idle. Two clients would otherwise evict each other's between their calls.
_IDLE_AFTER_S = 5.0


class Need(NamedTuple):
    """Something to build, and the memory that it takes."""

    key: Hashable  # is equal for all that would be built alike
    subject: str  # what a message calls it
    build: Callable[[], Any]
    size_bytes: int
    working_bytes: int = 0  # more, while it is being built
    beside_bytes: int = 0  # what the same search holds already


@dataclass(eq=False)
class _Item:
    built: Future[Any]
    need: Need
    users: int = 0
    used_at_s: float = 0.0

    @property
    def size_bytes(self) -> int:
        return self.need.size_bytes + (0 if self.built.done() else self.need.working_bytes)


class SearchMemory:
    """Builds things once, keeps them while there is room, and evicts the least recently used. It is thread-safe.

    Args:
        limit_bytes: The most that they may take together, whether they are in use or not.
    """

    def __init__(self, limit_bytes: float = math.inf) -> None:
        self._limit_bytes = limit_bytes
        self._items: OrderedDict[Hashable, _Item] = OrderedDict()  # with the most recently used last
        # The lock is re-entrant because a dropped search may be garbage-collected while the lock is held.
        self._lock = threading.RLock()
        # Slow work is done one at a time, so that its working memory is not multiplied.
        self._builder = ThreadPoolExecutor(1, thread_name_prefix="indexsvc-build")

    @property
    def size_bytes(self) -> int:
        """The memory that is taken now."""
        with self._lock:
            return sum(item.size_bytes for item in list(self._items.values()))

    @contextmanager
    def holding(self, need: Need, is_slow: bool) -> Iterator[Future[Any]]:
        """Keep something for the length of a block. It is built in the background if it `is_slow`, or else at once.

        Raises:
            InputError: It cannot fit within the limit.
            BusyError: It cannot fit beside what other searches are using now.
        """
        with self._lock:
            item = self._items.get(need.key)
            is_new = item is None
            if item is None:
                self._make_room(need)
                built = self._builder.submit(need.build) if is_slow else Future()
                # The function is left out, so that an index does not keep its dictionary alive.
                item = self._items[need.key] = _Item(built, need._replace(build=lambda: None))
            self._items.move_to_end(need.key)
            item.users += 1
        try:
            if is_new and not is_slow:
                _settle(item.built, need.build)
            yield item.built
        finally:
            with self._lock:
                item.users -= 1
                item.used_at_s = time.monotonic()
                # What nobody wants any more is not built, and the next search tries again what has failed.
                is_void = (not item.users and item.built.cancel()) or (item.built.done() and item.built.exception())
                if is_void and self._items.get(need.key) is item:
                    del self._items[need.key]

    def trim(self) -> None:
        """Evict what is idle, until the rest is no more than is usually kept. The last one used always stays."""
        with self._lock:
            self._evict(_KEPT_BYTES, _IDLE_AFTER_S, list(self._items)[:-1])

    def _make_room(self, need: Need) -> None:
        wanted = need.size_bytes + need.working_bytes
        if wanted + need.beside_bytes > self._limit_bytes:
            raise InputError(
                f"{need.subject} would take {size_text(wanted + need.beside_bytes)} of the server's memory, and its "
                f"limit is {size_text(int(self._limit_bytes))}. Search fewer phases at once, use the fast mode, or "
                "start the server with a higher `memory_bytes`."
            )
        self._evict(_KEPT_BYTES - wanted, _IDLE_AFTER_S, list(self._items))
        self._evict(self._limit_bytes - wanted, 0, list(self._items))
        if self.size_bytes + wanted > self._limit_bytes:
            raise BusyError("The server's memory is taken by other searches at the moment.")

    def _evict(self, most_bytes: float, idle_s: float, keys: list[Hashable]) -> None:
        size_before = size = self.size_bytes
        for key in keys:
            item = self._items.get(key)
            is_idle = item and not item.users and item.built.done() and time.monotonic() - item.used_at_s >= idle_s
            if item and is_idle and size > most_bytes:
                size -= self._items.pop(key).size_bytes
        item = None
        if size < size_before and sys.platform == "linux":
            # glibc keeps what was freed among other blocks, as an inverted file's lists are, until it is asked.
            getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def _settle(built: Future[Any], build: Callable[[], Any]) -> None:
    built.set_running_or_notify_cancel()
    try:
        built.set_result(build())
    except Exception as error:
        built.set_exception(error)
