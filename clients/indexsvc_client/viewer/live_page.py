"""A web page that shows the map as it grows, with the rate, the backlog and any trouble."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from indexsvc.crystal import Phase
from indexsvc.errors import IndexsvcError, InputError
from indexsvc.files import PathLike
from indexsvc_client.connection.ordered import interruptibly
from indexsvc_client.io.scans.growing import GrowingScan
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.verdict import Verdict, judge
from indexsvc_client.run.events import Event, Finished, Progressed, Started, Update
from indexsvc_client.run.provisional import FEWEST_FOR_DIAGNOSIS
from indexsvc_client.viewer.growing_maps import GrowingMaps
from indexsvc_client.viewer.logged import LoggedWarnings
from indexsvc_client.viewer.loopback import Query
from indexsvc_client.viewer.page import Page
from indexsvc_client.viewer.result_maps import ResultMaps

_ENDS = ("finished", "failed")  # the stages after which nothing changes
_RATE_WINDOW_S = 3.0  # The rate is the mean over about this long.
_SHORTEST_RATE_S = 0.05  # The rate is taken over at least this long, or the first batches would make it leap.
_QUIET_S = 10  # After this long with no new point, the page says why: nothing has come, or it is stuck.
_WATCHING_S = 3  # A browser that asked for the state within this time is taken to be watching.
_LAST_FETCH_S = 3.5  # the time that such a browser is given to fetch the final maps
_TOO_LARGE = "The map has grown too large for this page, which no longer follows it. The run goes on."


class _Count(NamedTuple):
    """How many points had been shown at a time of the monotonic clock."""

    time_s: float
    points: int


class LivePage:
    """A web page that shows the maps of a live run as they grow, with the rate, the backlog and any trouble.

    It is the page of `ResultPage`. While the run goes on it has the IPF, phase, similarity and class layers, and
    shows the pattern of any point that is clicked. `finish` adds the other layers and the tools.

    It says when a server is away, and when the run has stalled, failed or died. It opens with the verdict on the points
    so far, and lists the run's warnings and every warning that indexsvc logs in this process while the page is open.

    The page is served from the moment it is made until it is closed, and only to this computer. Use it as a context
    manager. Give its `on_event` to a `Run`. One page shows one run.

    Args:
        title: Shown at the top of the page, as plain text.
        phases: The dictionary's phases, which `searcher.description.phases` gives. They decide the IPF colours.
            They may be left empty, since a run tells them when it starts.
        port: The TCP port on 127.0.0.1. With 0 a free one is picked.
        wording: Rewrites each message before it is shown. By default they are shown as they are.

    Attributes:
        url: The address to open in a browser.

    Raises:
        InputError: `port` is not from 0 to 65535.
        UnavailableError: The port is taken, or may not be used.

    Example:
        >>> from indexsvc_client import Job, LivePage, Run, embed
        >>> with embed("nickel") as searcher, LivePage("Nickel", searcher.description.phases) as page:  # doctest: +SKIP
        ...     print("Watch the map at", page.url)
        ...     result = Run(Job("growing.up1", follow=True), searcher, on_event=page.on_event).execute()
    """

    def __init__(
        self, title: str, phases: Sequence[Phase], port: int = 0, *, wording: Callable[[str], str] = str
    ) -> None:
        self._title = title
        self._maps = GrowingMaps(phases)
        self._wording = wording
        self._finish_seen = threading.Event()

        self._lock = threading.Lock()  # The run changes what follows, while the server's threads read it.
        self._stage = "waiting"
        self._failure: str | None = None
        self._run_warnings: tuple[str, ...] = ()
        self._verdict: Verdict | None = None
        self._advanced_s = time.monotonic()  # when the run began, or last stored a point
        self._backlog_since_s: float | None = None  # when patterns were first seen to wait, since then
        self._source: GrowingScan | None = None
        self._expected_points: int | None = None
        self._points = 0
        self._indexed_points = 0
        self._recent_counts: deque[_Count] = deque()
        self._last_visit_s = -np.inf

        self._logged = LoggedWarnings()
        try:
            self._page = Page(self._maps, self._state, port, "the live page", wording)
        except IndexsvcError:
            self._logged.close()
            raise
        self.url = self._page.url

    def on_event(self, event: Event) -> None:
        """Show what a run tells of itself. It calls `start`, `show` and `finish` in their turn.

        Args:
            event: From a `Run`.
        """
        if isinstance(event, Progressed):
            self._show_start(event)
        elif isinstance(event, Started):
            self.start(event.source)
        elif isinstance(event, Update):
            self.show(event)
        elif isinstance(event, Finished):
            self.finish(event.result, event.path)

    def _show_start(self, event: Progressed) -> None:
        """Until the first point, the page says what the run is doing, and how many patterns wait."""
        with self._lock:
            if self._stage not in ("indexing", *_ENDS):
                self._stage = (
                    "waiting" if event.stage.startswith("Waiting") else event.stage[0].lower() + event.stage[1:]
                )
                self._source = event.source

    def start(self, source: GrowingScan) -> None:
        """Show that the first pattern has arrived. Pass this method to `follow_scan` as `on_start`.

        Args:
            source: The scan that is being followed. It gives the size of the map, if that is known, and the backlog.
        """
        with self._lock:
            self._stage = "indexing"
            self._source = source
            self._advanced_s = time.monotonic()
            if source.grid is not None:
                self._expected_points = len(source.grid)
        self._logged.forget_passing()
        indexer = getattr(source, "indexer", None)
        self._maps.start(source.grid, getattr(indexer, "_indexing", indexer))  # `follow_scan` wraps it in an `Indexer`.

    def show(self, update: Update) -> None:
        """Add newly indexed points to the maps. Pass this method to `follow_scan` as `on_update`.

        Args:
            update: The points of one batch. Their similarity and provisional class appear once all their neighbours
                have arrived.
        """
        is_shown = self._maps.add(update)
        with self._lock:
            self._points += len(update.row)
            self._indexed_points += int(np.count_nonzero(update.phase >= 0))
            self._record_count()
            self._run_warnings = update.warnings if is_shown else (*update.warnings, _TOO_LARGE)
            if update.findings or self._points >= FEWEST_FOR_DIAGNOSIS:
                self._verdict = judge(update.findings, "No check has found a fault.", "Let the scan go on.")
            self._advanced_s = time.monotonic()
            self._backlog_since_s = None

    def finish(self, result: IndexResult, path: PathLike | None = None) -> None:
        """Become the result's viewer, with the final maps, verdict and warnings.

        If a browser is watching, this waits up to 3.5 s for it to fetch them. It keeps those that it has fetched
        after the page is closed.

        Args:
            result: The result of the run whose updates were shown.
            path: Its file, for the commands that the page offers.
        """
        with contextlib.suppress(InputError):  # The map is too large.
            self._page.maps = ResultMaps(result, beside=path)
        with self._lock:
            self._run_warnings = result.warnings
            self._verdict = result.verdict
            self._stage = "finished"
        self._await_browser()

    def _await_browser(self) -> None:
        """Give a browser that is watching the time to fetch how the run ended."""
        if time.monotonic() - self._last_visit_s < _WATCHING_S:
            interruptibly(lambda: self._finish_seen.wait(_LAST_FETCH_S))

    @property
    def is_watched(self) -> bool:
        """Whether a browser has the page open. One that ends with no word counts for another 150 s."""
        return self._page.is_watched

    def close(self) -> None:
        """Stop serving the page, and free its port."""
        self._logged.close()
        self._page.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if isinstance(error, Exception):  # An interrupt does not wait for the browser.
                with self._lock:
                    self._stage = "failed"
                    self._failure = str(error) if isinstance(error, IndexsvcError) else repr(error)
                self._await_browser()
        finally:
            self.close()

    def _record_count(self) -> None:
        """Note the number of points, and forget all but one of the counts from before the rate's window."""
        now_s = time.monotonic()
        counts = self._recent_counts
        counts.append(_Count(now_s, self._points))
        while len(counts) > 2 and counts[1].time_s < now_s - _RATE_WINDOW_S:
            counts.popleft()

    def _rate(self, now_s: float) -> float:
        """Patterns a second; 0 if none has been indexed lately."""
        counts = self._recent_counts
        if self._stage != "indexing" or not counts or now_s - counts[-1].time_s >= _RATE_WINDOW_S:
            return 0
        return (self._points - counts[0].points) / max(now_s - counts[0].time_s, _SHORTEST_RATE_S)

    def _condition(self, now_s: float, backlog: int) -> tuple[str, str | None]:
        """The state to show, and the trouble that explains it, if there is any."""
        if self._stage in _ENDS:
            return self._stage, self._failure
        if outage := self._logged.outage:
            return "server away", outage
        if self._stage != "indexing":
            return self._stage, None
        if backlog:
            self._backlog_since_s = self._backlog_since_s or now_s
            stalled_s = now_s - self._backlog_since_s
            if stalled_s < _QUIET_S:
                return self._stage, None
            return "stalled", (
                f"Patterns are waiting, but none has been indexed for {stalled_s:.0f} s. The search is busy or does "
                "not answer, or they cannot be read."
            )
        if self._points == self._expected_points:
            return "finishing", None
        return ("indexing" if now_s - self._advanced_s < _QUIET_S else "no new patterns"), None

    def _acquired(self) -> int:
        """How many patterns have been written. A run that is held up does not look, so the page does."""
        source = self._source
        if source is None or self._stage == "finished":
            return 0
        return source.written() if isinstance(source, GrowingScan) and self._stage != "failed" else source.seen

    def _state(self, query: Query) -> dict[str, Any]:
        """The figures that the page's script asks for. Its asking shows that a browser is watching."""
        acquired = self._acquired()
        with self._lock:
            now_s = time.monotonic()
            self._last_visit_s = now_s
            if self._stage == "failed" or "has_all" in query:
                self._finish_seen.set()
            backlog = max(0, acquired - self._points)
            condition, trouble = self._condition(now_s, backlog)
            warnings = dict.fromkeys(self._logged.warnings + self._run_warnings)
            return {
                "title": self._title,
                "state": condition,
                "trouble": trouble and self._wording(trouble),
                "verdict": self._verdict,
                "warnings": list(warnings),
                "points": self._points,
                "expected": self._expected_points,
                "indexed": self._indexed_points,
                "rate": self._rate(now_s),
                "backlog": backlog,
            }
