"""What a search costs in time and memory."""

import time
from collections.abc import Callable

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.search import Hits, SearchOptions
from indexsvc_client.connection import Searcher

_SMALL_CALL = 8  # patterns, as a live client sends them
_MOST_SMALL_CALLS = 30
_MOST_SMALL_SECONDS = 1.0
_BULK_CALL = 2048  # patterns
_LEAST_BULK_SECONDS = 0.5  # The sample is searched again until this has passed.


def timed_search(
    searcher: Searcher, queries: Array, options: SearchOptions, on_progress: Callable[[int], None]
) -> tuple[Hits, dict[str, float]]:
    """Search prepared patterns, and time it. `on_progress` is told how many are done.

    Returns:
        The hits; and the rate of bulk work, the latency of small calls, and the time of the first, which trains ivf.
    """

    def seconds_for(span: slice) -> float:
        began = time.perf_counter()
        searcher.search_with(queries[span], options)
        return time.perf_counter() - began

    on_progress(0)
    first_call = seconds_for(slice(_SMALL_CALL))
    latencies = []
    for span in spans(min(len(queries), _SMALL_CALL * _MOST_SMALL_CALLS), _SMALL_CALL):
        latencies.append(seconds_for(span))
        if sum(latencies) > _MOST_SMALL_SECONDS:
            break

    began = time.perf_counter()
    searched = 0
    while not searched or time.perf_counter() < began + _LEAST_BULK_SECONDS:
        parts = []
        for span in spans(len(queries), _BULK_CALL):
            parts.append(searcher.search_with(queries[span], options))
            on_progress(span.stop)
        searched += len(queries)
    speed = {
        "patterns_per_second": searched / (time.perf_counter() - began),
        "latency_ms": 1e3 * float(np.median(latencies)),
        "first_call_seconds": first_call,
    }
    return Hits.join(parts), speed
