"""One thread runs every search, a short step at a time, and chooses before each step whose work comes next.

Live work gets `LIVE_WEIGHT` times the time of bulk work while both wait. Within each, clients get equal time, and a
client's own searches alternate. Waiting requests with the same dictionary, options and priority are merged into one
batch.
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
from indexsvc.server.metrics import Metrics, priority_label

LIVE_WEIGHT = 8  # How many times as much time live work gets as bulk work, while both wait.
_STEP_WORK = (
    8e8  # Multiplications on each core in a step: about 25 ms, which is how long live work can be kept waiting.
)
_MAX_MERGED_PATTERNS = {"exact": 1024, "ivf": 256, "fast": 256}  # The largest batch that merging makes, by mode.
_SMALL_EXACT_BATCH = 128  # An exact batch of fewer patterns is finished before another like it begins.
_CREDIT_S = 0.02  # The head start of a client or a priority that has been idle; see `FairShare`.


@dataclass(eq=False)
class Ticket:
    """A search request on its way through the scheduler.

    Attributes:
        engine: The engine of the dictionary to search.
        options: The search options, with every default filled in.
        patterns: The patterns (n, rows, columns).
        client: The name of the client that is charged for the time.
        live: Whether the patterns are being acquired now.
        outcome: The hits, or the error that the search ended with. It is None until the ticket is settled.
        done: Set when the ticket is settled or abandoned.
    """

    engine: Engine
    options: SearchOptions
    patterns: Array
    client: str
    live: bool
    outcome: Hits | Exception | None = None
    done: threading.Event = field(default_factory=threading.Event)

    def settle(self, outcome: Hits | Exception) -> None:
        """Record the outcome, and wake the caller that waits for it."""
        self.outcome = outcome
        self.done.set()

    def abandon(self) -> None:
        """Give up, because the caller has gone. The ticket is dropped before the next step."""
        self.done.set()

    def matches(self, other: "Ticket") -> bool:
        """Whether the two could be searched in one batch: they have the same dictionary, priority and options."""
        return self.engine is other.engine and self.live == other.live and self.options == other.options


@dataclass(eq=False)
class _Batch:
    """Tickets that are searched together."""

    tickets: list[Ticket]
    size: int  # The number of patterns in all the tickets.
    steps: Steps[Hits]

    def advance(self) -> None:
        """Run one step of the search. If the search ends or fails, settle every ticket."""
        try:
            next(self.steps)
        except StopIteration as finished:
            hits = finished.value
            start = 0
            for ticket in self.tickets:
                stop = start + len(ticket.patterns)
                ticket.settle(hits[start:stop])
                start = stop
        except Exception as error:
            for ticket in self.tickets:
                ticket.settle(error)


class Scheduler:
    """Runs tickets on a thread of its own until it is closed. `Admission` limits how many may wait.

    Attributes:
        batches: The number of batches that have been started.
    """

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._changed = threading.Condition()  # The condition's lock guards `_queues`, `_started` and `_closed`.
        # For live (True) and bulk (False) work, each client's tickets. A ticket stays here until it is done.
        self._queues: dict[bool, dict[str, deque[Ticket]]] = {True: {}, False: {}}
        self._started: dict[Ticket, _Batch] = {}
        self._priority_time = FairShare[bool](_CREDIT_S)
        self._client_time = {live: FairShare[str](_CREDIT_S) for live in (True, False)}
        self._closed = False
        self.batches = 0
        self._thread = threading.Thread(target=self._run, name="indexsvc-scheduler", daemon=True)
        self._thread.start()

    def submit(self, ticket: Ticket) -> None:
        """Queue a ticket, and return at once. Wait on `ticket.done` for its outcome.

        Raises:
            UnavailableError: The scheduler has been closed.
        """
        with self._changed:
            if self._closed:
                raise UnavailableError("The server is shutting down.")
            self._queues[ticket.live].setdefault(ticket.client, deque()).append(ticket)
            self._changed.notify()

    def close(self) -> None:
        """Settle every queued ticket with an `UnavailableError`, and wait for the thread to finish its step."""
        with self._changed:
            self._closed = True
            for ticket in self._tickets():
                ticket.settle(UnavailableError("The server is shutting down."))
            self._changed.notify()
        self._thread.join()

    def _run(self) -> None:
        while self._run_next_step():
            pass

    def _run_next_step(self) -> bool:
        """Wait for work and run one step of it. Return False once the scheduler is closed.

        This is a method of its own so that no local variable keeps a retired dictionary alive while the thread waits.
        """
        with self._changed:
            while not self._closed and not self._drop_done_tickets():
                self._changed.wait()
            if self._closed:
                return False
            batch = self._choose_batch()
        began = time.perf_counter()
        batch.advance()
        self._charge(batch, time.perf_counter() - began)
        return True

    def _charge(self, batch: _Batch, seconds: float) -> None:
        """Charge the time of a step to its priority, and to its clients in proportion to their patterns."""
        live = batch.tickets[0].live
        weight = LIVE_WEIGHT if live else 1
        self._metrics.busy_seconds.labels(priority_label(live)).inc(seconds)
        self._priority_time.charge(live, seconds / weight)
        for ticket in batch.tickets:
            self._client_time[live].charge(ticket.client, seconds * len(ticket.patterns) / batch.size)

    # The methods below are called with the lock held.

    def _tickets(self) -> list[Ticket]:
        return [ticket for queues in self._queues.values() for queue in queues.values() for ticket in queue]

    def _drop_done_tickets(self) -> bool:
        """Forget the settled and the abandoned tickets. Return whether any others are left."""
        for ticket in self._tickets():
            if ticket.done.is_set():
                queues = self._queues[ticket.live]
                queues[ticket.client].remove(ticket)
                self._started.pop(ticket, None)
                if not queues[ticket.client]:
                    del queues[ticket.client]
        return any(self._queues.values())

    def _choose_batch(self) -> _Batch:
        """The batch that gets the next step. A priority is chosen, then a client, then one of its tickets."""
        priorities_with_work = [live for live, queues in self._queues.items() if queues]
        live = self._priority_time.order(priorities_with_work)[0]
        queues = self._queues[live]
        clients = self._client_time[live].order(queues)
        chosen_queue = queues[clients[0]]
        chosen = chosen_queue[0]
        chosen_queue.rotate(-1)  # The client's other tickets come before this one is chosen again.

        if chosen in self._started:
            return self._started[chosen]
        earlier_batch = self._batch_to_finish_before(chosen)
        if earlier_batch is not None:
            return earlier_batch
        candidates = [ticket for client in clients for ticket in queues[client]]
        return self._start_batch(chosen, candidates)

    def _batch_to_finish_before(self, waiting: Ticket) -> _Batch | None:
        """A matching batch in progress that should be finished before this ticket begins, if there is one.

        That is a batch for the same client, or a small exact one. An exact search reads the whole dictionary whatever
        its size, so the tickets that arrive meanwhile do better to wait and be merged.
        """
        for ticket, batch in self._started.items():
            small_and_exact = waiting.options.mode == "exact" and batch.size < _SMALL_EXACT_BATCH
            if ticket.matches(waiting) and (small_and_exact or ticket.client == waiting.client):
                return batch
        return None

    def _start_batch(self, first: Ticket, candidates: list[Ticket]) -> _Batch:
        """Start a batch of one ticket and, in their order, the waiting candidates that match it and fit."""
        max_size = _MAX_MERGED_PATTERNS[str(first.options.mode)]
        tickets = [first]
        size = len(first.patterns)
        for ticket in candidates:
            fits = size + len(ticket.patterns) <= max_size
            if fits and ticket is not first and ticket not in self._started and ticket.matches(first):
                tickets.append(ticket)
                size += len(ticket.patterns)
        batch = _Batch(tickets, size, _search_together(tickets))
        self._started |= dict.fromkeys(tickets, batch)
        self.batches += 1
        self._metrics.batch_patterns.observe(size)
        return batch


def _search_together(tickets: list[Ticket]) -> Steps[Hits]:
    """The steps of one search for all the tickets' patterns. Nothing runs until the first step, outside the lock."""
    first = tickets[0]
    patterns = first.patterns
    if len(tickets) > 1:
        # Every pattern type converts to float32 exactly, so mixing them changes no answer.
        patterns = np.concatenate([ticket.patterns for ticket in tickets])
    return (yield from first.engine.steps(patterns, first.options, _STEP_WORK))
