"""Fitting the camera tilt to known orientations. The patterns alone cannot determine it."""

from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.crystal.rotations import conjugate, multiply, quaternions_from_vectors
from indexsvc.crystal.symmetry import nearest_equivalent
from indexsvc_client.calibration.outcome import Calibration
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.io.vendor_maps.matching import matching_points

#: The note that every calibration carries.
TILT_NOTE = (
    "Patterns cannot determine the tilts: a wrong sample or camera tilt fits them just as well, and rotates every "
    "orientation about the tilt axis by the same angle."
)

#: A rotation is about the tilt axis if its part about the other axes is below this.
_OFF_AXIS_DEG = 2
#: The patterns agree on a tilt if the median absolute deviation of their angles is at most this.
_MAX_SCATTER_DEG = 1
#: An angle farther than this from the median is left out of the mean.
_OUTLIER_DEG = 2
#: The error that is stated for a tilt from one pattern, which has no scatter to estimate it from.
_ONE_PATTERN_ERROR_DEG = 0.5


def fit_camera_tilt(
    calibration: Calibration, grid: MapGrid, reference: OrientationMap | None, phase: Phase
) -> Calibration:
    """Tilt the camera until a calibration's orientations meet known ones.

    Args:
        calibration: A fit that succeeded.
        grid: The scan's map.
        reference: The known orientations of that map, if there are any.
        phase: The phase that was fitted.

    Returns:
        The calibration with the new tilt, its error and the rotated orientations, if a tilt fits. In any case it has
        one more note, which says what was done.
    """
    if reference is None:
        note = "The camera tilt was therefore not fitted. That takes known orientations: give `reference`."
        return _with_note(calibration, note)
    angles_deg = _tilt_angles_deg(calibration, grid, reference, phase)
    if angles_deg is None:
        note = f"The camera tilt was not fitted: no tilt brings the orientations onto those of {reference.source}."
        return _with_note(calibration, note)

    change_deg = float(angles_deg.mean())
    error_deg = _ONE_PATTERN_ERROR_DEG
    if len(angles_deg) > 1:
        error_deg = float(angles_deg.std(ddof=1) / len(angles_deg) ** 0.5)
    tilted = replace(
        calibration,
        detector=replace(calibration.detector, camera_tilt_deg=calibration.detector.camera_tilt_deg - change_deg),
        orientations=multiply(calibration.orientations, quaternions_from_vectors(np.radians([0, change_deg, 0]))),
        tilt_error_deg=error_deg,
    )
    note = (
        f"The camera tilt was fitted to the orientations of {reference.source}. It is only as right as they are, and "
        f"it absorbs any error of the sample tilt."
    )
    return _with_note(tilted, note)


def _tilt_angles_deg(calibration: Calibration, grid: MapGrid, reference: OrientationMap, phase: Phase) -> Array | None:
    """The rotations about the tilt axis, y, that bring the fitted orientations onto the reference's.

    Outliers are left out. The result is None unless most of the patterns agree on one such rotation.
    """
    points = matching_points(grid, reference)[calibration.points]
    known = calibration.used & (points >= 0) & (reference.phase[points] >= 0)
    expected = reference.orientations(points[known], phase)
    fitted = nearest_equivalent(calibration.orientations[known], expected, phase.laue_symmetry)
    w, x, y, z = multiply(conjugate(fitted), expected).T
    angles_deg = np.degrees(2 * np.arctan2(y, w))
    about_tilt_axis = np.degrees(2 * np.hypot(x, z)) < _OFF_AXIS_DEG
    if 2 * about_tilt_axis.sum() <= len(angles_deg):
        return None
    deviations_deg = np.abs(angles_deg - np.median(angles_deg))
    if np.median(deviations_deg) > _MAX_SCATTER_DEG:
        return None
    return angles_deg[about_tilt_axis & (deviations_deg <= _OUTLIER_DEG)]


def _with_note(calibration: Calibration, note: str) -> Calibration:
    return replace(calibration, notes=(*calibration.notes, note))
