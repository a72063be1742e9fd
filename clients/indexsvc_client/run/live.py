"""A scan that is still being written, as the source of a run. Its geometry and camera are fitted again as it grows."""

import logging
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.errors import FormatError, GeometryError
from indexsvc.progress import Progress, silent
from indexsvc_client.connection import Searcher
from indexsvc_client.findings import Finding, finding
from indexsvc_client.geometry.from_scan import FitRequest
from indexsvc_client.grid.limits import MAX_POINTS
from indexsvc_client.grid.map_grid import MapGrid, staggered_count
from indexsvc_client.io.scans import Scan, open_scan
from indexsvc_client.io.scans.growing import GrowingScan
from indexsvc_client.io.scans.unreadable import MOST_PROBLEMS, UnreadableWatch
from indexsvc_client.matching import matcher_for_scan
from indexsvc_client.preprocess.from_scan import shows_its_detector
from indexsvc_client.preprocess.survey import EARLY_POINTS, same_screen
from indexsvc_client.result.result import IndexResult
from indexsvc_client.run.checks.pc_movement import movement_problem
from indexsvc_client.run.events import Update
from indexsvc_client.run.indexing import Indexing
from indexsvc_client.run.job import Job
from indexsvc_client.run.source import Source
from indexsvc_client.run.start import record_of_scan, screen_of
from indexsvc_client.stages.pipeline import Pipeline

_log = logging.getLogger(__name__)

#: An attribute of the log record of a warning that holds only until the run has started.
PASSING = "passing"
#: The first fit of the geometry waits for this many patterns.
_FIRST_PATTERNS = 16
#: The geometry is fitted again whenever the map has grown by this factor.
_GROWTH = 3
#: These findings hold for as long as their geometry is used, whatever the later patterns show.
_OF_THE_TILT = ("tilt_corrected", "tilt_contradicted")


class LiveSource(Source):
    """Follows a job's scan. Making one waits for the first pattern, and then tells `on_begun` of the growing scan.

    The scan ends when its map is full, when nothing has been written for `job.idle_s`, or when `stop` is set.
    """

    def __init__(
        self,
        job: Job,
        searcher: Searcher,
        stop: threading.Event,
        progress: Progress,
        on_begun: Callable[[object], None],
    ) -> None:
        assert isinstance(job.scan, Path)
        self._job = job
        self._path = job.scan
        self._progress = progress
        self._ended: Scan | None = None
        searcher.expect(MAX_POINTS)  # It can get ready while the first pattern is awaited.
        progress("Waiting for patterns", 0, 0)
        self.shown = self._growing = GrowingScan(job.scan, job.options, job.idle_s, stop)
        self.grid = self._growing.grid
        try:
            on_begun(self._growing)
            progress("Waiting for patterns", 0, 0)
            # A first pattern that is dark, shadowed, corrected or on a round screen does not show the mask alone.
            self._growing.await_sample(shows_its_detector, EARLY_POINTS)
            self.scan = self._growing.first
            self.matcher = matcher_for_scan(searcher, self.scan, job.settings.geometry, progress)
            stated, _ = self.matcher.stated_geometry(self.scan, job.settings.geometry)
        except BaseException:
            self.close()
            raise
        self._fits = bool(stated and not stated.is_built_in)
        self._keeps_centre = not job.settings.geometry.fit

    def start(self, start: Callable[[Scan], Pipeline]) -> Pipeline:
        """Start from the first patterns. If they give no geometry, as in a pore or the mount, wait for more."""
        wanted = _FIRST_PATTERNS
        while self._fits and not self._keeps_centre:
            may_grow = self._growing.await_patterns(wanted)
            self.scan = self._growing.first
            try:
                return start(self.scan)
            except GeometryError as error:
                if not may_grow:
                    raise
                _log.warning("Waiting for more patterns. %s", error, extra={PASSING: True})
                self._progress("Waiting for patterns", 0, 0)
            wanted *= _GROWTH
        return start(self.scan)

    def begin(self, indexing: Indexing) -> None:
        """Share the size of the map. A journal may know it where the file does not, and the other way round."""
        self._growing.expected = indexing.expected = indexing.expected or self._growing.expected
        self._growing.indexer = indexing

    def size(self, earlier: IndexResult) -> int | None:
        """The size of the finished map, if the file, the journal or the earlier result tells it."""
        points = self._growing.expected or earlier.run_record.scan.points
        return points and max(points, self.scan.stored)

    def updates(self, indexing: Indexing, wanted: Array | None) -> Iterator[Update]:
        """Index the patterns as they are written."""
        next_fit = _GROWTH * max(len(indexing), _FIRST_PATTERNS)
        try:
            for update in indexing.run(self._growing.batches(UnreadableWatch(indexing.is_new, self._reopened))):
                yield update
                if self._fits and len(indexing) >= next_fit:
                    next_fit = _GROWTH * len(indexing)
                    if (scan := self._reopened()) is not None:
                        with scan:
                            self._refit(indexing, scan, is_final=False)
        finally:
            self._growing.close()

    def end(self, indexing: Indexing) -> tuple[Scan | None, list[Finding]]:
        """Judge the whole scan as a run that is not live does. By now its grid and any map beside it are complete."""
        findings = [finding("unreadable_pattern", text) for text in self._growing.problems[:MOST_PROBLEMS]]
        self._ended = scan = self._reopened()
        if scan is None:
            return None, findings
        if scan.sparse and self.grid is not None and scan.grid.hexagonal and _is_staggered(scan.grid, self.grid.shape):
            indexing.expected = len(scan)  # The start did not show that the odd rows are one point short.
        if self._fits:
            self._refit(indexing, scan, is_final=True)
        pipeline = indexing.pipeline
        begun = pipeline.record.scan
        record = record_of_scan(scan, self.grid, pipeline.setup, pipeline.geometry, str(begun.static_background))
        # The points lie as the start said they would.
        record = record.with_values(points=begun.points, hexagonal=begun.hexagonal, step_um=scan.grid.step_um)
        indexing.pipeline = pipeline.with_record(scan=record)
        return scan, [*findings, *self._late_findings(scan, pipeline)]

    def is_exhausted(self, indexing: Indexing) -> bool:
        """Whether every pattern has been indexed, no more are coming in, and the map's last row is whole."""
        if self._ended is None or self._growing.written() > len(indexing):
            return False
        in_rows = np.bincount(self._ended.grid.row[: self._ended.stored], minlength=1)
        return bool(in_rows[-1] >= in_rows.max() - self._ended.grid.hexagonal)

    def confirm(self) -> list[Finding]:
        """Raise `ScanChangedError` if a second acquisition has begun."""
        self._growing.check_unchanged()
        return []

    def _refit(self, indexing: Indexing, scan: Scan, is_final: bool) -> None:
        """Fit the points so far. A fit on the way that fails changes nothing, but the final one has the last word."""
        pipeline = indexing.pipeline
        last = pipeline.geometry
        stated, _ = self.matcher.stated_geometry(scan, self._job.settings.geometry)
        assert last is not None and stated is not None
        points = np.flatnonzero(indexing.has_points(scan.grid.row[: scan.stored], scan.grid.col[: scan.stored]))
        stated = replace(stated, stated_movement=last.stated_movement, kv_source=last.kv_source)
        progress, earlier = (self._progress, None) if is_final else (silent, last)
        try:
            geometry = pipeline.matcher.fit_geometry(
                FitRequest(scan, stated, indexing.prepare, self._keeps_centre, points, earlier, not is_final), progress
            )
        except GeometryError as error:
            text = f"The geometry could not be fitted to the whole scan, so that of its start is used. {error}"
            kept = [found for found in last.findings if found.code in _OF_THE_TILT]
            geometry = replace(last, findings=(*kept, finding("geometry_not_fitted", text))) if is_final else last
        if is_final or geometry.is_fitted or not last.is_fitted:
            indexing.pipeline = pipeline.with_geometry(geometry)

    def _late_findings(self, scan: Scan, pipeline: Pipeline) -> Iterator[Finding]:
        """What the start of the scan could not show."""
        record = pipeline.record
        if problem := movement_problem(scan, pipeline):
            yield finding("wrong_movement", f"The orientations may be wrong. {problem}")
        has_late_centres = scan.metadata.centres is not None and len(scan) > len(self.scan)
        if has_late_centres and record.settings.refine and not pipeline.is_fitted:
            yield finding(
                "late_centres",
                "Some points' pattern centres came too late for refinement. Index the finished file again.",
            )
        if scan.grid.hexagonal and not record.scan.hexagonal:
            yield finding(
                "late_hexagonal",
                "The map is hexagonal, but began like a square one and was classified so. Index it again.",
            )
        _, usable = self.matcher.stated_geometry(scan, self._job.settings.geometry)
        mask, _, static_source = screen_of(self._job, scan, usable)
        if not same_screen(mask, pipeline.setup.prepare.mask) or static_source != record.scan.static_background:
            yield finding(
                "misjudged_start",
                "The detector mask or the static background was chosen from the start of the scan, and does not suit "
                "the rest. Index the finished file again.",
            )

    def _reopened(self) -> Scan | None:
        try:
            return open_scan(self._path, replace(self._job.options, growing=True))
        except FormatError:  # It may be caught in the middle of a write.
            return None

    def close(self) -> None:
        """Stop following the scan, and close it."""
        self._growing.close()
        self._growing.first.close()
        if self._ended is not None:
            self._ended.close()


def _is_staggered(grid: MapGrid, shape: Shape) -> bool:
    """Whether a grid is a whole hexagonal map of this shape, whose odd rows are short."""
    return (
        grid.shape == shape and len(grid) == staggered_count(shape) and bool((grid.col + grid.row % 2 < shape[1]).all())
    )
