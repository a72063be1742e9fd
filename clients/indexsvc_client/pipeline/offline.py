"""Running the pipeline over a scan's file."""

import functools
import logging
import os
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import IndexsvcError, InputError
from indexsvc.files import PathLike
from indexsvc.progress import Progress, silent
from indexsvc_client.cluster import Cluster
from indexsvc_client.connection import Searcher
from indexsvc_client.maps import OrientationMap
from indexsvc_client.pipeline.audit import audited
from indexsvc_client.pipeline.batches import scan_batches
from indexsvc_client.pipeline.drift_check import drift_problem
from indexsvc_client.pipeline.examples import pick_examples
from indexsvc_client.pipeline.indexer import Indexer
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.pipeline.start import Background, start_indexer
from indexsvc_client.results import IndexResult
from indexsvc_client.results.comparison import compare_with, matching_points
from indexsvc_client.scans import ArrayScan, Scan, open_scan

_log = logging.getLogger(__name__)


def index_scan(
    scan: Scan | PathLike | Array,
    searcher: Searcher,
    settings: Settings | None = None,
    *,
    background: Background = "auto",
    reference: OrientationMap | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    cluster: Cluster | None = None,
    progress: Progress = silent,
) -> IndexResult:
    """Index a whole scan: an open one, a file, or an array (map rows, map columns, height, width).

    Args:
        reference: Orientations to compare with, from `read_map`. The default is those in the scan's file.
        out: The result file to write.
        resume: Keep the points that an unfinished run stored for `out`.
        cluster: Dask workers to index on. The result is the same.
    """
    settings = settings or Settings()
    with ExitStack() as resources:
        if not isinstance(scan, Scan):
            scan = resources.enter_context(
                open_scan(scan) if isinstance(scan, str | os.PathLike) else ArrayScan(np.asarray(scan))
            )
        if settings.nlpar_radius and not scan.mapped:
            raise InputError(
                f"NLPAR averages neighbours, but {scan} does not say how its points lie. Give --map-shape."
            )
        if reference:
            matching_points(scan.grid, reference)  # A wrong map is refused before the work, not after.
        indexer = resources.enter_context(
            start_indexer(scan, scan.grid, searcher, settings, background, out, resume, live=False)
        )
        if problem := drift_problem(scan, indexer):
            raise InputError(problem)
        progress("Indexing", len(indexer), len(scan))
        if cluster:
            updates = cluster.run(scan, indexer, background)
        else:
            wanted = indexer.is_new(scan.grid.row, scan.grid.col)[: scan.stored]
            updates = indexer.run(scan_batches(scan, indexer.prepare, settings, wanted))
        for _ in updates:
            progress("Indexing", len(indexer), len(scan))
        progress("Classifying", 0, 0)
        return indexer.finish(extend=functools.partial(add_from_scan, scan, searcher, indexer, reference))


def add_from_scan(
    scan: Scan, searcher: Searcher, indexer: Indexer, reference: OrientationMap | None, result: IndexResult
) -> IndexResult:
    """Add example patterns, the audit, and the comparison with a reference. None is worth losing the result for."""
    try:
        result = replace(result, examples=pick_examples(result, scan, searcher, indexer.prepare))
    except IndexsvcError as error:
        _log.warning("The report will have no example patterns. %s", error)
    try:
        result = audited(result, scan, indexer.points, indexer.settings.audit)
    except IndexsvcError as error:
        _log.warning("The search could not be audited. %s", error)
    try:
        reference = reference or scan.metadata.reference
        return compare_with(result, reference) if reference else result
    except InputError as error:
        _log.warning("%s", error)
        return result
