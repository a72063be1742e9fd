"""Fitting a scan's geometry and camera to its own patterns."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.errors import GeometryError
from indexsvc.forward import MasterPattern
from indexsvc.progress import Progress
from indexsvc_client.camera import IDEAL, Camera, Screen, ScreenMaps, screen_maps
from indexsvc_client.findings import finding
from indexsvc_client.geometry.camera_equations import filtered
from indexsvc_client.geometry.camera_fit import CameraFit, CameraFitter, IndexedPatterns
from indexsvc_client.geometry.first_fit import first_fit
from indexsvc_client.geometry.fitted_geometry import fitted_geometry, with_kept_centre
from indexsvc_client.geometry.indexed_fit import SIDE, IndexedFit, MasterTables, SampleFitter, SampleIndexer
from indexsvc_client.geometry.judgement import CENTRE_TOLERANCE_DEG, fit_findings, is_weak
from indexsvc_client.geometry.parameters import Places
from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.geometry.scan_sample import LARGEST_SAMPLE, ScanSampler
from indexsvc_client.geometry.screen_fit import flawed_screen, noise_contrast
from indexsvc_client.geometry.voltage import apparent_voltage, likeliest_setting
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.binning import bin_patterns, scaled_shape
from indexsvc_client.preprocess.masks import bin_mask
from indexsvc_client.preprocess.preparation import Preparer

#: How many patterns are fitted at first.
_SAMPLE = 64
#: More patterns are fitted if the first fit may rotate the map's middle by more than this, at 95%.
_WANTED_BOUND_DEG = 0.04
#: A second fit is worth its time only with this many times as many patterns.
_WORTH_REFITTING = 1.5
#: The camera is fitted on the matched pixels unless their shorter side is longer than this.
_LARGEST_SIDE = 2 * SIDE
#: Patterns are averaged with their neighbours only on a map of this many points, whose adjacent patterns correlate by
#: this many deviations of noise. Their mean is tried as a fixed pattern if any two correlate by this much.
_FEWEST_TO_AVERAGE = 64
_ALIKE_DEVIATIONS = 0.7
_SHARED_CORRELATION = 0.03
#: The camera is fitted to the phases that have at least this fraction of the commonest one's patterns.
_LEAST_PHASE_SHARE = 0.15


@dataclass(frozen=True)
class FitRequest:
    """What a geometry is to be fitted to, and from where.

    Attributes:
        scan: An open scan.
        stated: The first guess, with the camera of any calibration. Its tilts stay, unless the beam's travel
            contradicts them.
        prepare: Prepares the scan's patterns, in the shape of the stated detector.
        keeps_centre: Take only the camera from the fit.
        points: The numbers of the points to draw the sample from. The default is all that are stored.
        earlier: A fit to fewer of the points, or at another voltage. It is then the only start that is tried.
        is_provisional: Another fit will follow, so a small sample is enough for an ideal camera.
        may_change_voltage: The fit ends early if the bands show another voltage, at which it will be made again.
    """

    scan: Scan
    stated: ScanGeometry
    prepare: Preparer
    keeps_centre: bool = False
    points: Array | None = None
    earlier: ScanGeometry | None = None
    is_provisional: bool = False
    may_change_voltage: bool = False


@dataclass(frozen=True)
class _Start:
    """A first fit of the centre alone, to `frames` that a `sampler` gave and that were prepared for a `camera`."""

    fit: IndexedFit
    sampler: ScanSampler
    camera: Camera
    frames: Array
    places: Places


def fit_geometry(
    request: FitRequest, masters: list[MasterPattern], index: SampleIndexer, progress: Progress
) -> ScanGeometry:
    """Fit the pattern centre, its movement across the map and the camera to a sample of a scan.

    Args:
        request: The scan and the first guess.
        masters: The master pattern of each phase.
        index: Finds the best matches of prepared patterns at a trial geometry.
        progress: Called with the name of the stage.

    Returns:
        The fitted geometry; or if the fit fails, the stated one with a finding.

    Raises:
        GeometryError: The fit fails, and no centre was stated.
    """
    progress("Fitting the geometry", 0, 0)
    scan, stated = request.scan, request.stated
    points = np.arange(scan.stored) if request.points is None else request.points
    sampler = ScanSampler(scan, request.prepare.for_camera(IDEAL), points)
    frames, places = sampler.read(_SAMPLE)
    known = _known_camera(stated.camera, sampler.prepare.contrast(frames), sampler.prepare.mask, masters[0].voltage_kv)
    try:
        start = _best_start(request, sampler, frames, places, known, MasterTables(masters), index, progress)
    except GeometryError as error:
        if stated.stated_by is None:
            raise GeometryError(
                f"The geometry cannot be fitted. {error} {scan} states no pattern centre, so give one as `pc`."
            ) from None
        if request.keeps_centre:  # The run tests that centre when it ends.
            return replace(stated, camera=known)
        text = f"The geometry could not be fitted, so the stated one is used as it is. {error}"
        findings = (finding("geometry_not_fitted", text),)
        return replace(stated, camera=known, model_error_deg=CENTRE_TOLERANCE_DEG, findings=findings)

    sampler = start.sampler
    stated = replace(stated, findings=() if request.keeps_centre else tuple(fit_findings(start.fit, stated.stated_pc)))
    fitter = CameraFitter(masters, known, start.camera, stated.stated_pc)
    rough = start.fit.fit

    def fit(frames: Array, places: Places, phase: Array, orientations: Array, centres: Array) -> CameraFit:
        counts = np.bincount(phase)
        common = counts[phase] >= _LEAST_PHASE_SHARE * counts.max()
        images, mask = sampler.prepare.contrast(frames[common]), sampler.prepare.mask
        shape = stated.detector.shape if min(mask.shape) <= _LARGEST_SIDE else scaled_shape(stated.detector.shape, SIDE)
        patterns = IndexedPatterns(
            bin_patterns(images, shape),
            bin_mask(mask, shape),
            phase[common],
            orientations[common],
            centres[common],
            places.only(common),
            sampler.averaged,
        )
        return fitter(patterns, replace(rough.detector, shape=shape))

    places = start.places.only(start.fit.numbers)
    centres = rough.detector.pc + (places.positions - places.origin) @ rough.slopes
    fitted = fit(start.frames[start.fit.numbers], places, start.fit.phase, rough.orientations, centres)
    geometry = replace(fitted_geometry(stated, fitted), stated_movement=sampler.file_movement())

    count = min(_wanted_patterns(replace(geometry, apparent_kv=apparent_voltage(fitted)), request), len(points))
    if count >= _WORTH_REFITTING * _SAMPLE:
        frames, places = sampler.read(count)
        centres = geometry.centres(scan.grid.row[places.numbers], scan.grid.col[places.numbers])
        queries = sampler.prepare.for_camera(fitted.camera)(frames).queries
        matches = index(queries, rough.detector, sampler.prepare.mask, centres - rough.detector.pc, fitted.camera)
        if (good := matches.counts).sum() > fitted.patterns:
            fitted = fit(frames[good], places.only(good), matches.phase[good], matches.orientation[good], centres[good])

    geometry = with_kept_centre(stated, fitted) if request.keeps_centre else fitted_geometry(stated, fitted)
    movement = sampler.file_movement() if geometry.file_factor else stated.stated_movement
    return replace(geometry, stated_movement=movement, apparent_kv=apparent_voltage(fitted))


def _wanted_patterns(geometry: ScanGeometry, request: FitRequest) -> int:
    """How many patterns a geometry should be fitted to, going by a first fit."""
    shown_kv = geometry.apparent_kv and likeliest_setting(geometry.apparent_kv)
    if request.may_change_voltage and shown_kv not in (None, geometry.camera.kv):
        return 0
    if not geometry.camera.is_ideal:
        return LARGEST_SAMPLE
    if request.keeps_centre or request.is_provisional:
        return 0
    if np.any(geometry.slopes) or geometry.seams or geometry.file_factor:
        return LARGEST_SAMPLE
    # The error falls with the square root of the number of patterns.
    assert geometry.origin is not None
    col, row = np.rint([geometry.origin]).T
    bound_deg = replace(geometry, tilt_error_deg=None, model_error_deg=0.0).bound_deg(row, col)[0]
    return min(int(_SAMPLE * (bound_deg / _WANTED_BOUND_DEG) ** 2), LARGEST_SAMPLE)


def _known_camera(calibrated: Camera, images: Array, mask: Array, kv: float | None) -> Camera:
    """The camera before any fit: a calibration's, as far as it suits the patterns' contrast (n, rows, columns)."""
    calibrated = replace(calibrated, band_width=calibrated.band_width if calibrated.kv == kv else 1.0, kv=kv)
    if not len(images):
        return calibrated
    if calibrated.screen:
        fixed = screen_maps(calibrated, (mask.shape[0], mask.shape[1])).fixed
        if filtered(images - fixed, mask).var() <= filtered(images, mask).var():
            return calibrated
    flaws = flawed_screen(images, mask)
    return replace(calibrated, screen=flaws and Screen.of(flaws, noise_contrast(images, flaws, mask)))


def _best_start(
    request: FitRequest,
    sampler: ScanSampler,
    frames: Array,
    places: Places,
    known: Camera,
    tables: MasterTables,
    index: SampleIndexer,
    progress: Progress,
) -> _Start:
    """Fit the centre to the patterns as they are. If they are too weak for that, try what may make them clearer."""
    if not len(frames):
        raise GeometryError("The patterns are blank, saturated or not finite.")

    def attempt(sampler: ScanSampler, frames: Array, places: Places, camera: Camera) -> _Start:
        queries = sampler.prepare.for_camera(camera)(frames).queries
        positions = None if places.map_size is None else places.positions - places.origin
        fitter = SampleFitter(index, tables, sampler.prepare.mask, queries, positions, camera)
        fit = first_fit(fitter, request.stated, request.earlier, places.origin, request.keeps_centre, progress)
        return _Start(fit, sampler, camera, frames, places)

    earlier = request.earlier
    best: _Start | GeometryError
    try:
        best = attempt(sampler, frames, places, earlier.camera if earlier else known)
    except GeometryError as error:
        best = error
    for clearer in _clearer_samples(sampler, frames, places, known):
        if isinstance(best, _Start) and not is_weak(best.fit):
            break
        with contextlib.suppress(GeometryError):
            other = attempt(*clearer())
            best = other if isinstance(best, GeometryError) or other.fit.strength > best.fit.strength else best
    if isinstance(best, GeometryError):
        raise best
    return best


def _clearer_samples(
    sampler: ScanSampler, frames: Array, places: Places, known: Camera
) -> Iterator[Callable[[], tuple[ScanSampler, Array, Places, Camera]]]:
    """Averaged patterns if neighbours are alike, and then patterns without their mean if all share something."""
    mask = sampler.prepare.mask
    queries = unit(sampler.prepare.for_camera(known)(frames).queries[:, mask].astype(np.float32))
    correlations = queries @ queries.T
    apart = np.abs(places.numbers - places.numbers[:, None])
    has_neighbours = places.map_size is not None and len(sampler.points) >= _FEWEST_TO_AVERAGE and (apart == 1).any()
    if has_neighbours and np.median(correlations[apart == 1]) * mask.sum() ** 0.5 > _ALIKE_DEVIATIONS:
        sampler = sampler.averaging()
        yield lambda: (sampler, *sampler.read(_SAMPLE), known)
    if (apart > 1).any() and np.median(correlations[apart > 1]) > _SHARED_CORRELATION:

        def without_mean() -> tuple[ScanSampler, Array, Places, Camera]:
            frames, places = sampler.read(_SAMPLE)
            images = sampler.prepare.contrast(frames)
            maps = ScreenMaps.flat(images.shape[1:])._replace(fixed=images.mean(axis=0))
            return sampler, frames, places, replace(known, screen=Screen.of(maps, noise_contrast(images, maps, mask)))

        yield without_mean
