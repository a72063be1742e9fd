"""Setting up a job's pipeline from what its scan shows: the screen, the static background and the geometry."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.forward import Detector, circular_mask
from indexsvc.forward.dynamical.settings import is_transmission
from indexsvc.progress import Progress, silent
from indexsvc_client.findings import Finding, finding
from indexsvc_client.geometry.from_scan import FitRequest
from indexsvc_client.geometry.judgement import built_in_findings
from indexsvc_client.geometry.movement import movement_in_file, movement_of_beam
from indexsvc_client.geometry.scan_geometry import Movement, ScanGeometry
from indexsvc_client.geometry.voltage import at_voltage, likeliest_setting, voltage_findings
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans import Scan
from indexsvc_client.matching import Matcher
from indexsvc_client.orientation.precision import refined_shape
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.from_scan import choose_static
from indexsvc_client.preprocess.masks import bin_mask
from indexsvc_client.preprocess.preparation import Preparer
from indexsvc_client.preprocess.survey import Survey
from indexsvc_client.result.record import RunRecord, ScanRecord, scan_record
from indexsvc_client.run.job import Job
from indexsvc_client.stages.pipeline import Pipeline
from indexsvc_client.stages.settings import Settings, completed
from indexsvc_client.stages.setup import Setup

_log = logging.getLogger(__name__)

_VOLTAGE_TOLERANCE = 0.06  # as a fraction of the scan's voltage
_VOLTAGE_CHANGES = 2  # A voltage that is far from the first guess is found only roughly from there.
_FEWEST_PIXELS = 16  # that a mask must leave


def start_pipeline(
    job: Job,
    scan: Scan,
    grid: MapGrid | None,
    matcher: Matcher,
    progress: Progress = silent,
    *,
    fitted: RunRecord | None = None,
    resumed: RunRecord | None = None,
    begun_kv: float | None = None,
) -> Pipeline:
    """The pipeline for a job's scan.

    Args:
        job: The job.
        scan: Its scan. Of a growing one, the first patterns are enough.
        grid: The positions to expect; None if a growing scan does not tell them.
        matcher: The dictionary.
        progress: Told of the geometry's fit.
        fitted: A run whose geometry is taken, and not fitted again: a worker's head, or the one that is updated.
        resumed: The unfinished run that this one goes on with. Its detector says what the IDs of its points mean.
        begun_kv: The voltage of the earlier work that this run goes on from. No other is then taken.
    """
    settings = job.settings
    if settings.fit_background is None:
        settings = replace(settings, fit_background=not (isinstance(job.background, str) and job.background == "none"))
    settings = completed(settings, matcher)
    geometry, usable = matcher.stated_geometry(scan, settings.geometry)
    if settings.refine_shape is not None:
        refined_shape(settings.refine_shape, scan.pattern_shape, str(scan))
    for note in scan.metadata.notes:
        _log.info("%s", note)
    if not scan.mapped:
        _log.info("%s does not say how its points lie on a map, so they are taken as one line. See `map_shape`.", scan)

    mask, static, static_source = screen_of(job, scan, usable)
    if hidden := np.count_nonzero(usable & ~mask):
        _log.info("%d of the matched pixels lie outside the screen, and are left out.", hidden)
    if geometry:
        if fitted and fitted.geometry:
            geometry = fitted.geometry
            matcher = matcher.at_voltage(fitted.kv, progress)
        elif not geometry.is_built_in:
            prepare = Preparer(MatchedPixels(mask), static, settings.highpass_px)
            request = FitRequest(scan, geometry, prepare, keeps_centre=not settings.geometry.fit)
            matcher, geometry = _fitted_with_voltage(matcher, request, begun_kv, progress)
        earlier = fitted or resumed
        begun = earlier.dictionary.detector if earlier else None
        matcher = matcher.for_detector(begun if begun and begun.shape == mask.shape else geometry.detector, mask)
        matcher = matcher.for_camera(geometry.camera)
        movement = beam_movement(settings, grid, geometry.detector) or _file_movement(
            scan, settings, matcher, geometry, job.follow
        )
        if geometry.file_factor and scan.metadata.centres is not None:
            movement = movement_in_file(scan.grid, scan.metadata.centres)
        geometry = replace(geometry, stated_movement=movement)

    setup = Setup(matcher, settings, static, mask, job.follow)
    record = record_of_scan(scan, grid, setup, geometry, static_source)
    if any(found.code == "other_geometry" for found in record.findings):
        _log.warning("The scan's file states another geometry than the dictionary's. The details follow at the end.")
    return Pipeline(setup, geometry, record)


def _fitted_with_voltage(
    matcher: Matcher, request: FitRequest, begun_kv: float | None, progress: Progress
) -> tuple[Matcher, ScanGeometry]:
    """Fit the geometry. If nothing states the voltage, the crystals are simulated at the one that the bands show."""
    if not matcher.simulate_at:
        return matcher, matcher.fit_geometry(request, progress)
    earlier = None
    for changes_left in reversed(range(_VOLTAGE_CHANGES + 1)):
        geometry = matcher.fit_geometry(
            replace(request, earlier=earlier, may_change_voltage=changes_left > 0), progress
        )
        used_kv = matcher.masters[0].voltage_kv
        shown_kv = likeliest_setting(geometry.apparent_kv) if geometry.apparent_kv else used_kv
        kv = begun_kv or shown_kv
        if not changes_left or kv is None or shown_kv == kv == used_kv:
            break
        earlier = geometry
        try:
            matcher = matcher.at_voltage(kv, progress)
            earlier = at_voltage(geometry, kv)
        except InputError as error:
            _log.warning("The phases cannot be simulated at the %g kV that the bands show. %s", kv, error)
            begun_kv = used_kv
    if geometry.apparent_kv and used_kv == shown_kv:
        _log.info("Nothing states the voltage. The bands show %g kV.", used_kv)
        return matcher, replace(geometry, kv_source="fitted")
    _log.info("Assumed: %g kV. If it is not, give `kv`.", used_kv)
    return matcher, replace(geometry, kv_source="assumed")


def screen_of(job: Job, scan: Scan, usable: Array) -> tuple[Array, Array | None, str]:
    """Which of the `usable` pixels to match; the static background, if there is one; and where that came from."""
    shape = usable.shape[0], usable.shape[1]
    survey = Survey.of(scan, shape)
    if not isinstance(job.mask, str):
        mask = usable & bin_mask(job.mask, shape, source="`mask`")
        if mask.sum() < _FEWEST_PIXELS:
            raise InputError(f"`mask` leaves {mask.sum()} pixels to match. It must not be zero where the screen is.")
    elif job.mask == "auto":
        mask = usable & survey.detector_mask()
    else:
        mask = usable & (circular_mask(shape) if job.mask == "circle" else True)
    return mask, *choose_static(scan, survey, MatchedPixels(mask), job.background)


def beam_movement(settings: Settings, grid: MapGrid | None, detector: Detector) -> Movement | None:
    """The movement of the pattern centre that follows from the screen's height, if the settings give that."""
    if settings.screen_height_mm is None:
        return None
    if grid is None:
        raise InputError("The pattern centre's movement is measured from the map's middle. Give `Indexer.grid`.")
    return movement_of_beam(grid, detector, settings.screen_height_mm, settings.scan_rotated)


def _file_movement(
    scan: Scan, settings: Settings, matcher: Matcher, geometry: ScanGeometry, live: bool
) -> Movement | None:
    """The movement of the pattern centre, if the file has each point's own and the run can follow it."""
    centres = scan.metadata.centres
    if centres is None or not (settings.refine or matcher.follows_centres):
        return None
    is_used = geometry.is_built_in or not settings.geometry.fit  # Otherwise they serve only if the fit fails.
    if live and not (len(centres) == len(scan) and np.isfinite(centres).all()):
        if is_used:
            _log.warning("The file does not yet hold every point's pattern centre, so one centre is used for all.")
        return None
    if is_used:
        _log.info("The run follows the pattern centre of each point, as the file has it.")
    return movement_in_file(scan.grid, centres)


def record_of_scan(
    scan: Scan, grid: MapGrid | None, setup: Setup, geometry: ScanGeometry | None, static_source: str
) -> ScanRecord:
    """The record of a scan, with the findings of where it does not suit the dictionary."""
    return scan_record(scan, grid, static_source, list(_mismatches(scan, setup, geometry)))


def _mismatches(scan: Scan, setup: Setup, geometry: ScanGeometry | None) -> Iterator[Finding]:
    scan_kv = scan.metadata.voltage_kv
    is_stated_other = False
    for master in setup.matcher.masters:
        if scan_kv and master.voltage_kv and abs(master.voltage_kv / scan_kv - 1) > _VOLTAGE_TOLERANCE:
            is_stated_other = True
            yield finding(
                "other_voltage",
                f"The master pattern of {master.phase.name} is for {master.voltage_kv:g} kV, and the scan was taken at "
                f"{scan_kv:g} kV. Its bands have the wrong widths, so scores will be lower.",
            )
    if geometry is None:
        return
    if not is_stated_other:
        yield from voltage_findings(geometry)
    detector = geometry.detector
    if setup.matcher.masters and is_transmission(detector.sample_tilt_deg):
        yield finding(
            "master_for_reflection",
            f"A sample tilt of {detector.sample_tilt_deg:g}° is for transmission, and the master pattern is one for "
            f"reflection. The bands lie in the same places, but their contrast differs, so scores will be lower.",
        )
    if geometry.is_built_in:
        is_followed = setup.settings.refine or setup.matcher.follows_centres
        in_file = replace(detector, **scan.metadata.geometry)  # What the file leaves open is no difference.
        yield from built_in_findings(detector, in_file, None if is_followed else scan.metadata.centres)
