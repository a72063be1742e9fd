"""Telling radians from degrees, since programs write each where a format asks for the other."""

import numpy as np

from indexsvc.arrays import Array

#: In radians, φ1, Φ and φ2 are at most these, with a margin for rounding.
_LARGEST_RAD = np.array([2 * np.pi, np.pi, 2 * np.pi]) + 0.01
#: A larger angle is not in radians, even as EDAX's mark of 4π. Angles in degrees are below the second number.
_BEYOND_RADIANS = (4 * np.pi + 0.01, 360.01)


def from_degrees(source: str, angles: Array, indexed: Array) -> tuple[Array, list[str]]:
    """Convert Euler angles (points, 3) that a format has in degrees to radians, with a warning if they already are.

    One orientation in five million has degrees that could pass for radians. Whole numbers were typed, so are degrees.
    """
    known = angles[indexed & np.isfinite(angles).all(axis=1)]
    if (np.abs(known) <= _LARGEST_RAD).all() and (known != np.rint(known)).any():
        return angles.astype(float), [
            f"The angles in {source} should be in degrees, but none is above 2π, so they were taken as radians."
        ]
    return np.radians(angles, dtype=float), []


def from_radians(source: str, angles: Array, indexed: Array) -> tuple[Array, list[str]]:
    """Euler angles (points, 3) that a format has in radians. Degrees are converted, with a warning."""
    largest = np.abs(angles[indexed]).max(axis=1, initial=0)
    least_deg, most_deg = _BEYOND_RADIANS
    if 2 * np.count_nonzero((least_deg < largest) & (largest < most_deg)) > len(largest):
        return np.radians(angles, dtype=float), [
            f"The angles in {source} should be in radians, but most are above 4π, so they were taken as degrees."
        ]
    return angles, []
