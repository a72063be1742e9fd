"""How a map lies on the sample.

Orientations refer to the sample as the camera sees it, with X downhill. The microscope may scan that sample in any
direction. The *scan rotation* is the angle from the top of the map to X, anticlockwise as the map is drawn. It is
usually 0, which puts the lowest edge of the sample in the map's first row.
"""

import math

#: The scan rotation in degrees for each of EDAX's coordinate settings, from the diagrams that its files carry.
EDAX_SETTINGS = {1: 180.0, 2: 0.0, 3: 90.0, 4: 270.0}

_DIRECTIONS: dict[float, str] = {0: "up the map", 90: "to the left", 180: "down the map", 270: "to the right"}


def oxford_scan_rotation_deg(scanning_rotation_rad: float) -> float:
    """The scan rotation, to 0.1°, for Oxford's "Scanning Rotation Angle". That is usually π. Its sign is MTEX's."""
    return round(math.degrees(scanning_rotation_rad) + 180, 1) % 360


def direction_words(angle_deg: float) -> str:
    """Words for the direction that is this far anticlockwise from the top of the map."""
    angle_deg = round(angle_deg, 1) % 360
    return _DIRECTIONS.get(angle_deg, f"{angle_deg:g}° anticlockwise from the top")


def scan_rotation_notes(rotation_deg: float | None) -> list[str]:
    """A note if the scan rotation is not the usual one."""
    if not rotation_deg:
        return []
    return [f"The scan is rotated by {rotation_deg:g}°, so the sample's X points {direction_words(rotation_deg)}."]
