"""One server and many clients: small requests, a live stream beside an exact job, and memory over a long stream.

Each client is a process of its own, on the same cores as the server.
"""

import itertools
import multiprocessing
import queue
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import Dictionary
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc_client import connect, prepare_patterns
from tools.benchmark.measuring import serving
from tools.benchmark.tables import Table
from tools.benchmark.workload import random_frames, ring_queries, specimen_and_detector
from tools.benchmark.workspace import SQUARE_SHAPE, Workspace

_QUERIES = 16_384  # the prepared patterns that all the clients draw from
_CLIENT_OFFSET = 1024  # Each client starts this many queries after the one before.
_CLIENTS = 16
_SMALL_CALLS = (8, 32, 128)  # patterns
_BULK_CALL = 8192  # patterns
_EXACT_CALL = 512  # patterns
_WARM_UP_S = 20  # long enough for every client's process to start
_ROUNDS = 3  # A rate is the median of this many rounds.
_ROUND_S = 2
_LIVE_S = 8  # the length of a live stream
_LIVE_INTERVAL_S = 0.01  # between its calls
_LIVE_SENDERS = 8  # how many of its calls may be unanswered at once
_STREAM_CALL = 250  # patterns in each call of the long stream
_STREAM_CHECKPOINTS = (400, 2000)  # the numbers of calls after which the server's memory is read


def run(work: Workspace) -> None:
    """Print the suite's tables."""
    dictionary = cached_rings(work.nickel_master)
    queries_file = work.folder / "queries.npy"
    np.save(queries_file, ring_queries(work, _QUERIES))

    fixed = work.dictionary()
    fixed_file = work.folder / "fixed-queries.npy"
    frames, _ = random_frames(*specimen_and_detector(work, SQUARE_SHAPE), _QUERIES, 0.5)
    np.save(fixed_file, prepare_patterns(frames, fixed.description))

    with ProcessPoolExecutor(_CLIENTS, multiprocessing.get_context("spawn")) as pool:
        with serving(dictionary) as (address, _):
            bulk_rate = _small_calls(pool, address, queries_file, "Rings", _WARM_UP_S)
            _live_stream(pool, address, queries_file, bulk_rate / 3)
        with serving(fixed) as (address, _):
            _small_calls(pool, address, fixed_file, "Fixed", _ROUND_S)
    _long_stream(dictionary, queries_file)


def _small_calls(pool: Executor, address: str, queries_file: Path, kind: str, warm_up_s: float) -> float:
    """Compare many clients that make small calls with one that makes large ones. Gives the rate of that one."""

    def rates(clients: int, size: int, seconds: float) -> list[float]:
        start = time.time() + 0.5  # They all start together.
        jobs = [
            pool.submit(_closed_loop_rate, address, queries_file, size, number, "fast", start, seconds)
            for number in range(clients)
        ]
        return [job.result() for job in jobs]

    rates(_CLIENTS, _SMALL_CALLS[0], warm_up_s)
    loads = [(1, _BULK_CALL), *((_CLIENTS, size) for size in _SMALL_CALLS)]
    rounds = [[rates(*load, _ROUND_S) for load in loads] for _ in range(_ROUNDS)]
    totals = np.median([[sum(own) for own in each] for each in rounds], axis=0)

    table = Table(
        f"{kind}: clients", "Patterns a call", "Patterns/s", "Fraction of bulk", "Slowest client over quickest"
    )
    for (clients, size), total, last in zip(loads, totals, rounds[-1], strict=True):
        table.row(clients, f"{size:,}", f"{total:,.0f}", f"{total / totals[0]:.0%}", f"{min(last) / max(last):.2f}")
    return float(totals[0])


def _live_stream(pool: Executor, address: str, queries_file: Path, rate: float) -> None:
    table = Table(
        f"Live stream of {rate:,.0f} patterns/s", "Median latency, ms", "99th percentile, ms", "Exact patterns/s"
    )
    latencies_ms = _live_latencies_ms(address, queries_file, rate)
    table.row("alone", *np.percentile(latencies_ms, [50, 99]).round(1), "")

    exact_job = pool.submit(_closed_loop_rate, address, queries_file, _EXACT_CALL, 1, "exact", time.time(), _LIVE_S)
    latencies_ms = _live_latencies_ms(address, queries_file, rate)
    table.row("beside an exact job", *np.percentile(latencies_ms, [50, 99]).round(1), f"{exact_job.result():.0f}")


def _long_stream(dictionary: Dictionary, queries_file: Path) -> None:
    """Show whether a fresh server's memory grows as it works."""
    batches = itertools.islice(_batches(queries_file, _STREAM_CALL), _STREAM_CHECKPOINTS[-1])
    with serving(dictionary) as (address, server), connect(address) as client:
        table = Table("Patterns streamed", "Server's resident memory")
        for calls, _ in enumerate(client.search_stream(batches, live=True), 1):
            if calls in _STREAM_CHECKPOINTS:
                memory = server.memory_info()
                table.row(f"{_STREAM_CALL * calls:,}", f"{memory.rss / 1e6:,.0f} MB")


def _batches(queries_file: Path, size: int, client_number: int = 0) -> Iterator[Array]:
    """Batches of `size` queries, without end."""
    queries = np.load(queries_file, mmap_mode="r")
    starts = itertools.count(client_number * _CLIENT_OFFSET, size)
    return (queries[start % (_QUERIES - size) :][:size] for start in starts)


def _closed_loop_rate(
    address: str, queries_file: Path, size: int, client_number: int, mode: str, start: float, seconds: float
) -> float:
    """The patterns a second of a client that, from the time `start`, makes each call when the last is answered."""
    with connect(address) as client:
        batches = _batches(queries_file, size, client_number)
        count = 0
        time.sleep(max(0, start - time.time()))
        while time.time() < start + seconds:
            count += len(client.search(next(batches), mode=mode))
        return count / (time.time() - start)


def _live_latencies_ms(address: str, queries_file: Path, rate: float) -> Array:
    """The time from each batch of a live stream being due to its answer. Batches do not wait for earlier answers."""
    waiting: queue.SimpleQueue[tuple[float, Array] | None] = queue.SimpleQueue()  # None ends a sender.
    latencies_s = []
    with connect(address) as client:

        def send() -> None:
            for due, batch in iter(waiting.get, None):
                client.search(batch, mode="fast", live=True)
                latencies_s.append(time.perf_counter() - due)

        senders = [threading.Thread(target=send) for _ in range(_LIVE_SENDERS)]
        for sender in senders:
            sender.start()
        batches = _batches(queries_file, round(rate * _LIVE_INTERVAL_S))
        began = time.perf_counter()
        for number in range(round(_LIVE_S / _LIVE_INTERVAL_S)):
            due = began + number * _LIVE_INTERVAL_S
            time.sleep(max(0, due - time.perf_counter()))
            waiting.put((due, next(batches)))
        for _ in senders:
            waiting.put(None)
        for sender in senders:
            sender.join()
    return 1e3 * np.array(latencies_s)
