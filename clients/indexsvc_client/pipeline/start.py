"""Starting a run from a scan's file: its screen, its static background and its pattern centres."""

import logging
from typing import Any, Literal, TypeAlias

import numpy as np

from indexsvc.arrays import Array, Shape, spread_sample
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc_client.analysis.background import Screen, static_suits
from indexsvc_client.analysis.binning import bin_patterns, check_binnable
from indexsvc_client.analysis.drift import shifts_from_centres
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.analysis.preparation import binned_background
from indexsvc_client.analysis.screen import lit_pixels
from indexsvc_client.connection import Searcher
from indexsvc_client.pipeline.indexer import Indexer
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.results.diagnosis import geometry_warning
from indexsvc_client.scans import Scan

_log = logging.getLogger(__name__)

#: A static background; or "auto" for the file's if its patterns still carry it, "mean" for the scan's mean, or "none".
Background: TypeAlias = Array | Literal["auto", "mean", "none"]

_MEAN_SAMPLE = 2000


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
        if live and not (len(centres) == len(scan) and np.isfinite(centres).all()):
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
        return mean_pattern(scan, screen), "mean"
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


def mean_pattern(scan: Scan, screen: Screen) -> Array:
    """In proportion to the mean of a sample of the patterns, binned."""
    total = np.zeros(screen.shape)
    for point in spread_sample(scan.stored, _MEAN_SAMPLE):
        image = np.where(screen.mask, bin_patterns(scan.read(int(point), 1), screen.shape)[0], 0)
        if np.isfinite(image).all() and image.mean() > 0:
            total += image / image.mean()
    return total
