"""Where the detector's pixels lie, seen from the sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text, unit
from indexsvc.crystal.rotations import matrices_from_quaternions, quaternions_from_vectors
from indexsvc.errors import InputError

PC_CONVENTIONS = ("bruker", "tsl", "edax", "oxford", "emsoft", "emsoft4", "emsoft5")

PatternCentre = tuple[float, float, float]


def bruker_pc(
    pc: Sequence[float], convention: str, shape: Shape, pixel_um: float | None = None, binning: float = 1
) -> PatternCentre:
    """A pattern centre in Bruker's convention, from a vendor's.

    EMsoft's (xpc, ypc, L) is in unbinned pixels and micrometres. It needs the unbinned pixel size, and the `binning`
    that leads to `shape`.
    """
    if len(pc) != 3:
        raise InputError(f"A pattern centre has three numbers, not {len(pc)}.")
    (x, y, z), (rows, cols) = pc, shape
    if convention == "bruker":
        return x, y, z
    if convention in ("tsl", "edax"):
        return x, 1 - y, z * min(rows, cols) / rows
    if convention == "oxford":
        return x, 1 - y * cols / rows, z * cols / rows
    if convention not in PC_CONVENTIONS:
        raise InputError(f"Unknown pattern-centre convention {convention!r}. Use one of: {', '.join(PC_CONVENTIONS)}.")
    if pixel_um is None or not (pixel_um > 0 and binning > 0):
        raise InputError("EMsoft's pattern centre needs the unbinned pixel size (--pixel-size) and the --binning.")
    x = -x if convention == "emsoft4" else x
    return 0.5 - x / (cols * binning), 0.5 - y / (rows * binning), z / (rows * binning * pixel_um)


@dataclass(frozen=True)
class Detector:
    """A detector in the sample frame of EMsoft, kikuchipy and EDAX.

    Attributes:
        shape: Rows and columns. Row 0 is the top, seen from behind the screen.
        pc: The pattern centre in Bruker's convention: from the left in widths, from the top in heights, and the
            distance in heights. `from_convention` takes the others.
        sample_tilt_deg: The tilt of the sample from horizontal.
        camera_tilt_deg: The tilt of the camera; positive if it looks up at the sample.
        azimuth_deg, twist_deg: Turns about the screen's vertical axis and its normal, with kikuchipy's signs.
    """

    shape: Shape
    pc: PatternCentre
    sample_tilt_deg: float = 70.0
    camera_tilt_deg: float = 0.0
    azimuth_deg: float = 0.0
    twist_deg: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape))
        object.__setattr__(self, "pc", tuple(float(value) for value in self.pc))
        if len(self.shape) != 2 or min(self.shape) < 1:
            raise InputError(f"A detector has a positive number of rows and columns, not {shape_text(self.shape)}.")
        if len(self.pc) != 3 or not (abs(self.pc[0]) < 5 and abs(self.pc[1]) < 5 and 0.05 <= self.pc[2] < 10):
            raise InputError(
                f"The pattern centre {self.pc} (in Bruker's convention) is not plausible: x and y are fractions of the "
                "screen, and z is a distance of 0.05 to 10 screen heights. Check the numbers and their convention."
            )
        for name in ("sample_tilt_deg", "camera_tilt_deg", "azimuth_deg", "twist_deg"):
            angle = float(getattr(self, name))
            if not abs(angle) <= 180:
                raise InputError(f"The {name[:-4].replace('_', ' ')} must be between -180° and 180°, not {angle}.")
            object.__setattr__(self, name, angle)

    @classmethod
    def from_convention(
        cls,
        shape: Shape,
        pc: Sequence[float],
        convention: str,
        *,
        pixel_um: float | None = None,
        binning: float = 1,
        **angles_deg: float,
    ) -> Self:
        """A detector whose pattern centre is given in one of `PC_CONVENTIONS`; see `bruker_pc`."""
        return cls(shape, bruker_pc(pc, convention, shape, pixel_um, binning), **angles_deg)

    @property
    def tsl_pc(self) -> PatternCentre:
        """The pattern centre in EDAX's convention."""
        return self.pc[0], 1 - self.pc[1], self.pc[2] * self.shape[0] / min(self.shape)

    def to_sample(self) -> Array:
        """The matrix from the screen's frame (right, up, away from the sample) to the sample frame."""
        elevation = math.radians(90 - self.sample_tilt_deg + self.camera_tilt_deg)
        cos, sin = math.cos(elevation), math.sin(elevation)
        upright = np.array([[0, -cos, sin], [1, 0, 0], [0, sin, cos]])
        turns = np.radians([[0, -self.azimuth_deg, 0], [0, 0, -self.twist_deg]])
        azimuth, twist = matrices_from_quaternions(quaternions_from_vectors(turns))
        return upright @ azimuth @ twist

    def screen_points(self) -> Array:
        """Pixel centres (rows, columns, 3) in the screen's frame, from the source point, in screen heights."""
        (rows, cols), (x, y, z) = self.shape, self.pc
        right = (np.arange(cols) + 0.5 - x * cols) / rows
        up = y - (np.arange(rows) + 0.5) / rows
        return np.stack(np.broadcast_arrays(right[None, :], up[:, None], z), axis=-1)

    def point_shifts(self, pc_shifts: Array) -> Array:
        """How `screen_points` move when the pattern centre moves by (..., 3)."""
        return pc_shifts * [-self.shape[1] / self.shape[0], 1, 1]

    def pixel_deg(self) -> float:
        """The typical angle that a pixel subtends."""
        points = self.screen_points()
        return float(
            np.degrees(np.median(np.sqrt(points[..., 2] / np.linalg.norm(points, axis=-1) ** 3)) / self.shape[0])
        )

    def directions(self) -> Array:
        """Unit vectors (rows, columns, 3) from the source point to each pixel's centre, in the sample frame."""
        return unit(self.screen_points()) @ self.to_sample().T

    def __str__(self) -> str:
        text = (
            f"{shape_text(self.shape)} pixels, pattern centre ({', '.join(f'{value:.4f}' for value in self.pc)}) in "
            f"Bruker's convention, sample tilt {self.sample_tilt_deg:g}°, camera tilt {self.camera_tilt_deg:g}°"
        )
        turned = self.azimuth_deg or self.twist_deg
        return text + (f", azimuth {self.azimuth_deg:g}°, twist {self.twist_deg:g}°" if turned else "")


def circular_mask(shape: Shape) -> Array:
    """True for the pixels inside the largest centred circle. In every mask, True means used."""
    rows, cols = np.ogrid[: shape[0], : shape[1]]
    return np.hypot(rows + 0.5 - shape[0] / 2, cols + 0.5 - shape[1] / 2) <= min(shape) / 2
