"""The scheduler's choices, seen through an engine that logs its steps, on a clock that only steps advance."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from indexsvc.errors import BusyError, UnavailableError
from indexsvc.search import SearchOptions
from indexsvc.server import Limits, scheduler
from indexsvc.server.admission import Admission
from indexsvc.server.metrics import Metrics
from indexsvc.server.scheduler import LIVE_WEIGHT, Scheduler, Ticket


class Bench:
    """Its patterns are one number each, and their hits are themselves. A search takes k steps of 25 ms."""

    def __init__(self):
        self.log = []
        self.now = 0.0
        self.hooks = {}
        self.open = threading.Event()
        self.scheduler = Scheduler(Metrics())
        self.held = threading.Event()
        self.submit("gate", -1)
        self.held.wait(10)

    def steps(self, patterns, options, step_work):
        if patterns[0] == -1:
            self.held.set()
            self.open.wait(10)
            return patterns
        for step in range(options.k):
            if step:
                yield
            self.now += 0.025
            self.log.append(patterns.tolist())
            self.hooks.get(len(self.log), lambda: None)()
        if patterns[0] == 13:
            raise RuntimeError("unlucky")
        return patterns

    def submit(self, client, *values, steps=1, mode="fast", live=False):
        ticket = Ticket(self, SearchOptions(k=steps, mode=mode), np.array(values), client, live)
        self.scheduler.submit(ticket)
        return ticket

    def finish(self, *tickets):
        self.open.set()
        assert all(ticket.done.wait(20) for ticket in tickets)

    def fraction_of_steps(self, value, steps):
        return np.mean([value in batch for batch in self.log[:steps]])


@pytest.fixture
def bench(monkeypatch):
    made = None
    monkeypatch.setattr(scheduler, "time", SimpleNamespace(perf_counter=lambda: made.now if made else 0))
    made = Bench()
    yield made
    made.open.set()
    made.scheduler.close()


def test_like_requests_merge_and_each_gets_its_own_rows(bench):
    tickets = [bench.submit(f"client {n}", 100 + n, 200 + n) for n in range(16)]
    other = bench.submit("other", 7, mode="ivf")
    bench.finish(*tickets, other)
    assert sorted(map(len, bench.log)) == [1, 32]
    assert [ticket.outcome.tolist() for ticket in tickets] == [[100 + n, 200 + n] for n in range(16)]


def test_live_work_goes_next_even_in_the_middle_of_a_long_exact_search(bench):
    bulk = [bench.submit(f"bulk {n}", n, steps=50 + n, mode="exact") for n in range(3)]
    for at in (10, 30, 50):
        bench.hooks[at] = lambda: bench.submit("microscope", 99, live=True)
    bench.finish(*bulk)
    assert [step for step, batch in enumerate(bench.log) if batch == [99]] == [10, 30, 50]


def test_a_long_search_blocks_neither_other_clients_nor_its_own(bench):
    long = bench.submit("a", 1, steps=200, mode="exact")
    bench.hooks[20] = lambda: (bench.submit("b", 2), bench.submit("a", 3, mode="ivf"))
    bench.finish(long)
    assert max(bench.log.index([2]), bench.log.index([3])) <= 24


def test_bulk_work_is_not_starved_by_endless_live_work(bench):
    bench.finish(bench.submit("live", 1, steps=400, live=True), bench.submit("bulk", 2, steps=400))
    assert bench.fraction_of_steps(2, 360) == pytest.approx(1 / (1 + LIVE_WEIGHT), abs=0.01)


def test_clients_get_equal_time_however_much_they_queue(bench):
    greedy = [bench.submit("greedy", 1, steps=30 + n) for n in range(8)]
    bench.finish(*greedy, bench.submit("modest", 2, steps=100))
    assert bench.fraction_of_steps(2, 180) == pytest.approx(0.5, abs=0.02)


def test_abandoned_work_is_dropped_unless_someone_else_shares_its_batch(bench):
    waiting = bench.submit("a", 1, steps=7)
    running = bench.submit("b", 2, steps=500)
    leaver = bench.submit("c", 3, steps=40)
    stayer = bench.submit("d", 4, steps=40)
    waiting.abandon()
    bench.hooks[10] = lambda: (running.abandon(), leaver.abandon())
    bench.finish(stayer)
    assert [1] not in bench.log and [2] not in bench.log[10:]
    assert stayer.outcome.tolist() == [4]


def test_a_failed_search_fails_alone(bench):
    failing = bench.submit("a", 13, steps=2)
    fine = bench.submit("b", 1, steps=3)
    bench.finish(failing, fine)
    assert isinstance(failing.outcome, RuntimeError) and fine.outcome.tolist() == [1]
    bench.scheduler.close()
    with pytest.raises(UnavailableError):
        bench.submit("late", 1)


def test_queues_are_bounded_for_each_client_and_keep_room_for_live_work():
    admission = Admission(Limits(queued_bytes=1000))
    admission.admit("a", False, 1, 250)
    with pytest.raises(BusyError, match="This client's queue is full"):
        admission.admit("a", False, 1, 1)
    admission.admit("b", False, 1, 250)
    admission.admit("c", False, 1, 250)
    with pytest.raises(BusyError, match="The queue is full"):
        admission.admit("d", False, 1, 100)
    admission.admit("microscope", True, 1, 100)
    for client in "ab":
        admission.release(client, 1, 250, answered=True)
    admission.admit("d", False, 1, 100)
