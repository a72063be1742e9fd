"""Fitting a scan's geometry to its own patterns."""

import contextlib
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import matrices_from_quaternions
from indexsvc.errors import FormatError, GeometryError
from indexsvc.forward import MasterPattern
from indexsvc.progress import Progress
from indexsvc_client.findings import finding
from indexsvc_client.geometry.centre_search import CentreSearch
from indexsvc_client.geometry.indexed_fit import IndexedFit, MasterTables, SampleFitter, SampleIndexer
from indexsvc_client.geometry.judgement import (
    NEGATIVES,
    RUN_LIMITS,
    beats_all,
    fit_findings,
    is_beyond_doubt,
    why_rejected,
)
from indexsvc_client.geometry.plane import tilt_from_travel
from indexsvc_client.geometry.sample import sample_of_prepared
from indexsvc_client.geometry.scan_geometry import ScanGeometry, map_positions
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.preparation import Preparer

#: How many patterns are fitted at first, and at most.
_SAMPLE = 64
_LARGEST_SAMPLE = 512
#: More patterns are fitted if the first fit may rotate the map's middle by more than this, at 95%.
_WANTED_BOUND_DEG = 0.04
#: A second fit is worth its time only with this many times as many patterns.
_WORTH_REFITTING = 1.5
#: This many points at most are read for each pattern that is wanted. The others are spares for blank ones.
_READ_FOR_EACH = 4
#: How many patterns the search of all usual centres takes.
_SEARCHED = 9
#: The beam's travel corrects a tilt that it contradicts by this many standard deviations.
_TILT_DEVIATIONS = 4.0
#: A larger contradiction than this is more likely a movement that is not the beam's.
_MAX_TILT_CHANGE_DEG = 15.0


def fit_geometry(
    scan: Scan,
    stated: ScanGeometry,
    prepare: Preparer,
    masters: list[MasterPattern],
    index: SampleIndexer,
    progress: Progress,
    points: Array | None = None,
    earlier: ScanGeometry | None = None,
) -> ScanGeometry:
    """Fit the pattern centre, and its plane across the map, to a sample of a scan.

    Args:
        scan: An open scan.
        stated: The first guess. Its tilts stay, unless the beam's travel contradicts them.
        prepare: Prepares the scan's patterns, in the shape of the stated detector.
        masters: The master pattern of each phase.
        index: Finds the best matches of prepared patterns at a trial geometry.
        progress: Called with the name of the stage.
        points: The numbers of the points to draw the sample from. The default is all that are stored.
        earlier: A fit to fewer of the points. It is then the only start that is tried, on a small sample.

    Returns:
        The fitted geometry; or if the fit fails, the stated one with a finding.

    Raises:
        GeometryError: The fit fails, and no centre was stated.
    """
    progress("Fitting the geometry", 0, 0)
    candidates = np.arange(scan.stored) if points is None else points
    drawn = np.random.default_rng(0).choice(
        candidates, min(len(candidates), _READ_FOR_EACH * _LARGEST_SAMPLE), replace=False
    )
    tables = MasterTables(masters)

    def fit(count: int, start: ScanGeometry | None) -> ScanGeometry:
        numbers, queries = _read_sample(scan, drawn, count, prepare)
        if not len(numbers):
            raise GeometryError("The patterns are blank, saturated or not finite.")
        positions = map_positions(scan.grid.row[numbers], scan.grid.col[numbers], scan.grid.hexagonal)
        origin = positions.mean(axis=0)
        fitter = SampleFitter(index, tables, prepare.mask, queries, positions - origin if scan.mapped else None)
        if start is not None and start.is_fitted:
            pc = np.add(start.detector.pc, (origin - start.origin) @ start.slopes)
            near = fitter(replace(stated.detector, pc=pc), np.array(start.slopes), is_near=start is not earlier)
            fits = [near] if near else []
        else:
            fits = _from_every_start(fitter, stated, progress)
        if reason := why_rejected(fits, tables.phases, RUN_LIMITS):
            raise GeometryError(reason)
        return _geometry_of(max(fits, key=lambda fit: fit.strength), stated, origin)

    try:
        geometry = fit(_SAMPLE, earlier)
    except GeometryError as error:
        if stated.stated_by is None:
            raise GeometryError(
                f"The geometry cannot be fitted. {error} {scan} states no pattern centre, so give one as `pc`."
            ) from None
        text = f"The geometry could not be fitted, so the stated one is used as it is. {error}"
        return replace(stated, findings=(finding("geometry_not_fitted", text),))

    # The error falls with the square root of the number of patterns.
    assert geometry.origin is not None
    col, row = np.rint([geometry.origin]).T
    bound_deg = replace(geometry, tilt_error_deg=None).bound_deg(row, col)[0]
    wanted = _LARGEST_SAMPLE if np.any(geometry.slopes) else int(_SAMPLE * (bound_deg / _WANTED_BOUND_DEG) ** 2)
    count = min(wanted, _LARGEST_SAMPLE, len(drawn))
    if earlier is None and count >= _WORTH_REFITTING * _SAMPLE:
        with contextlib.suppress(GeometryError):  # The first fit was believed, and stands.
            return fit(count, geometry)
    return geometry


def _read_sample(scan: Scan, drawn: Array, count: int, prepare: Preparer) -> tuple[Array, Array]:
    """The numbers (n,) of the first `count` usable patterns among those `drawn`, and those patterns prepared."""
    usable = {}
    for number in drawn[: _READ_FOR_EACH * count].tolist():
        try:
            query = prepare(scan.read(number, 1)).queries[0]
        except FormatError:
            continue  # The run reports it, when it comes to that pattern.
        if query.any():
            usable[number] = query
        if len(usable) == count:
            break
    return np.array(list(usable), int), np.array(list(usable.values()), np.int16).reshape(-1, *prepare.mask.shape)


def _from_every_start(fitter: SampleFitter, stated: ScanGeometry, progress: Progress) -> list[IndexedFit]:
    """Fit from the stated centre, and then from the best of all usual centres for each phase, until one is sure."""
    fits = []
    if stated.stated_by and (fit := fitter(stated.detector)):
        fits.append(fit)
        if is_beyond_doubt(fit, stated.stated_pc):
            return fits
    sample = sample_of_prepared(fitter.mask, fitter.queries, _SEARCHED)
    negatives = []
    for master in fitter.tables.masters:
        search = CentreSearch(master, sample)
        trials = search.try_centres(stated.detector, None, progress)
        progress("Fitting the geometry", 0, 0)
        if fit := fitter(search.rough_fit(trials[0]).detector):
            fits.append(fit)
            if is_beyond_doubt(fit):
                return fits
        if search.favours_negatives(trials):
            negatives.append(CentreSearch(master, sample.negative()).rough_fit([one.negative() for one in trials[0]]))
    for start in negatives:
        if (inverted := fitter.negative()(start.detector)) and beats_all(inverted, fits):
            raise GeometryError(NEGATIVES)
    return fits


def _geometry_of(best: IndexedFit, stated: ScanGeometry, origin: Array) -> ScanGeometry:
    fit = best.fit
    covariance = best.errors.of_fit() if best.errors else np.diag([*fit.pc_error**2, *np.zeros(6)])
    to_sample = matrices_from_quaternions(fit.orientations).swapaxes(1, 2)
    geometry = replace(
        stated,
        detector=fit.detector,
        patterns=len(fit.scores),
        origin=origin.tolist(),
        slopes=fit.slopes.tolist(),
        covariance=covariance.tolist(),
        coupling=(to_sample @ fit.coupling).mean(axis=0).tolist(),
        findings=tuple(fit_findings(best, stated.stated_pc)),
    )
    travel = tilt_from_travel(fit.detector, fit.slopes, covariance[3:, 3:]) if fit.slopes.any() else None
    return _with_tilt(geometry, *travel) if travel else geometry


def _with_tilt(geometry: ScanGeometry, change_deg: float, error_deg: float) -> ScanGeometry:
    """The geometry with the camera tilt that the beam's travel gives, if that contradicts the stated one."""
    if abs(change_deg) <= _TILT_DEVIATIONS * error_deg:
        return geometry
    detector = geometry.detector
    evidence = (
        f"The pattern centre moves as if the angle between the screen and the sample were {abs(change_deg):.1f}° ± "
        f"{error_deg:.1f}° from what the tilts give."
    )
    if abs(change_deg) > _MAX_TILT_CHANGE_DEG:
        text = f"{evidence} That is too much to correct. Check `sample_tilt_deg` and `camera_tilt_deg`."
        return replace(geometry, findings=(*geometry.findings, finding("tilt_contradicted", text)))
    tilted = replace(detector, camera_tilt_deg=detector.camera_tilt_deg + change_deg)
    text = f"{evidence} The camera tilt is corrected for that, which rotates every orientation by as much."
    return replace(
        geometry,
        detector=tilted,
        coupling=(tilted.to_sample() @ detector.to_sample().T @ geometry.coupling).tolist(),
        assumed=[name for name in geometry.assumed if name != "camera_tilt_deg"],
        tilt_error_deg=error_deg,
        findings=(*geometry.findings, finding("tilt_corrected", text)),
    )
