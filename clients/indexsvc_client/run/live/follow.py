"""Indexing a scan while it is being written."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike
from indexsvc.progress import Progress, silent
from indexsvc_client.connection import Searcher
from indexsvc_client.io.scans import Scan, ScanOptions, open_scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.matching.ring_view import needs_detector
from indexsvc_client.preprocess.from_scan import Background
from indexsvc_client.result.journal import journal_path
from indexsvc_client.result.result import IndexResult, with_record, with_warnings
from indexsvc_client.run.amendment import amended_points
from indexsvc_client.run.checks import check_against_scan, drift_problem
from indexsvc_client.run.indexer import Indexer, Update
from indexsvc_client.run.live.growth import GrowingScan
from indexsvc_client.run.live.refitting import Refitter, start_when_fitted
from indexsvc_client.run.live.unreadable import MOST_PROBLEMS, UnreadableWatch
from indexsvc_client.run.resuming import earlier_result, is_finished, report_finished, take_over
from indexsvc_client.run.start import misjudged_start, start_indexer, usual_settings
from indexsvc_client.stages.settings import Settings


def follow_scan(
    path: PathLike,
    searcher: Searcher,
    settings: Settings | None = None,
    *,
    options: ScanOptions | None = None,
    background: Background = "auto",
    reference: OrientationMap | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    idle_s: float = 60,
    stop: threading.Event | None = None,
    on_start: Callable[[GrowingScan], None] | None = None,
    on_update: Callable[[Update], None] | None = None,
    progress: Progress = silent,
) -> IndexResult:
    """Index a file or folder while a microscope writes it. The result is the one that `index_scan` would give.

    With a ring dictionary it agrees with that to within a fraction of `error_deg`. The geometry is fitted to the first
    patterns and again as the map grows, and the earlier points are corrected at the end.

    It ends when the map is full, when nothing has been written for `idle_s` seconds, or when `stop` is set.

    Args:
        path: The scan. It need not exist yet.
        searcher: The dictionary, from `embed` or `connect`.
        settings: How to index. NLPAR cannot be used, since it needs the rows that are still to come.
        options: How to read the scan.
        background: The static background: an image (rows, columns), "auto" for the file's, or "none".
        reference: Orientations to compare with, from `read_map`. The default is those in the scan's file.
        out: The result file to write. Until then the points are kept in a journal beside it. An earlier result
            there is kept as a backup, with a logged warning, unless this run holds all that it does.
        resume: Keep the points that an earlier run stored for `out`. If that run is finished and this is the same, its
            result is returned. The result of another scan, dictionary or settings is kept as a backup.
        idle_s: How long to wait for a new pattern, in seconds.
        stop: Set it, from another thread, to end the run with the points so far.
        on_start: Called with the growing scan when its first pattern has arrived. `LivePage.start` fits.
        on_update: Called with each batch that is stored, and first with any that were resumed. `LivePage.show` fits.
        progress: Called with the stage's name, how many points are done, and how many there are (0 if not known).

    Returns:
        The indexed map, with a warning if it is incomplete.

    Raises:
        FormatError: No pattern arrived, or the file was replaced meanwhile.
        InputError: The scan, the settings or `out` cannot be used.
        DictionaryChangedError: The run that is to be resumed had another dictionary.
        ServerError: The server refused the search, or stayed away.
        StorageError: The result cannot be written. The points so far are kept.

    Example:
        >>> from indexsvc_client import embed, follow_scan
        >>> with embed("nickel") as searcher:
        ...     result = follow_scan("scan.h5", searcher, idle_s=0.2)
        >>> len(result)
        9
    """
    settings = settings or usual_settings(searcher)
    options = options or ScanOptions()
    stop = stop or threading.Event()
    _check_followable(settings, background, idle_s)
    searcher.expect(searcher.description.entries)
    progress("Waiting for patterns", 0, 0)
    source = GrowingScan(Path(path), options, idle_s, stop)

    def start(scan: Scan) -> Indexer:
        arguments: dict[str, Any] = {"out": out, "resume": resume, "live": True, "progress": progress}
        return start_indexer(scan, source.grid, searcher, settings, background, **arguments)

    with ExitStack() as resources:
        resources.callback(lambda: source.first.close())
        must_fit = needs_detector(searcher.description) and settings.geometry.fit
        indexer = resources.enter_context(start_when_fitted(source, start) if must_fit else start(source.first))
        first = source.first
        # A journal that is resumed may know the size of the map where the file does not, and the other way round.
        indexer.expected = indexer.expected or source.expected
        source.expected = indexer.expected
        source.indexer = indexer
        resumed = indexer.resumed
        earlier = earlier_result(out, first, indexer) if resume else None
        if earlier is not None:
            points = indexer.expected or earlier.run_record.scan.points
            if points and is_finished(earlier, max(points, first.stored), first, indexer, reference):
                report_finished(out)
                return earlier
            resumed = take_over(earlier, first, indexer)
        if on_start:
            on_start(source)
        if on_update and resumed:
            on_update(resumed)
        refitter = Refitter(indexer, searcher)
        is_new = UnreadableWatch(indexer.is_new, lambda: _reopened(path, options))
        try:
            for update in indexer.run(source.batches(is_new)):
                progress("Indexing", len(indexer), indexer.expected or 0)
                if on_update:
                    on_update(update)
                refitter.refit_if_due(lambda: _reopened(path, options))
        finally:
            source.close()
        # Where the map's size is not known, only waiting shows that the earlier run had every point.
        if (
            out
            and earlier is not None
            and not indexer.expected
            and is_finished(earlier, len(indexer), first, indexer, reference)
        ):
            indexer.close()
            journal_path(out).unlink(missing_ok=True)
            report_finished(out)
            return earlier

        finished = _reopened(path, options)  # By now its grid and any .ang beside it are complete.
        if finished is not None:
            resources.enter_context(finished)
            refitter.fit_finished(finished, progress)
        amended = amended_points(indexer, finished, progress)
        progress("Classifying", 0, 0)
        cut_short = stop.is_set()
        result = with_warnings(indexer.analyze(cut_short=cut_short, points=amended), *source.problems[:MOST_PROBLEMS])
        if finished is not None:
            result = _with_late_findings(result, finished, len(first), indexer)
            result = with_warnings(result, *misjudged_start(finished, indexer, background))
            result = check_against_scan(result, finished, indexer, reference)
        indexer.save(result, cut_short=cut_short)
        return result


def _check_followable(settings: Settings, background: Background, idle_s: float) -> None:
    if isinstance(background, str) and background == "mean":
        raise InputError(
            "The mean of a scan is not known until it ends. With `follow_scan()`, give a background image, or none."
        )
    if settings.nlpar_radius:
        raise InputError("NLPAR needs the rows that are still to come, so it cannot be used with `follow_scan()`.")
    if not idle_s > 0:
        raise InputError(f"The idle timeout must be a positive number of seconds, not {idle_s}.")


def _reopened(path: PathLike, options: ScanOptions) -> Scan | None:
    try:
        return open_scan(path, replace(options, growing=True))
    except FormatError:
        return None


def _with_late_findings(result: IndexResult, finished: Scan, points_at_start: int, indexer: Indexer) -> IndexResult:
    """Add what only the finished file shows: the map's step and grid, and how the pattern centre moves."""
    if problem := drift_problem(finished, indexer):
        result = with_warnings(result, f"The orientations may be wrong. {problem}")
    is_fitted = indexer.geometry is not None and indexer.geometry.patterns > 0
    if (
        indexer.settings.refine
        and not is_fitted
        and finished.metadata.centres is not None
        and len(finished) > points_at_start
    ):
        late = "Some points' pattern centres came too late for refinement. Index the finished file again."
        result = with_warnings(result, late)
    if finished.grid.hexagonal and not result.grid.hexagonal:
        as_square = "The map is hexagonal, but began like a square one and was classified so. Index it again."
        result = with_warnings(result, as_square)
    return with_record(result, scan=result.run_record.scan.with_step(finished.grid.step_um))
