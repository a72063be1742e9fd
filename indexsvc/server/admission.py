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

CALLS = 128  # searches in progress; each holds one of the server's threads
_LEAST_CHARGE = 16
_FORGET_SECONDS = 60
_RATE_SECONDS = 10


@dataclass
class Account:
    """One client's use of the server."""

    allowance: float
    seen: float = field(default_factory=time.monotonic)
    live: bool = False
    patterns: int = 0
    queued_patterns: int = 0
    queued_bytes: int = 0
    calls: int = 0
    streams: int = 0


class Admission:
    """Lets work in, or raises `BusyError` at once. A quarter of the queue is kept for live work."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._lock = threading.Lock()
        self._accounts: dict[str, Account] = {}
        self._recent: deque[list[int]] = deque(maxlen=_RATE_SECONDS + 1)  # [second, patterns]
        self.total = Account(0)
        self.dropped = 0
        self.draining = False

    def _account(self, client: str) -> Account:
        if self.draining:
            raise UnavailableError("The server is shutting down.")
        if client not in self._accounts:
            self._accounts[client] = Account(self._limits.patterns_per_second)
            _log.info("%s began searching", client)
        return self._accounts[client]

    def admit(self, client: str, live: bool, patterns: int, size_bytes: int) -> None:
        """Count a search in. `release` must follow."""
        limits, now = self._limits, time.monotonic()
        with self._lock:
            account, rate = self._account(client), limits.patterns_per_second
            account.allowance, account.seen = min(rate, account.allowance + rate * (now - account.seen)), now
            if account.allowance <= 0:
                raise BusyError(f"The limit of {rate:,.0f} patterns a second for each client was passed. Slow down.")
            for holder, share, whose in ((account, 0.25, "This client's"), (self.total, 1 if live else 0.75, "The")):
                full = holder.calls >= share * CALLS or holder.queued_bytes + size_bytes > share * limits.queued_bytes
                if holder.calls and full:
                    raise BusyError(
                        f"{whose} queue is full, with {holder.calls} requests of {size_text(holder.queued_bytes)} in "
                        f"all. Wait for answers before sending more."
                    )
            account.allowance -= max(patterns, _LEAST_CHARGE)
            account.live = live
            self._count(account, 1, patterns, size_bytes)

    def release(self, client: str, patterns: int, size_bytes: int, answered: bool) -> None:
        second = int(time.monotonic())
        with self._lock:
            account = self._accounts[client]
            self._count(account, -1, patterns, size_bytes)
            if not answered:
                self.dropped += 1
                return
            account.patterns += patterns
            self.total.patterns += patterns
            if not self._recent or self._recent[-1][0] != second:
                self._recent.append([second, 0])
            self._recent[-1][1] += patterns

    def _count(self, account: Account, sign: int, patterns: int, size_bytes: int) -> None:
        for holder in (account, self.total):
            holder.calls += sign
            holder.queued_patterns += sign * patterns
            holder.queued_bytes += sign * size_bytes

    @contextmanager
    def stream(self, client: str) -> Iterator[None]:
        """Count an open stream."""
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
        with self._lock:
            for client, account in list(self._accounts.items()):
                if not (account.calls or account.streams) and time.monotonic() > account.seen + _FORGET_SECONDS:
                    del self._accounts[client]
                    _log.info("%s is done, after %s patterns", client, f"{account.patterns:,}")

    def accounts(self) -> dict[str, Account]:
        with self._lock:
            return {client: replace(account) for client, account in self._accounts.items()}

    def recent_rate(self) -> float:
        """Patterns a second, over the last ten whole seconds."""
        now = int(time.monotonic())
        with self._lock:
            return sum(count for second, count in self._recent if now - _RATE_SECONDS <= second < now) / _RATE_SECONDS
