"""Indexing a scan while it is being written."""

import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike
from indexsvc.progress import Progress, silent
from indexsvc_client.connection import Searcher
from indexsvc_client.live.growth import GrowingScan
from indexsvc_client.maps import OrientationMap
from indexsvc_client.pipeline import Settings, Update
from indexsvc_client.pipeline.drift_check import drift_problem
from indexsvc_client.pipeline.offline import add_from_scan
from indexsvc_client.pipeline.start import Background, start_indexer
from indexsvc_client.results import IndexResult
from indexsvc_client.scans import ScanOptions, open_scan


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
    """Index a growing file or folder, which need not exist yet. The result is the one that `index_scan` would give.

    It ends when the map is full, when nothing has been written for `idle_s` seconds, or when `stop` is set.

    Args:
        on_start: Called when the first pattern has arrived.
        on_update: Called for each batch that is stored, and first for the points that were resumed.
    """
    if isinstance(background, str) and background == "mean":
        raise InputError(
            "The mean of a scan is not known until it ends. With --follow, give a background file, or none."
        )
    if settings and settings.nlpar_radius:
        raise InputError("NLPAR needs the rows that are still to come, so it cannot be used with --follow.")
    if not idle_s > 0:
        raise InputError(f"The idle timeout must be a positive number of seconds, not {idle_s}.")
    searcher.expect(searcher.description.entries)
    progress("Waiting for patterns", 0, 0)
    stop = stop or threading.Event()
    source = GrowingScan(Path(path), options or ScanOptions(), idle_s, stop)
    with (
        source.first,
        start_indexer(source.first, source.grid, searcher, settings, background, out, resume, True) as indexer,
    ):
        source.expected = indexer.expected = indexer.expected or source.expected
        if on_start:
            on_start(source)
        if on_update and indexer.resumed:
            on_update(indexer.resumed)
        try:
            for update in indexer.run(source.batches(indexer.is_new)):
                progress("Indexing", len(indexer), indexer.expected or 0)
                if on_update:
                    on_update(update)
        finally:
            source.close()
        progress("Classifying", 0, 0)

        def extend(result: IndexResult) -> IndexResult:
            result = replace(result, warnings=(*result.warnings, *source.problems[:5]))
            try:
                scan = open_scan(path, replace(options or ScanOptions(), growing=True))
            except FormatError:
                return result
            with scan:  # By now its grid and any .ang beside it are complete.
                if problem := drift_problem(scan, indexer):
                    result = replace(result, warnings=(*result.warnings, f"The orientations may be wrong. {problem}"))
                if indexer.settings.refine and scan.metadata.centres is not None and len(scan) > len(source.first):
                    late = "Some points' pattern centres came too late for refinement. Index the finished file again."
                    result = replace(result, warnings=(*result.warnings, late))
                run = result.run | {"scan": result.run["scan"] | {"step_um": scan.grid.step_um}}
                return add_from_scan(scan, searcher, indexer, reference, replace(result, run=run))

        return indexer.finish(cut_short=stop.is_set(), extend=extend)
