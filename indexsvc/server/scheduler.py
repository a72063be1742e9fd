"""One thread runs every search, a short step at a time, and chooses before each step whose work comes next.

Live work gets `LIVE_WEIGHT` times the time of bulk work while both wait. Within each, clients get equal time, and a
client's own searches take turns. Waiting requests with the same dictionary and options are merged into one batch.
"""

import threading
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import UnavailableError
from indexsvc.search import Engine, Hits, SearchOptions
from indexsvc.search.steps import Steps
from indexsvc.server.fairness import FairShare
from indexsvc.server.metrics import Metrics

LIVE_WEIGHT = 8
STEP_WORK = 8e8  # multiplications on each core: about 25 ms, which is how long live work can be kept waiting
_MERGED_PATTERNS = {"exact": 1024, "ivf": 256, "fast": 256}
_SMALL_EXACT_BATCH = 128
_CREDIT_SECONDS = 0.02


@dataclass(eq=False)
class Ticket:
    """A request on its way through the scheduler. `options` are resolved."""

    engine: Engine
    options: SearchOptions
    patterns: Array
    client: str
    live: bool
    outcome: Hits | Exception | None = None
    done: threading.Event = field(default_factory=threading.Event)

    def settle(self, outcome: Hits | Exception) -> None:
        self.outcome = outcome
        self.done.set()

    def abandon(self) -> None:
        """The caller has gone: the work is dropped at the next step."""
        self.done.set()

    def matches(self, other: "Ticket") -> bool:
        return self.engine is other.engine and self.live == other.live and self.options == other.options


@dataclass(eq=False)
class _Batch:
    tickets: list[Ticket]
    size: int
    steps: Steps[Hits]


class Scheduler:
    """Runs tickets until it is closed. How many may wait is `Admission`'s concern."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._changed = threading.Condition()
        self._queues: dict[bool, dict[str, deque[Ticket]]] = {True: {}, False: {}}
        self._started: dict[Ticket, _Batch] = {}
        self._priorities = FairShare[bool](_CREDIT_SECONDS)
        self._clients = {live: FairShare[str](_CREDIT_SECONDS) for live in (True, False)}
        self._closed = False
        self.batches = 0
        self._thread = threading.Thread(target=self._run, name="indexsvc-scheduler", daemon=True)
        self._thread.start()

    def submit(self, ticket: Ticket) -> None:
        with self._changed:
            if self._closed:
                raise UnavailableError("The server is shutting down.")
            self._queues[ticket.live].setdefault(ticket.client, deque()).append(ticket)
            self._changed.notify()

    def close(self) -> None:
        """Fail whatever still waits, and stop."""
        with self._changed:
            self._closed = True
            for ticket in self._tickets():
                ticket.settle(UnavailableError("The server is shutting down."))
            self._changed.notify()
        self._thread.join()

    def _tickets(self) -> list[Ticket]:
        return [ticket for queues in self._queues.values() for queue in queues.values() for ticket in queue]

    def _run(self) -> None:
        while self._turn():
            pass

    def _turn(self) -> bool:
        """Run one step. It is a function of its own so that no local keeps a retired dictionary alive while idle."""
        with self._changed:
            while not self._closed and not self._sweep():
                self._changed.wait()
            if self._closed:
                return False
            batch = self._choose()
        began = time.perf_counter()
        self._step(batch)
        seconds, live = time.perf_counter() - began, batch.tickets[0].live
        self._metrics.busy_seconds.labels("live" if live else "bulk").inc(seconds)
        self._priorities.charge(live, seconds / (LIVE_WEIGHT if live else 1))
        for ticket in batch.tickets:
            self._clients[live].charge(ticket.client, seconds * len(ticket.patterns) / batch.size)
        return True

    def _sweep(self) -> bool:
        """Forget answered and abandoned tickets, and say whether any are left."""
        for ticket in self._tickets():
            if ticket.done.is_set():
                queues = self._queues[ticket.live]
                queues[ticket.client].remove(ticket)
                self._started.pop(ticket, None)
                if not queues[ticket.client]:
                    del queues[ticket.client]
        return any(self._queues.values())

    def _choose(self) -> _Batch:
        live = self._priorities.order([live for live, queues in self._queues.items() if queues])[0]
        queues = self._queues[live]
        clients = self._clients[live].order(queues)
        first = queues[clients[0]][0]
        queues[clients[0]].rotate(-1)
        if first in self._started:
            return self._started[first]
        # A search in progress is finished before its like begins if both are one client's, or if it is a small exact
        # one: that reads the whole dictionary whatever its size, so those who wait for it do better to merge.
        for ticket, batch in self._started.items():
            small = first.options.mode == "exact" and batch.size < _SMALL_EXACT_BATCH
            if ticket.matches(first) and (small or ticket.client == first.client):
                return batch

        tickets, size = [first], len(first.patterns)
        for ticket in (ticket for client in clients for ticket in queues[client]):
            fits = size + len(ticket.patterns) <= _MERGED_PATTERNS[str(first.options.mode)]
            if fits and ticket is not first and ticket not in self._started and ticket.matches(first):
                tickets.append(ticket)
                size += len(ticket.patterns)
        batch = _Batch(tickets, size, _search(tickets))
        self._started |= dict.fromkeys(tickets, batch)
        self.batches += 1
        self._metrics.batch_patterns.observe(size)
        return batch

    @staticmethod
    def _step(batch: _Batch) -> None:
        try:
            next(batch.steps)
        except StopIteration as stop:
            start = 0
            for ticket in batch.tickets:
                ticket.settle(stop.value[start : start + len(ticket.patterns)])
                start += len(ticket.patterns)
        except Exception as error:
            for ticket in batch.tickets:
                ticket.settle(error)


def _search(tickets: list[Ticket]) -> Steps[Hits]:
    # Every pattern type converts to float32 exactly, so mixing them changes no answer.
    patterns = np.concatenate([ticket.patterns for ticket in tickets]) if tickets[1:] else tickets[0].patterns
    return (yield from tickets[0].engine.steps(patterns, tickets[0].options, STEP_WORK))
