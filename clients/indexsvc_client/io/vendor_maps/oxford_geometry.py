"""Oxford's angles of the detector and the specimen, which `.h5oina`, `.ctf` and AZtec's TIFF files all state."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import matrices_from_quaternions, quaternions_from_euler

#: Angles in degrees are rounded to this many decimals.
ANGLE_DECIMALS = 4
#: A smaller angle is taken to be none.
_NEGLIGIBLE_RAD = 1e-3
#: If the cosine of the azimuth is below this, the tilt and the twist are about the same axis.
_GIMBAL_LOCK_COSINE = 1e-6


def detector_geometry(
    detector_euler_rad: Array | None, tilt_axis_rad: float | None, lens_distortion: float | None = None
) -> tuple[dict[str, float], list[str]]:
    """Convert what Oxford states of a detector.

    Args:
        detector_euler_rad: The detector's orientation (3,), which is (0, 90°, 0) for an upright camera.
        tilt_axis_rad: The axis about which the sample is tilted: 0 for x, and π/2 for y.
        lens_distortion: Oxford's coefficient of radial distortion.

    Returns:
        The camera angles of `Detector` that these values give, by name, and notes on what could not be used.
    """
    notes = []
    if lens_distortion:
        notes.append(f"The file states a lens distortion of {lens_distortion:g}, which is not corrected.")
    if detector_euler_rad is None:
        return {}, notes
    if abs(tilt_axis_rad or 0) > _NEGLIGIBLE_RAD:
        notes.append("The tilt axis is not x, so of the detector's orientation only its tilt is used.")
        return {"camera_tilt_deg": float(np.degrees(detector_euler_rad[1])) - 90}, notes
    return _camera_angles(detector_euler_rad), notes


def _camera_angles(euler_rad: Array) -> dict[str, float]:
    """`Detector`'s three angles. SciPy's `Rotation.as_euler` does the same, but warns at an azimuth of ±90°."""
    upright = matrices_from_quaternions(quaternions_from_euler([0, np.pi / 2, 0]))
    actual = matrices_from_quaternions(quaternions_from_euler(euler_rad.astype(float)))
    rotation = upright @ actual.T  # Rx(tilt) Ry(−azimuth) Rz(−twist)
    azimuth_cosine = np.hypot(rotation[0, 0], rotation[0, 1])
    azimuth = -np.arctan2(rotation[0, 2], azimuth_cosine)
    if azimuth_cosine < _GIMBAL_LOCK_COSINE:
        tilt = np.arctan2(rotation[2, 1], rotation[1, 1])
        twist = 0.0
    else:
        tilt = np.arctan2(-rotation[1, 2], rotation[2, 2])
        twist = np.arctan2(rotation[0, 1], rotation[0, 0])
    angles_deg = np.degrees([tilt, azimuth, twist]).round(ANGLE_DECIMALS) + 0  # Adding 0 changes −0.0 to 0.0.
    return dict(zip(("camera_tilt_deg", "azimuth_deg", "twist_deg"), angles_deg.tolist(), strict=True))


def specimen_warnings(source: str, specimen_euler_rad: Array | None) -> list[str]:
    """A warning if a file sets the specimen's own axes (CS0) apart from those of its surface (CS1)."""
    if specimen_euler_rad is None:
        return []
    half_angle_sine = np.linalg.norm(quaternions_from_euler(specimen_euler_rad)[1:])
    if 2 * half_angle_sine < _NEGLIGIBLE_RAD:
        return []
    angles = ", ".join(f"{angle:g}°" for angle in np.degrees(specimen_euler_rad).round(2) + 0)
    return [
        f"{source} states a specimen orientation of ({angles}). The orientations found here, and the comparison with "
        "that file, refer to the scanned surface (Oxford's CS1). AZtec shows them in the specimen's own axes (CS0), "
        "so its pole figures and colours will differ by that rotation."
    ]
