"""One server and many clients: small requests, a live stream beside an exact job, and memory over a long stream.

Each client is a process of its own, on the same cores as the server.
"""

import itertools
import multiprocessing
import queue
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, size_text
from indexsvc.forward import simulate_patterns
from indexsvc_client import connect, prepare_patterns
from indexsvc_client.simulation import random_orientations, with_noise
from tools.benchmark.common import DETECTOR, Table, Workspace, serving

_POOL, _SECONDS, _ROUNDS = 16_384, 5, 3
_FRAME_S = 0.01


def _batches(path: Path, size: int, seed: int) -> Iterator[Array]:
    patterns = np.load(path, mmap_mode="r")
    starts = itertools.count(seed * 1024, size)
    return (patterns[start % (_POOL - size) :][:size] for start in starts)


def _closed_loop(address: str, path: Path, size: int, seed: int, mode: str, start: float, seconds: float) -> float:
    """The rate of a client that sends its next request when the last is answered."""
    with connect(address) as client:
        batches, count = _batches(path, size, seed), 0
        time.sleep(max(0, start - time.time()))
        while time.time() < start + seconds:
            count += len(client.search(next(batches), mode=mode))
        return count / (time.time() - start)


def _live_latencies(address: str, path: Path, rate: float, seconds: float) -> Array:
    """The time from each frame of patterns being due to its answer. Frames do not wait for earlier answers."""
    frames: queue.SimpleQueue[tuple[float, Array] | None] = queue.SimpleQueue()
    latencies = []
    with connect(address) as client:

        def send() -> None:
            for due, batch in iter(frames.get, None):
                client.search(batch, mode="fast", live=True)
                latencies.append(time.perf_counter() - due)

        senders = [threading.Thread(target=send) for _ in range(8)]
        for sender in senders:
            sender.start()
        batches, began = _batches(path, round(rate * _FRAME_S), 0), time.perf_counter()
        for frame in range(round(seconds / _FRAME_S)):
            time.sleep(max(0, began + frame * _FRAME_S - time.perf_counter()))
            frames.put((began + frame * _FRAME_S, next(batches)))
        for _ in senders:
            frames.put(None)
        for sender in senders:
            sender.join()
    return 1e3 * np.array(latencies)


def run(work: Workspace) -> None:
    dictionary, rng, path = work.dictionary(), np.random.default_rng(0), work.folder / "queries.npy"
    clean = simulate_patterns(work.master, DETECTOR, random_orientations(_POOL, rng))
    np.save(path, prepare_patterns(with_noise(clean, 0.5, rng), dictionary.description))
    pool = ProcessPoolExecutor(16, multiprocessing.get_context("spawn"))
    with serving(dictionary) as (address, server), pool, connect(address) as client:

        def rates(clients: int, size: int, seconds: float) -> list[float]:
            start = time.time() + 0.5
            jobs = [pool.submit(_closed_loop, address, path, size, n, "fast", start, seconds) for n in range(clients)]
            return [job.result() for job in jobs]

        rates(16, 8, 25)  # starts the processes
        rounds = [(rates(1, 8192, _SECONDS), rates(16, 8, _SECONDS)) for _ in range(_ROUNDS)]
        bulk, shared = (float(np.median([sum(pair[side]) for pair in rounds])) for side in (0, 1))
        table = Table("Clients", "Patterns/s", "Share of bulk", "Slowest client over quickest")
        table.row("one, 8,192 patterns a call", f"{bulk:,.0f}", "", "")
        table.row(
            "16, 8 patterns a call",
            f"{shared:,.0f}",
            f"{shared / bulk:.0%}",
            f"{min(rounds[-1][1]) / max(rounds[-1][1]):.2f}",
        )

        table = Table(
            f"Live stream of {bulk / 3:,.0f} patterns/s",
            "Median latency, ms",
            "99th percentile, ms",
            "Exact patterns/s",
        )
        table.row("alone", *np.percentile(_live_latencies(address, path, bulk / 3, 15), [50, 99]).round(1), "")
        exact = pool.submit(_closed_loop, address, path, 512, 1, "exact", time.time(), 15)
        latencies = _live_latencies(address, path, bulk / 3, 15)
        table.row("beside an exact job", *np.percentile(latencies, [50, 99]).round(1), f"{exact.result():.0f}")

    with serving(dictionary) as (address, server), connect(address) as client:
        table = Table("Patterns streamed", "Server's resident memory", "Of which private")
        for number, _ in enumerate(client.search_stream(itertools.islice(_batches(path, 250, 0), 4000), live=True), 1):
            if number in (400, 1000, 2000, 4000):
                memory = server.memory_info()
                table.row(
                    f"{250 * number:,}",
                    f"{memory.rss / 1e6:,.0f} MB",
                    size_text(memory.rss - getattr(memory, "shared", 0)),
                )
