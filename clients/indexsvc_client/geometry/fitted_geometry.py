"""From a fit of the camera to a scan's geometry, with the bounds of its errors and the tilt that its movement gives."""

import math
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.findings import finding
from indexsvc_client.geometry.camera_equations import BLUR, CENTRE, DISTORTION, EXCESS
from indexsvc_client.geometry.camera_fit import CameraFit
from indexsvc_client.geometry.misfit import REAL_MISFIT
from indexsvc_client.geometry.parameters import FILE_FACTOR, JUMPS, PARAMETERS, PLANE, SLOPES, TERMS
from indexsvc_client.geometry.plane import tilt_from_travel
from indexsvc_client.geometry.pooling import chi_square_of, chi_squares
from indexsvc_client.geometry.scan_geometry import ScanGeometry, Seams
from indexsvc_client.orientation.uncertainty import covariance_bound_deg

#: The 95% bound, in degrees, of what the simulations' errors do to the orientation of a real grain at a given
#: geometry, and to all grains alike. Crops cannot show it, but one silicon crystal at three distances differs so much.
_REAL_MODEL_ERROR_DEG = 0.3
#: One real grain has no other to show its error. Single patterns lie up to about this far from their references.
_ONE_GRAIN_ERROR_DEG = 1.3
#: Simulated patterns have up to this misfit, from their interpolation alone. It does not move them.
_HARMLESS_MISFIT = 0.05
#: A stated centre that is kept counts as wrong if it lies this χ² from the fitted one.
_WRONG_CENTRE_CHI_SQUARE = 16.0
#: The beam's travel corrects a tilt that it contradicts by this many standard deviations.
_TILT_DEVIATIONS = 4.0
#: A larger contradiction than this is more likely a movement that is not the beam's.
_MAX_TILT_CHANGE_DEG = 15.0


def with_camera(stated: ScanGeometry, fit: CameraFit) -> ScanGeometry:
    """A geometry with a fit's camera, and with what that leaves unexplained."""
    excess = max(fit.misfit.systematic - _HARMLESS_MISFIT, 0) / (REAL_MISFIT - _HARMLESS_MISFIT)
    return replace(
        stated,
        camera=fit.camera,
        noise_share=fit.misfit.noise_share,
        model_error_deg=_REAL_MODEL_ERROR_DEG * min(excess, excess**0.5),
    )


def with_kept_centre(stated: ScanGeometry, fit: CameraFit) -> ScanGeometry:
    """The stated geometry with a fit's camera. If the fit contradicts its centre, its bound allows for that."""
    geometry = with_camera(stated, fit)
    miss = np.subtract(fit.detector.pc, stated.detector.pc) + fit.solution.values[CENTRE]
    covariance = _covariance(fit)[None, CENTRE, CENTRE]
    if chi_squares(covariance, miss[None])[0] < _WRONG_CENTRE_CHI_SQUARE:
        return geometry
    coupling = fit.coupling[:, CENTRE]
    miss_deg = float(
        np.degrees(np.linalg.norm(coupling @ miss)) + covariance_bound_deg(coupling @ covariance @ coupling.T)[0]
    )
    return replace(geometry, model_error_deg=geometry.model_error_deg + miss_deg)


def fitted_geometry(stated: ScanGeometry, fit: CameraFit) -> ScanGeometry:
    """The geometry that a fit gives, in the shape of the stated detector."""
    values = fit.solution.values
    covariance = _covariance(fit)
    # The rotation at the origin, and its slopes.
    to_rotations = np.zeros((9, PARAMETERS))
    to_rotations[:, PLANE] = np.kron(np.eye(3), fit.coupling[:, CENTRE])
    to_rotations[:3, TERMS + DISTORTION : TERMS + BLUR] = fit.coupling[:, DISTORTION:BLUR]
    jumps = values[JUMPS].reshape(2, 3)
    field_size = fit.layout.field_size * jumps.any(axis=1)
    geometry = replace(
        with_camera(stated, fit),
        detector=replace(stated.detector, pc=tuple(fit.detector.pc + values[CENTRE])),
        patterns=fit.patterns,
        origin=fit.layout.places.origin.tolist(),
        slopes=values[SLOPES].reshape(2, 3).tolist(),
        seams=Seams(field_size=field_size.tolist(), jumps=jumps.tolist()) if jumps.any() else None,
        file_factor=float(values[FILE_FACTOR]),
        covariance=covariance[PLANE, PLANE].tolist(),
        coupling=fit.coupling[:, CENTRE].tolist(),
        rotation_covariance=(to_rotations @ covariance @ to_rotations.T).tolist(),
    )
    if len(fit.pool.sides) == 1 and fit.misfit.is_real and fit.camera.tone:
        geometry = replace(
            geometry, model_error_deg=math.hypot(geometry.model_error_deg, _one_grain_error_deg(geometry))
        )
    if not values[SLOPES].any() or geometry.file_factor:
        return geometry
    travel = tilt_from_travel(geometry.detector, values[SLOPES].reshape(2, 3), fit.solution.covariance[SLOPES, SLOPES])
    return _with_tilt(geometry, *travel) if travel else geometry


def _one_grain_error_deg(geometry: ScanGeometry) -> float:
    """How far one real grain may be from the truth, beyond its fit's errors. A stated centre may be the right one."""
    if geometry.stated_pc is None:
        return _ONE_GRAIN_ERROR_DEG
    assert geometry.coupling is not None
    offset = np.subtract(geometry.detector.pc, geometry.stated_pc)
    return min(math.degrees(np.linalg.norm(geometry.coupling @ offset)), _ONE_GRAIN_ERROR_DEG)


def _covariance(fit: CameraFit) -> Array:
    """The covariance of the parameters' errors. It allows for a distortion and for slopes too small to be proved."""
    solution = fit.solution
    numbers = np.arange(PARAMETERS)
    distorted = fit.pool.solve(solution.free | np.isin(numbers - TERMS, [DISTORTION, *[EXCESS] * fit.misfit.is_real]))
    change = distorted.values - solution.values
    covariance = max(fit.scatter, 1) * distorted.covariance + np.outer(change, change)
    if fit.layout.may_move and not solution.free[SLOPES].any() and not fit.layout.is_movement_ruled_out:
        sloping = fit.pool.solve(solution.free | (numbers < PLANE.stop))
        hidden = max(chi_square_of(sloping, numbers[SLOPES]) / len(numbers[SLOPES]) - 1, 0)
        covariance[SLOPES, SLOPES] = hidden * sloping.covariance[SLOPES, SLOPES]
    # The errors of jumps and slopes largely cancel across a map. What is left of them is spread over it evenly.
    jumps = np.flatnonzero(solution.free & (numbers >= JUMPS.start) & (numbers <= FILE_FACTOR))
    if len(jumps):
        covariance -= covariance[:, jumps] @ np.linalg.solve(covariance[np.ix_(jumps, jumps)], covariance[jumps])
        covariance *= 1 + len(jumps) / PLANE.stop
    return covariance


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
