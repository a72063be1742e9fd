"""Limits on what each client may have queued, open and searched in a second, and the counts behind the status."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from indexsvc.arrays import size_text
from indexsvc.errors import BusyError, UnavailableError
from indexsvc.wire.limits import Limits

_log = logging.getLogger(__name__)

MAX_SEARCHES = 128  # The most that may be waiting or in progress. Each holds one of the server's threads.
_CLIENT_QUEUE_FRACTION = 0.25  # How much of the queue one client may fill.
_BULK_QUEUE_FRACTION = 0.75  # Bulk work may fill the queue this far. The rest is kept for live work.
_MIN_PATTERNS_CHARGED = 16  # For the rate limit, a smaller request counts as this many patterns.
_FORGET_AFTER_S = 60  # An idle client's account is deleted this long after its last search arrived.
_RATE_WINDOW_S = 10  # The time over which the status averages the rate of searching.


@dataclass
class Account:
    """One client's use of the server, or the sum over all clients.

    Attributes:
        allowance: How many more patterns the rate limit allows. It refills at the permitted rate, up to one second's
            worth. A request is admitted while it is positive, so a large one can make it negative.
        last_seen: When the allowance was last refilled, in seconds of `time.monotonic`.
        live: Whether the last search that was admitted was live.
        patterns: The number of patterns that have been answered.
        queued_patterns: The number of patterns that are waiting or in progress.
        queued_bytes: The size of the queued patterns.
        searches: The number of requests that they came in.
        streams: The number of open streams.
    """

    allowance: float
    last_seen: float = field(default_factory=time.monotonic)
    live: bool = False
    patterns: int = 0
    queued_patterns: int = 0
    queued_bytes: int = 0
    searches: int = 0
    streams: int = 0


@dataclass
class _Tally:
    """The number of patterns that were answered during one whole second of `time.monotonic`."""

    second: int
    patterns: int = 0


class Admission:
    """Admits work, or raises `BusyError` at once. Several threads may use it.

    Attributes:
        total: The sum over all clients, past and present.
        dropped: The number of admitted searches that ended without hits.
        draining: Set this to refuse all new work, when the server is shutting down.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._lock = threading.Lock()
        self._accounts: dict[str, Account] = {}
        self._recent: deque[_Tally] = deque(maxlen=_RATE_WINDOW_S + 1)  # The window, and the current second.
        self.total = Account(allowance=0)
        self.dropped = 0
        self.draining = False

    def admit(self, client: str, live: bool, patterns: int, size_bytes: int) -> None:
        """Count a search as queued. If this succeeds, `release` must follow.

        Args:
            client: The client's name.
            live: Whether the patterns are being acquired now. Live work may fill the whole queue.
            patterns: The number of patterns.
            size_bytes: The patterns' size.

        Raises:
            BusyError: The client has exceeded its rate, or its queue or the server's is full.
            UnavailableError: The server is shutting down.
        """
        rate = self._limits.patterns_per_second
        now = time.monotonic()
        with self._lock:
            account = self._account(client)
            account.allowance = min(rate, account.allowance + rate * (now - account.last_seen))
            account.last_seen = now
            if account.allowance <= 0:
                raise BusyError(f"The limit of {rate:,.0f} patterns a second for each client was exceeded. Slow down.")
            self._check_room("This client's queue", account, _CLIENT_QUEUE_FRACTION, size_bytes)
            self._check_room("The queue", self.total, 1 if live else _BULK_QUEUE_FRACTION, size_bytes)
            account.allowance -= max(patterns, _MIN_PATTERNS_CHARGED)
            account.live = live
            self._add_to_queue(account, 1, patterns, size_bytes)

    def release(self, client: str, patterns: int, size_bytes: int, answered: bool) -> None:
        """Take an admitted search out of the queue.

        Args:
            client: The client's name.
            patterns: The number of patterns, as it was given to `admit`.
            size_bytes: The patterns' size, as it was given to `admit`.
            answered: Whether the search gave hits. If not, it is counted as dropped.
        """
        second = int(time.monotonic())
        with self._lock:
            account = self._accounts[client]
            self._add_to_queue(account, -1, -patterns, -size_bytes)
            if not answered:
                self.dropped += 1
                return
            account.patterns += patterns
            self.total.patterns += patterns
            if not self._recent or self._recent[-1].second != second:
                self._recent.append(_Tally(second))
            self._recent[-1].patterns += patterns

    @contextmanager
    def stream(self, client: str) -> Iterator[None]:
        """Count one of a client's streams as open for the length of a `with` block.

        Raises:
            BusyError: The client or the server has too many streams open.
            UnavailableError: The server is shutting down.
        """
        limits = self._limits
        with self._lock:
            account = self._account(client)
            if account.streams >= limits.streams_per_client or self.total.streams >= limits.streams:
                raise BusyError(
                    f"Too many streams are open. The limits are {limits.streams_per_client} for each client and "
                    f"{limits.streams} in all."
                )
            account.streams += 1
            self.total.streams += 1
        try:
            yield
        finally:
            with self._lock:
                account.streams -= 1
                self.total.streams -= 1

    def forget_idle(self) -> None:
        """Delete the accounts of clients that have nothing queued or open, and have not searched for a minute."""
        with self._lock:
            for client, account in list(self._accounts.items()):
                idle = account.searches == 0 and account.streams == 0
                if idle and time.monotonic() > account.last_seen + _FORGET_AFTER_S:
                    del self._accounts[client]
                    _log.info("%s is done, after %s patterns", client, f"{account.patterns:,}")

    def accounts(self) -> dict[str, Account]:
        """A copy of each client's account, by the client's name."""
        with self._lock:
            return {client: replace(account) for client, account in self._accounts.items()}

    def recent_rate(self) -> float:
        """The patterns answered per second, over the last ten whole seconds."""
        now = int(time.monotonic())
        with self._lock:
            patterns = sum(tally.patterns for tally in self._recent if now - _RATE_WINDOW_S <= tally.second < now)
        return patterns / _RATE_WINDOW_S

    # The methods below are called with the lock held.

    def _account(self, client: str) -> Account:
        """The account for a client's new work, which is opened if there is none."""
        if self.draining:
            raise UnavailableError("The server is shutting down.")
        if client not in self._accounts:
            self._accounts[client] = Account(allowance=self._limits.patterns_per_second)
            _log.info("%s began searching", client)
        return self._accounts[client]

    def _check_room(self, queue_name: str, account: Account, fraction: float, size_bytes: int) -> None:
        """Refuse a search that would take an account beyond its fraction of the queue."""
        if account.searches == 0:
            return  # An empty queue takes a request of any size. Otherwise a large one could never be admitted.
        too_many = account.searches >= fraction * MAX_SEARCHES
        too_large = account.queued_bytes + size_bytes > fraction * self._limits.queued_bytes
        if too_many or too_large:
            raise BusyError(
                f"{queue_name} is full, with {account.searches} requests of {size_text(account.queued_bytes)} in all. "
                "Wait for answers before sending more."
            )

    def _add_to_queue(self, account: Account, searches: int, patterns: int, size_bytes: int) -> None:
        """Add to what is queued, for a client and in total. Negative amounts take work out."""
        for counts in (account, self.total):
            counts.searches += searches
            counts.queued_patterns += patterns
            counts.queued_bytes += size_bytes
