"""The geometry of electron channelling patterns, as that of a detector in the microscope's column.

By reciprocity, the yield of a beam that enters along a direction is that of electrons that leave against it. So a
channelling pattern is what a distant screen above the sample would see.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Shape
from indexsvc.errors import InputError
from indexsvc.forward import Detector

_WIDTHS_DEG = (7, 60)
_LARGEST_TILT_DEG = 80


@dataclass(frozen=True)
class Channelling:
    """How electron channelling patterns were taken, for a `ChannellingRun`.

    Orientations are in the frame of the image at no tilt and no rotation: X up, Y to the left, and Z out of the
    surface. The optical axis is taken to be at the middle of the image.

    Attributes:
        width_deg: The angle through which the beam rocks from the image's left edge to its right, from 7° to 60°.
        stage_tilt_deg: The tilt about the image's horizontal axis, up to 80° either way. It is positive if it moves
            the pattern down the image.
        stage_rotation_deg: The rotation about the sample's normal. It is positive if it turns the pattern clockwise.
        fit_width: Fit the width to the patterns, within a fifth of `width_deg`. If False it is used as it is.

    Raises:
        InputError: An angle is out of range.

    Example:
        >>> from indexsvc_client import Channelling
        >>> round(Channelling(width_deg=17).detector((60, 80)).pc[2], 2)
        4.46
    """

    width_deg: float
    stage_tilt_deg: float = 0.0
    stage_rotation_deg: float = 0.0
    fit_width: bool = True

    def __post_init__(self) -> None:
        least, most = _WIDTHS_DEG
        if not least <= self.width_deg <= most:
            raise InputError(f"A channelling pattern must be {least}° to {most}° wide, not {self.width_deg:g}°.")
        if not abs(self.stage_tilt_deg) <= _LARGEST_TILT_DEG:
            raise InputError(f"The stage's tilt must be within ±{_LARGEST_TILT_DEG}°, not {self.stage_tilt_deg:g}°.")
        if not abs(self.stage_rotation_deg) <= 360:
            raise InputError(f"The stage's rotation must be within ±360°, not {self.stage_rotation_deg:g}°.")

    def detector(self, shape: Shape) -> Detector:
        """The detector that sees the same patterns.

        Args:
            shape: The patterns' rows and columns. Their pixels are square.

        Returns:
            A detector with a sample tilt of 0°, whose other angles hold the stage's tilt and rotation.
        """
        rows, cols = shape
        distance = cols / rows / (2 * math.tan(math.radians(self.width_deg / 2)))
        overhead = Detector(shape, (0.5, 0.5, distance), sample_tilt_deg=0, camera_tilt_deg=-90)
        cos, sin = math.cos(math.radians(self.stage_rotation_deg)), math.sin(math.radians(self.stage_rotation_deg))
        about_normal = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        tilted = replace(overhead, camera_tilt_deg=-90 - self.stage_tilt_deg)
        # On the overhead screen's axes, a detector's angles are rotations about x, −y and −z in turn.
        turn = overhead.to_sample().T @ about_normal @ tilted.to_sample()
        return replace(
            overhead,
            camera_tilt_deg=-90 - math.degrees(math.atan2(turn[1, 2], turn[2, 2])),
            azimuth_deg=-math.degrees(math.asin(turn[0, 2])),
            twist_deg=math.degrees(math.atan2(turn[0, 1], turn[0, 0])),
        )


def width_deg(detector: Detector) -> float:
    """The angle between the left and the right edge of a detector whose pattern centre is at its middle."""
    rows, cols = detector.shape
    return 2 * math.degrees(math.atan(cols / rows / (2 * detector.pc[2])))
