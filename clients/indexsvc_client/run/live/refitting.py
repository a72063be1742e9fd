"""Fitting the geometry of a scan that is still being written: from its first patterns, and again as it grows."""

import logging
from collections.abc import Callable

import numpy as np

from indexsvc.errors import GeometryError
from indexsvc.progress import Progress, silent
from indexsvc_client.connection import Searcher
from indexsvc_client.io.scans import Scan
from indexsvc_client.run.indexer import Indexer
from indexsvc_client.run.live.growth import GrowingScan
from indexsvc_client.run.start_rings import find_geometry

_log = logging.getLogger(__name__)

#: The first fit waits for this many patterns.
_FIRST_PATTERNS = 16
#: The geometry is fitted again whenever the map has grown by this factor.
_GROWTH = 3


def start_when_fitted(source: GrowingScan, start: Callable[[Scan], Indexer]) -> Indexer:
    """Start a run from the first patterns. If they give no geometry, as in a pore or the mount, wait for more."""
    wanted = _FIRST_PATTERNS
    while True:
        may_grow = source.await_patterns(wanted)
        try:
            return start(source.first)
        except GeometryError as error:
            if not may_grow:
                raise
            _log.warning("Waiting for more patterns. %s", error)
        wanted *= _GROWTH


class Refitter:
    """Keeps the geometry of a live run up to date.

    Args:
        indexer: The run.
        rings: Its ring dictionary.
    """

    def __init__(self, indexer: Indexer, rings: Searcher) -> None:
        self._indexer = indexer
        self._rings = rings
        self._is_wanted = indexer.geometry is not None and indexer.settings.geometry.fit
        self._next_points = _GROWTH * max(len(indexer), _FIRST_PATTERNS)

    def refit_if_due(self, reopen: Callable[[], Scan | None]) -> None:
        """If the map has grown enough, fit the points so far. Those still to come are indexed with that fit."""
        indexer = self._indexer
        if not self._is_wanted or len(indexer) < self._next_points:
            return
        self._next_points = _GROWTH * len(indexer)
        if (scan := reopen()) is not None:
            with scan:
                self._refit(scan, silent, from_last_fit=True)

    def fit_finished(self, scan: Scan, progress: Progress) -> None:
        """Fit the whole scan, just as a run that is not live does."""
        if self._is_wanted:
            self._refit(scan, progress, from_last_fit=False)

    def _refit(self, scan: Scan, progress: Progress, from_last_fit: bool) -> None:
        """A fit that fails changes nothing: the last one was of the same scan."""
        indexer = self._indexer
        points = np.flatnonzero(indexer.has_points(scan.grid.row[: scan.stored], scan.grid.col[: scan.stored]))
        earlier = indexer.geometry if from_last_fit else None
        try:
            geometry = find_geometry(scan, self._rings, indexer.settings, indexer.prepare, progress, points, earlier)
        except GeometryError:
            return
        if geometry.patterns or not (indexer.geometry and indexer.geometry.patterns):
            indexer.geometry = geometry
