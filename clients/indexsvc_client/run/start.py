"""Setting up a run from what a scan's file shows: its detector mask, static background and pattern centres."""

import logging

import numpy as np

from indexsvc.arrays import Shape
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc.forward import Detector
from indexsvc.progress import Progress, silent
from indexsvc_client.connection import Searcher
from indexsvc_client.geometry.drift import PcShift, shifts_from_centres
from indexsvc_client.geometry.stated import Geometry
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans import Scan
from indexsvc_client.matching.ring_view import for_detector, needs_detector
from indexsvc_client.orientation.precision import refined_shape
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.binning import check_binnable
from indexsvc_client.preprocess.from_scan import Background, choose_static
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.preprocess.survey import Survey, same_screen
from indexsvc_client.result.geometry_warnings import geometry_warning, unfollowed_centres_warning
from indexsvc_client.result.record import RunRecord, scan_details
from indexsvc_client.run.indexer import Indexer
from indexsvc_client.run.start_rings import begun_detector, find_geometry, shape_for_rings, voltage_warnings
from indexsvc_client.stages.settings import Settings

_log = logging.getLogger(__name__)


def start_indexer(
    scan: Scan,
    grid: MapGrid | None,
    searcher: Searcher,
    settings: Settings,
    background: Background,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    live: bool = False,
    head: RunRecord | None = None,
    progress: Progress = silent,
) -> Indexer:
    """An `Indexer` for a scan's patterns.

    Args:
        scan: The scan. Of a growing one, the first patterns are enough.
        grid: The positions to expect; None if a growing scan does not say.
        searcher: The dictionary.
        settings: How to index.
        background: The static background, or how to find it; see `index_scan`.
        out: The result file, if there is to be one.
        resume: Keep the points of an old journal. Otherwise it is replaced, since a file can be read again.
        live: Whether the scan is still being written.
        head: The record of a run whose geometry is to be taken, and not fitted again: the run that a worker works
            for, or one that is being updated.
        progress: Told of the geometry's fit.
    """
    description = searcher.description
    is_rings = needs_detector(description)
    shape = shape_for_rings(scan, settings) if is_rings else _fixed_shape(scan, description, settings)
    if settings.refine_shape is not None:
        refined_shape(settings.refine_shape, scan.pattern_shape, str(scan))
    for note in scan.metadata.notes:
        _log.info("%s", note)
    if not scan.mapped:
        _log.info("%s does not say how its points lie on a map, so they are taken as one line. See `map_shape`.", scan)

    survey = Survey.of(scan, shape)
    detector_mask = survey.detector_mask()
    matched = np.ones(shape, bool) if is_rings else description.mask
    if hidden := np.count_nonzero(matched & ~detector_mask):
        _log.info("%d of the matched pixels lie outside the screen, and are left out.", hidden)
    pixels = MatchedPixels(matched & detector_mask)
    static, static_source = choose_static(scan, survey, pixels, background)

    geometry = None
    doubts = _unfollowed_centres(scan, settings, description.detector)
    if is_rings:
        doubts = voltage_warnings(scan, searcher)
        prepare = Preparer(pixels, static, settings.highpass_px)
        geometry = head.geometry if head else find_geometry(scan, searcher, settings, prepare, progress)
        begun = head.dictionary.detector if head else begun_detector(out, searcher, shape) if out and resume else None
        assert geometry is not None
        searcher = for_detector(searcher, begun or geometry.detector, pixels.mask)

    indexer = Indexer(
        searcher,
        settings,
        static=static,
        lit=detector_mask,
        pc_shift=_pc_shift_from_file(scan, settings, live, is_rings),
        grid=grid,
        hexagonal=scan.grid.hexagonal,
        live=live,
        out=out,
        existing="resume" if resume else "replace",
        scan=scan_details(scan, grid, static_source, doubts),
        geometry=geometry,
    )
    if not is_rings and geometry_warning(indexer.run_record):
        _log.warning("The scan's file states another geometry than the dictionary's. The details follow at the end.")
    if resume:
        try:
            indexer.check_stored(scan.read_at)
        except BaseException:
            indexer.close()
            raise
        if len(indexer):
            _log.info("Resuming after %s stored points.", f"{len(indexer):,}")
    return indexer


def usual_settings(searcher: Searcher) -> Settings:
    """The settings of a run that is given none. With a ring dictionary it refines."""
    return Settings(refine=searcher.description.cap is not None)


def _fixed_shape(scan: Scan, description: Description, settings: Settings) -> Shape:
    """The shape of a dictionary that has its own geometry, once the scan and the settings are known to suit it."""
    if settings.geometry != Geometry():
        raise InputError(f"The dictionary {description.name} has its own geometry, so the run cannot be given another.")
    try:
        check_binnable(scan.pattern_shape, description.shape, str(scan))
    except InputError as error:
        raise InputError(
            f"{error}\nBuild a dictionary that fits: `build_dictionary(master, scan.detector, ...)`"
        ) from None
    return description.shape


def misjudged_start(finished: Scan, indexer: Indexer, background: Background) -> list[str]:
    """A warning, if a whole scan calls for another detector mask or static background than its start did."""
    description = indexer.searcher.description
    survey = Survey.of(finished, description.shape)
    mask = survey.detector_mask() if indexer.geometry else description.mask & survey.detector_mask()
    _, static_source = choose_static(finished, survey, MatchedPixels(mask), background)
    if same_screen(mask, indexer.prepare.mask) and static_source == indexer.run_record.scan.static_background:
        return []
    return [
        "The detector mask or the static background was chosen from the start of the scan, and does not suit the rest. "
        "Index the finished file again."
    ]


def _unfollowed_centres(scan: Scan, settings: Settings, detector: Detector | None) -> list[str]:
    """A warning, if the file has each point's own pattern centre and the run does not correct for them."""
    centres = scan.metadata.centres
    if centres is None or detector is None or settings.refine:
        return []
    known = centres[np.isfinite(centres).all(axis=1)]
    warning = unfollowed_centres_warning(detector, known - known.mean(axis=0, dtype=float))
    return [warning] if warning else []


def _pc_shift_from_file(scan: Scan, settings: Settings, live: bool, is_rings: bool) -> PcShift | None:
    """The movement of the pattern centre, if the file has each point's own and the run can follow it."""
    centres = scan.metadata.centres
    if centres is None or not (settings.refine or is_rings) or settings.screen_height_mm:
        return None
    is_fitted = is_rings and settings.geometry.fit  # The file's centres then serve only if the fit fails.
    if live and not (len(centres) == len(scan) and np.isfinite(centres).all()):
        if not is_fitted:
            _log.warning("The file does not yet hold every point's pattern centre, so one centre is used for all.")
        return None
    if not is_fitted:
        _log.info("The run follows the pattern centre of each point, as the file has it.")
    return shifts_from_centres(scan.grid, centres)
