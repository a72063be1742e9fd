"""Prometheus metrics. Labels never hold anything that a client chose freely."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

#: Clients can join the served phases into any number of sets. Beyond this many series, new ones count as "other".
_MOST_SERIES = 1000


def priority_label(live: bool) -> str:
    """The name of a search's priority, in the metrics and the log."""
    return "live" if live else "bulk"


class Metrics:
    """One server's metrics, in a registry of their own."""

    def __init__(self) -> None:
        registry = CollectorRegistry()
        self.registry = registry
        ProcessCollector(registry=registry)
        self.patterns = Counter(
            "indexsvc_patterns", "Patterns searched.", ["dictionary", "mode", "priority"], registry=registry
        )
        self.request_seconds = Histogram(
            "indexsvc_request_seconds",
            "Time from a search's arrival to its answer.",
            ["priority"],
            buckets=(0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30),
            registry=registry,
        )
        self.batch_patterns = Histogram(
            "indexsvc_batch_patterns",
            "Patterns in a merged batch.",
            buckets=(1, 8, 32, 128, 512, 2048),
            registry=registry,
        )
        self.busy_seconds = Counter("indexsvc_busy_seconds", "Time spent searching.", ["priority"], registry=registry)
        self.dropped = Counter("indexsvc_dropped_requests", "Searches cancelled or expired.", registry=registry)
        self.refusals = Counter("indexsvc_refusals", "Calls refused.", ["reason"], registry=registry)
        self.queued_patterns = Gauge("indexsvc_queued_patterns", "Patterns waiting or in progress.", registry=registry)
        self.open_streams = Gauge("indexsvc_open_streams", "Search streams open.", registry=registry)
        self.dictionaries = Gauge("indexsvc_dictionaries", "Dictionaries served.", registry=registry)
        # Looking up a metric by its labels each time would be a noticeable part of a small request.
        self._labelled: dict[tuple[str, str, str], tuple[Counter, Histogram]] = {}

    def record_answer(self, dictionary: str, mode: str, priority: str, patterns: int, seconds: float) -> None:
        """Count a search that was answered.

        Args:
            dictionary: The name of the dictionary.
            mode: The search mode.
            priority: "live" or "bulk".
            patterns: The number of patterns.
            seconds: The time from the search's arrival to its answer.
        """
        labels = (dictionary, mode, priority)
        if labels not in self._labelled and len(self._labelled) >= _MOST_SERIES:
            labels = ("other", mode, priority)
        if labels not in self._labelled:
            self._labelled[labels] = (self.patterns.labels(*labels), self.request_seconds.labels(priority))
        counter, histogram = self._labelled[labels]
        counter.inc(patterns)
        histogram.observe(seconds)
