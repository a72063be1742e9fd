"""Oxford's angles of the detector and the specimen, which its maps and AZtec's TIFF files all state."""

from collections.abc import Sequence

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import matrices_from_quaternions, quaternions_from_euler

#: Angles in degrees are rounded to this many decimals.
ANGLE_DECIMALS = 4
#: A smaller angle is taken to be none.
_NEGLIGIBLE_RAD = 1e-3
#: If the cosine of the azimuth is below this, the tilt and the twist are about the same axis.
_GIMBAL_LOCK_COSINE = 1e-6


def detector_angles(source: str, euler_rad: Array | None, tilt_axis_rad: float) -> tuple[dict[str, float], list[str]]:
    """Convert the orientation of a detector in the microscope.

    Args:
        source: The file's name, for the warnings.
        euler_rad: The detector's orientation (3,). It is (0, 90°, 0) for an upright camera and a tilt about x.
        tilt_axis_rad: The direction of the axis about which the sample is tilted: 0 for x, and π/2 for y.

    Returns:
        The camera angles of `Detector` by name, and a warning if they are in doubt.
    """
    if euler_rad is None:
        return {}, []
    if abs(tilt_axis_rad) < _NEGLIGIBLE_RAD:
        return _camera_angles(euler_rad), []
    # `Detector` counts from the tilt axis. A camera always looks across that axis, at the tilted surface.
    bearing_rad = euler_rad[0] - tilt_axis_rad
    quarter_turns = round(bearing_rad / (np.pi / 2))
    angles = _camera_angles(np.array([bearing_rad - quarter_turns * np.pi / 2, *euler_rad[1:]]))
    if not quarter_turns % 4:
        return angles, []
    return angles, [
        f"With the tilt axis that {source} states, its detector would not face the sample. It was taken to face it. "
        "The orientations may differ from the vendor's by a multiple of 90° about the sample's normal."
    ]


def stated_angles(
    source: str, detector_deg: Sequence[float | None], tilt_deg: float | None, tilt_axis_deg: float | None
) -> tuple[dict[str, float], list[str]]:
    """The angles of `Detector` from a text header, and warnings. Programs write zeros for what they do not know."""
    is_known = None not in detector_deg and any(detector_deg)
    euler_rad = np.radians(np.array(detector_deg, float)) if is_known else None
    angles, warnings = detector_angles(source, euler_rad, np.radians(tilt_axis_deg or 0))
    if tilt_deg is not None and (tilt_deg or angles):
        angles["sample_tilt_deg"] = tilt_deg
    return angles, warnings


def distortion_notes(lens_distortion: float | None) -> list[str]:
    """A note if a file states Oxford's coefficient of radial distortion, whose formula is not published."""
    if not lens_distortion:
        return []
    return [f"The file's lens distortion of {lens_distortion:g} is not used. A run with `phases` fits its own."]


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
