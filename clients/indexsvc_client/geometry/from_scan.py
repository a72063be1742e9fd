"""Fitting a scan's geometry to its own patterns, with a ring dictionary, and deciding whether to believe the fit."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import matrices_from_quaternions
from indexsvc.errors import FormatError, GeometryError
from indexsvc.progress import Progress, silent
from indexsvc_client.connection import Searcher
from indexsvc_client.geometry.centre_search import CentreSearch
from indexsvc_client.geometry.indexed_fit import IndexedFit, MasterTables, SampleFitter
from indexsvc_client.geometry.plane import tilt_from_travel
from indexsvc_client.geometry.sample import sample_of_prepared
from indexsvc_client.geometry.scan_geometry import ScanGeometry, map_positions
from indexsvc_client.geometry.stated import Stated
from indexsvc_client.geometry.verdict import NEGATIVES, ONE_GRAIN, guess_warning
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.preparation import Preparer

#: How many patterns are fitted at first, and at most.
_SAMPLE = 64
_LARGEST_SAMPLE = 512
#: More are fitted if the first fit rotates the map's middle by more than this, at 95%.
_WANTED_BOUND_DEG = 0.04
#: But they are not, for fewer than this many times as many.
_WORTH_REFITTING = 1.5
#: This many points at most are read for each pattern that is wanted. The others are spares for blank ones.
_READ_FOR_EACH = 4
#: How many of them the search of all usual centres takes.
_SEARCHED = 9

#: A fit is beyond doubt, and no other centre is tried, if this fraction of the sample matches in this many grains.
_SURE_FRACTION = 0.6
_SURE_GRAINS = 3
#: With fewer grains it is so if it lies this near the stated centre, at this median significance.
_NEAR_STATED = 0.02
_CLEAR_SIGNIFICANCE = 13.0
#: A fit fails if less than this fraction matches. With fewer grains than `_SURE_GRAINS`, it must be the sure fraction,
_LEAST_FRACTION = 0.25
#: at this median significance, since a wrong centre can stretch a grain of another phase into a fair match.
_LEAST_FEW_GRAIN_SIGNIFICANCE = 9.0
#: It also fails if a coordinate of the centre has a larger standard deviation than this.
_MAX_PC_ERROR = 0.006
#: Or if the patterns' own centres scatter by more than this. A wrong phase gives 0.02, and real patterns 0.002.
_MAX_DISAGREEMENT = 0.01
#: It is ambiguous if a centre this far away has this fraction of its merit.
_OTHER_CENTRE = 0.03
_RIVAL_MERIT = 0.85

#: The beam's travel corrects a tilt that it contradicts by this many standard deviations,
_TILT_DEVIATIONS = 4.0
#: and by no more than this. A larger difference is more likely a movement that is not the beam's.
_MAX_TILT_CHANGE_DEG = 15.0


def as_stated(stated: Stated, hexagonal: bool, *warnings: str) -> ScanGeometry:
    """The stated geometry, to be used as it is."""
    return ScanGeometry(
        detector=stated.detector,
        stated_pc=list(stated.detector.pc) if stated.pc_source else None,
        stated_by=stated.pc_source,
        assumed=list(stated.assumed),
        hexagonal=hexagonal,
        warnings=list(warnings),
    )


def fit_geometry(
    scan: Scan,
    rings: Searcher,
    stated: Stated,
    prepare: Preparer,
    *,
    points: Array | None = None,
    earlier: ScanGeometry | None = None,
    progress: Progress = silent,
) -> ScanGeometry:
    """Fit the pattern centre, and its plane across the map, to a sample of a scan.

    Args:
        scan: An open scan.
        rings: The ring dictionary of its phases.
        stated: The first guess. Its tilts stay, unless the beam's travel contradicts them.
        prepare: Prepares the scan's patterns, in the shape of the stated detector.
        points: The numbers of the points to draw the sample from. The default is all that are stored.
        earlier: A fit to fewer of the points. It is then the only start that is tried, on a small sample.
        progress: Called with the name of the stage.

    Returns:
        The fitted geometry; or if the fit fails, the stated one with a warning.

    Raises:
        GeometryError: The fit fails, and no centre was stated.
    """
    progress("Fitting the geometry", 0, 0)
    candidates = np.arange(scan.stored) if points is None else points
    drawn = np.random.default_rng(0).choice(
        candidates, min(len(candidates), _READ_FOR_EACH * _LARGEST_SAMPLE), replace=False
    )
    hexagonal = scan.grid.hexagonal

    tables = MasterTables(rings.masters())

    def fit(count: int, start: ScanGeometry | None) -> ScanGeometry:
        numbers, queries = _read_sample(scan, drawn, count, prepare)
        if not len(numbers):
            raise GeometryError("The patterns are blank, saturated or not finite.")
        positions = map_positions(scan.grid.row[numbers], scan.grid.col[numbers], hexagonal)
        origin = positions.mean(axis=0)
        fitter = SampleFitter(rings, tables, prepare.mask, queries, positions - origin if scan.mapped else None)
        if start is not None and start.patterns:
            pc = np.add(start.detector.pc, (origin - start.origin) @ start.slopes)
            fits = [fitter(replace(stated.detector, pc=pc), np.array(start.slopes), is_near=start is not earlier)]
        else:
            fits = list(_from_every_start(fitter, rings, stated, prepare.mask, queries, progress))
        return _geometry_of(_believed([fit for fit in fits if fit], rings), as_stated(stated, hexagonal), origin)

    try:
        geometry = fit(_SAMPLE, earlier)
    except GeometryError as error:
        if stated.pc_source is None:
            raise GeometryError(
                f"The geometry cannot be fitted. {error} {scan} states no pattern centre, so give one as `pc`."
            ) from None
        warning = f"The geometry could not be fitted, so the stated one is used as it is. {error}"
        return as_stated(stated, hexagonal, warning)

    # The error falls with the square root of the number of patterns.
    assert geometry.origin is not None
    col, row = np.rint([geometry.origin]).T
    bound_deg = replace(geometry, tilt_error_deg=None).bound_deg(row, col)[0]
    wanted = _LARGEST_SAMPLE if np.any(geometry.slopes) else int(_SAMPLE * (bound_deg / _WANTED_BOUND_DEG) ** 2)
    count = min(wanted, _LARGEST_SAMPLE, len(drawn))
    if earlier is None and count >= _WORTH_REFITTING * _SAMPLE:
        with contextlib.suppress(GeometryError):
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


def _from_every_start(
    fitter: SampleFitter, rings: Searcher, stated: Stated, mask: Array, queries: Array, progress: Progress
) -> Iterator[IndexedFit | None]:
    """Fit from the stated centre, and then from the best of all usual centres for each phase, until one is sure."""
    merit = 0.0
    if stated.pc_source:
        yield (fit := fitter(stated.detector))
        if _is_sure(fit) or _confirms(fit, stated):
            return
        merit = fit.merit if fit else 0.0
    sample = sample_of_prepared(mask, queries, _SEARCHED)
    negatives = []
    for master in rings.masters():
        search = CentreSearch(master, sample)
        trials = search.try_centres(stated.detector, None, progress)
        progress("Fitting the geometry", 0, 0)
        yield (fit := fitter(search.rough_fit(trials[0]).detector))
        if _is_sure(fit):
            return
        merit = max(merit, fit.merit if fit else 0.0)
        if search.favours_negatives(trials):
            negatives.append(
                CentreSearch(master, sample.negative()).rough_fit([trial.negative() for trial in trials[0]])
            )

    for start in negatives:
        inverted = SampleFitter(rings, fitter.tables, mask, -queries, None)(start.detector)
        if inverted and inverted.matched >= _SURE_FRACTION and inverted.merit > merit / _RIVAL_MERIT:
            raise GeometryError(NEGATIVES)


def _is_sure(fit: IndexedFit | None) -> bool:
    if fit is None or fit.fit.disagreement.max() > _MAX_DISAGREEMENT:
        return False
    return fit.matched >= _SURE_FRACTION and fit.grains >= _SURE_GRAINS


def _confirms(fit: IndexedFit | None, stated: Stated) -> bool:
    """Whether clear patterns agree with the stated centre. However few their grains, that is no coincidence."""
    if fit is None or fit.fit.disagreement.max() > _MAX_DISAGREEMENT:
        return False
    is_near = np.abs(np.subtract(fit.fit.detector.pc, stated.detector.pc)).max() <= _NEAR_STATED
    return is_near and fit.matched >= _SURE_FRACTION and fit.significance >= _CLEAR_SIGNIFICANCE


def _believed(fits: list[IndexedFit], rings: Searcher) -> IndexedFit:
    """The best of some fits. A `GeometryError` says why it cannot be believed."""
    best = max(fits, key=lambda fit: fit.merit, default=None)
    names = " or ".join(phase.name for phase in rings.description.phases)
    check = "Check the phase and the voltage, and that the patterns show bands."
    if best is None or best.matched < _LEAST_FRACTION:
        matched = f"Only {best.matched:.0%}" if best else "None"
        raise GeometryError(f"{matched} of the sampled patterns match {names} at any pattern centre. {check}")
    is_clear = best.matched >= _SURE_FRACTION and best.significance >= _LEAST_FEW_GRAIN_SIGNIFICANCE
    if best.grains < _SURE_GRAINS and not is_clear:
        raise GeometryError(f"The patterns that match {names} are too few or too weak, and of too few grains. {check}")
    if best.fit.disagreement.max() > _MAX_DISAGREEMENT:
        raise GeometryError(
            f"The patterns that match {names} disagree on their centre by {best.fit.disagreement.max():.3f}, as those "
            f"of another phase do. Check the phase, and if they come from a wide map, `map_shape`."
        )
    if not best.fit.pc_error.max() <= _MAX_PC_ERROR:
        raise GeometryError(f"The patterns leave their centre uncertain by {best.fit.pc_error.max():.3f}.")
    for other in fits:
        apart = np.abs(np.subtract(other.fit.detector.pc, best.fit.detector.pc)).max()
        if apart > _OTHER_CENTRE and other.merit >= _RIVAL_MERIT * best.merit:
            raise GeometryError(f"Two pattern centres that lie {apart:.2f} apart fit about equally well. {check}")
    return best


def _geometry_of(best: IndexedFit, stated: ScanGeometry, origin: Array) -> ScanGeometry:
    fit = best.fit
    covariance = best.errors.of_fit() if best.errors else np.diag([*fit.pc_error**2, *np.zeros(6)])
    to_sample = matrices_from_quaternions(fit.orientations).swapaxes(1, 2)

    warnings = [ONE_GRAIN if best.grains == 1 else None]
    if stated.stated_pc:
        warnings.append(guess_warning(fit.detector.pc, stated.stated_pc))
    geometry = replace(
        stated,
        detector=fit.detector,
        patterns=len(fit.scores),
        origin=origin.tolist(),
        slopes=fit.slopes.tolist(),
        covariance=covariance.tolist(),
        coupling=(to_sample @ fit.coupling).mean(axis=0).tolist(),
        warnings=[warning for warning in warnings if warning],
    )
    travel = tilt_from_travel(fit.detector, fit.slopes, covariance[3:, 3:]) if fit.slopes.any() else None
    return _with_tilt(geometry, *travel) if travel else geometry


def _with_tilt(geometry: ScanGeometry, change_deg: float, error_deg: float) -> ScanGeometry:
    """The geometry with the camera tilt that the beam's travel gives, if that contradicts the stated one."""
    if abs(change_deg) <= _TILT_DEVIATIONS * error_deg:
        return geometry
    detector = geometry.detector
    finding = (
        f"The pattern centre moves as if the angle between the screen and the sample were {abs(change_deg):.1f}° ± "
        f"{error_deg:.1f}° from what the tilts give."
    )
    if abs(change_deg) > _MAX_TILT_CHANGE_DEG:
        warning = f"{finding} That is too much to correct. Check `sample_tilt_deg` and `camera_tilt_deg`."
        return replace(geometry, warnings=[*geometry.warnings, warning])
    tilted = replace(detector, camera_tilt_deg=detector.camera_tilt_deg + change_deg)
    warning = f"{finding} The camera tilt is corrected for that, which rotates every orientation by as much."
    return replace(
        geometry,
        detector=tilted,
        coupling=(tilted.to_sample() @ detector.to_sample().T @ geometry.coupling).tolist(),
        assumed=[name for name in geometry.assumed if name != "camera_tilt_deg"],
        tilt_error_deg=error_deg,
        warnings=[*geometry.warnings, warning],
    )
