"""EDAX's pattern centre and angles, which its `.ang` and HDF5 files all state."""

from collections.abc import Iterable
from typing import Any


def edax_geometry(stars: Iterable[float | None], angles_deg: Iterable[float | None]) -> dict[str, Any]:
    """Convert what EDAX states of a detector. A value that the file lacks is None.

    Args:
        stars: x*, y* and z*. A z* of 0 means that no pattern centre was recorded.
        angles_deg: The sample's tilt, and the camera's elevation and azimuth.

    Returns:
        The arguments of `Detector` that these values give, by name, with "pc" in EDAX's convention.
    """
    x_star, y_star, z_star = stars
    sample_tilt_deg, elevation_deg, azimuth_deg = angles_deg
    geometry = {
        "pc": [x_star, y_star, z_star] if x_star is not None and y_star is not None and z_star else None,
        "sample_tilt_deg": sample_tilt_deg,
        "camera_tilt_deg": elevation_deg,
        # EDAX's azimuth has the opposite sign. Subtracting from zero avoids −0.0.
        "azimuth_deg": None if azimuth_deg is None else 0.0 - azimuth_deg,
    }
    return {name: value for name, value in geometry.items() if value is not None}
