"""Running the pipeline over a scan's file."""

import functools
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from indexsvc.arrays import Array, Shape, spans, spread_sample
from indexsvc.errors import IndexsvcError, InputError
from indexsvc.files import PathLike
from indexsvc.progress import Progress, silent
from indexsvc_client.analysis.background import Screen, static_suits
from indexsvc_client.analysis.binning import bin_patterns, check_binnable
from indexsvc_client.analysis.drift import shifts_from_centres
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.analysis.preparation import binned_background
from indexsvc_client.analysis.screen import lit_pixels
from indexsvc_client.connection import Searcher
from indexsvc_client.maps import OrientationMap
from indexsvc_client.pipeline.averaging import averaged_batches
from indexsvc_client.pipeline.drift_check import drift_problem
from indexsvc_client.pipeline.examples import pick_examples
from indexsvc_client.pipeline.indexer import BATCH, Batch, Indexer
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.results import IndexResult
from indexsvc_client.results.comparison import compare_with, matching_points
from indexsvc_client.results.diagnosis import geometry_warning
from indexsvc_client.scans import ArrayScan, Scan, open_scan

_log = logging.getLogger(__name__)

#: A static background; or "auto" for the file's if its patterns still carry it, "mean" for the scan's mean, or "none".
Background: TypeAlias = Array | Literal["auto", "mean", "none"]

_MEAN_SAMPLE = 2000


def index_scan(
    scan: Scan | PathLike | Array,
    searcher: Searcher,
    settings: Settings | None = None,
    *,
    background: Background = "auto",
    reference: OrientationMap | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    progress: Progress = silent,
) -> IndexResult:
    """Index a whole scan: an open one, a file, or an array (map rows, map columns, height, width).

    Args:
        reference: Orientations to compare with, from `read_map`. The default is those in the scan's file.
        out: The result file to write.
        resume: Keep the points that an unfinished run stored for `out`.
    """
    with ExitStack() as resources:
        if not isinstance(scan, Scan):
            scan = resources.enter_context(
                open_scan(scan) if isinstance(scan, str | os.PathLike) else ArrayScan(np.asarray(scan))
            )
        if reference:
            matching_points(scan.grid, reference)  # A wrong map is refused before the work, not after.
        indexer = resources.enter_context(
            start_indexer(scan, scan.grid, searcher, settings, background, out, resume, live=False)
        )
        if problem := drift_problem(scan, indexer):
            raise InputError(problem)
        progress("Indexing", len(indexer), len(scan))
        averaging = (settings.nlpar_radius, settings.nlpar_smoothing) if settings and settings.nlpar_radius else None
        if averaging and not scan.mapped:
            raise InputError(
                f"NLPAR averages neighbours, but {scan} does not say how its points lie. Give --map-shape."
            )
        for _ in indexer.run(averaged_batches(scan, indexer, *averaging) if averaging else new_batches(scan, indexer)):
            progress("Indexing", len(indexer), len(scan))
        progress("Classifying", 0, 0)
        return indexer.finish(extend=functools.partial(add_from_scan, scan, searcher, indexer, reference))


def add_from_scan(
    scan: Scan, searcher: Searcher, indexer: Indexer, reference: OrientationMap | None, result: IndexResult
) -> IndexResult:
    """Add example patterns, and the comparison with a reference. Neither is worth losing the result for."""
    try:
        result = replace(result, examples=pick_examples(result, scan, searcher, indexer.prepare))
    except IndexsvcError as error:
        _log.warning("The report will have no example patterns. %s", error)
    try:
        reference = reference or scan.metadata.reference
        return compare_with(result, reference) if reference else result
    except InputError as error:
        _log.warning("%s", error)
        return result


def new_batches(scan: Scan, indexer: Indexer) -> Iterator[Batch]:
    """The scan's patterns, without reading the stretches that are already indexed."""
    for span in spans(scan.stored, scan.batch_size(BATCH)):
        row, col = scan.grid.row[span], scan.grid.col[span]
        if indexer.is_new(row, col).any():
            yield Batch(row, col, scan.read(span.start, len(row)))


def start_indexer(
    scan: Scan,
    grid: MapGrid | None,
    searcher: Searcher,
    settings: Settings | None,
    background: Background,
    out: PathLike | None,
    resume: bool,
    live: bool,
) -> Indexer:
    """An `Indexer` for a scan's patterns. They can be read again, so without `resume` an old journal is replaced."""
    description = searcher.description
    try:
        check_binnable(scan.pattern_shape, description.shape, str(scan))
    except InputError as error:
        raise InputError(
            f"{error}\nBuild a dictionary that fits: indexsvc build --like {scan.path or 'SCAN'} --master ..."
        ) from None
    for note in scan.metadata.notes:
        _log.info("%s", note)
    if not scan.mapped:
        _log.info("%s does not say how its points lie on a map, so they are taken as one line. See --map-shape.", scan)
    first = first_pattern(scan, description.shape)
    lit = lit_pixels(first)
    if hidden := np.count_nonzero(description.mask & ~lit):
        _log.info("%d of the dictionary's pixels lie outside the screen, and are left out.", hidden)
    static, source = choose_static(scan, first, Screen(description.mask & lit), background)
    pc_shift = None
    if (
        settings
        and settings.refine
        and not settings.screen_height_mm
        and (centres := scan.metadata.centres) is not None
    ):
        if live and not (grid is not None and len(centres) == len(grid) and (centres[:, 2] > 0).all()):
            _log.warning(
                "The file does not yet hold every point's pattern centre, so refinement uses the dictionary's."
            )
        else:
            _log.info("Refinement follows the pattern centre of each point, as the file has it.")
            pc_shift = shifts_from_centres(scan.grid, centres)
    record: dict[str, Any] = {
        "name": scan.path and scan.path.name,
        "format": scan.format,
        "pattern_shape": list(scan.pattern_shape),
        "map_columns": grid.shape[1] if grid is not None else None,
        "geometry": scan.metadata.geometry,
        "warnings": scan.metadata.warnings,
        "static_background": source,
    }
    indexer = Indexer(
        searcher,
        settings,
        static=static,
        lit=lit,
        pc_shift=pc_shift,
        grid=grid,
        hexagonal=scan.grid.hexagonal,
        live=live,
        out=out,
        existing="resume" if resume else "replace",
        scan=record,
    )
    if geometry_warning(indexer.record):
        _log.warning("The scan's file states another geometry than the dictionary's. The details follow at the end.")
    if resume:
        try:
            indexer.check_stored(scan.read_at)
        except BaseException:
            indexer.close()
            raise
        _log.info("Resuming after %s stored points.", f"{len(indexer):,}")
    return indexer


def first_pattern(scan: Scan, shape: Shape) -> Array:
    """The first pattern that is not blank, binned. A live run has no more to go by, so no run uses more."""
    for number in range(min(scan.stored, 64)):
        image = bin_patterns(scan.read(number, 1), shape)[0]
        if len(np.unique(image[np.isfinite(image)])) > 8:
            return image
    return np.full(shape, np.nan, np.float32)


def choose_static(scan: Scan, first: Array, screen: Screen, background: Background) -> tuple[Array | None, str]:
    """The static background to divide by, and where it came from."""
    if not isinstance(background, str):
        return background, "given"
    if background == "mean":
        return _mean_pattern(scan, screen), "mean"
    if background not in ("auto", "none"):
        raise InputError(f"The background is an image, or one of auto, mean and none; not {background!r}.")
    stored = scan.metadata.static_background
    if background == "none" or stored is None:
        return None, "none"
    try:
        profile = binned_background(stored, screen)
    except InputError as error:
        _log.info("The file's static background is not used. %s", error)
        return None, "none"
    if static_suits(first[None], profile, screen.mask):
        return stored, "file"
    _log.info("The patterns are already corrected, so the file's static background is not used.")
    return None, "none"


def _mean_pattern(scan: Scan, screen: Screen) -> Array:
    total = np.zeros(screen.shape)
    for point in spread_sample(scan.stored, _MEAN_SAMPLE):
        image = np.where(screen.mask, bin_patterns(scan.read(int(point), 1), screen.shape)[0], 0)
        if np.isfinite(image).all() and image.mean() > 0:
            total += image / image.mean()
    return total
