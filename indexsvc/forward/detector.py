"""Where the detector's pixels lie, seen from the sample."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text, unit
from indexsvc.crystal.rotations import matrices_from_quaternions, quaternions_from_vectors
from indexsvc.errors import InputError

#: The conventions for a pattern centre. "edax" is the same as "tsl", and "emsoft" is the same as "emsoft5".
PC_CONVENTIONS = ("bruker", "tsl", "edax", "oxford", "emsoft", "emsoft4", "emsoft5")

PatternCentre = tuple[float, float, float]

# The bounds of a plausible pattern centre, in Bruker's convention.
_MAX_PC_OFFSET = 5  # of x and y, in screen widths and heights
_MIN_DISTANCE = 0.05  # in screen heights
_MAX_DISTANCE = 10  # in screen heights
_STEEPEST_FOIL_DEG = 52  # Foils are tilted by up to 45°, and samples for reflection by 55° or more.


def bruker_pc(
    pc: Sequence[float], convention: str, shape: Shape, pixel_um: float | None = None, binning: float = 1
) -> PatternCentre:
    """Convert a pattern centre to Bruker's convention. The arguments are those of `Detector.from_convention`.

    Raises:
        InputError: `pc` is not three numbers, the convention is unknown, or it is EMsoft's and `pixel_um` or `binning`
            is not a positive number.
    """
    if len(pc) != 3:
        raise InputError(f"A pattern centre has three numbers, not {len(pc)}.")
    if convention not in PC_CONVENTIONS:
        raise InputError(f"Unknown pattern-centre convention {convention!r}. Use one of: {', '.join(PC_CONVENTIONS)}.")
    x, y, z = pc
    rows, cols = shape
    if convention == "bruker":
        return x, y, z
    if convention in ("tsl", "edax"):
        return x, 1 - y, z * min(rows, cols) / rows
    if convention == "oxford":
        return x, 1 - y * cols / rows, z * cols / rows

    if pixel_um is None or not (pixel_um > 0 and binning > 0):
        raise InputError("EMsoft's pattern centre needs the unbinned pixel size (`pixel_um`) and the `binning`.")
    if convention == "emsoft4":
        x = -x
    unbinned_rows, unbinned_cols = rows * binning, cols * binning
    return 0.5 - x / unbinned_cols, 0.5 - y / unbinned_rows, z / (unbinned_rows * pixel_um)


@dataclass(frozen=True)
class Detector:
    """The geometry of a detector, in the sample frame of EMsoft, kikuchipy and EDAX.

    Attributes:
        shape: The rows and columns of pixels. Row 0 is the top, seen from behind the screen.
        pc: The pattern centre in Bruker's convention: x from the left in screen widths, y from the top in screen
            heights, and the distance z from the sample in screen heights. `from_convention` takes other conventions.
        sample_tilt_deg: The tilt of the sample from horizontal, in degrees.
        camera_tilt_deg: The tilt of the camera, in degrees. It is positive if the camera looks up at the sample.
        azimuth_deg: The rotation about the screen's vertical axis, in degrees, with kikuchipy's sign.
        twist_deg: The rotation about the screen's normal, in degrees, with kikuchipy's sign.

    Raises:
        InputError: The shape is not two positive numbers, the pattern centre is not plausible, or an angle is not
            between −180° and 180°.

    Example:
        >>> from indexsvc.forward import Detector
        >>> detector = Detector((60, 80), pc=(0.5, 0.25, 0.6), camera_tilt_deg=5)
        >>> detector.directions().shape
        (60, 80, 3)
        >>> detector.tsl_pc
        (0.5, 0.75, 0.6)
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
        if not _is_plausible(self.pc):
            raise InputError(
                f"The pattern centre {self.pc} (in Bruker's convention) is not plausible: x and y are fractions of the "
                f"screen, and z is a distance of {_MIN_DISTANCE} to {_MAX_DISTANCE} screen heights. Check the numbers "
                "and their convention."
            )
        for name in ("sample_tilt_deg", "camera_tilt_deg", "azimuth_deg", "twist_deg"):
            angle = float(getattr(self, name))
            if not abs(angle) <= 180:
                label = name.removesuffix("_deg").replace("_", " ")
                raise InputError(f"The {label} must be between -180° and 180°, not {angle}.")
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
        """Make a detector from a pattern centre in a vendor's convention, or in EMsoft's.

        Args:
            shape: The rows and columns of pixels.
            pc: The three numbers of the pattern centre. A vendor's are fractions of the screen. EMsoft's are xpc and
                ypc in unbinned pixels, and L in micrometres.
            convention: One of `PC_CONVENTIONS`. The sign of xpc in "emsoft4" is opposite to that in "emsoft5".
            pixel_um: The size of an unbinned pixel, in micrometres. Only EMsoft's conventions need it.
            binning: The binning that led to `shape`. Only EMsoft's conventions use it.
            **angles_deg: Any of `sample_tilt_deg`, `camera_tilt_deg`, `azimuth_deg` and `twist_deg`.

        Returns:
            The detector, whose `pc` is in Bruker's convention.

        Raises:
            InputError: `pc` is not three numbers, the convention is unknown, EMsoft's lacks a positive `pixel_um` or
                `binning`, or `Detector` refuses the geometry.

        Example:
            >>> from indexsvc.forward import Detector
            >>> Detector.from_convention((60, 60), (0.5, 0.75, 0.625), "oxford").pc
            (0.5, 0.25, 0.625)
        """
        return cls(shape, bruker_pc(pc, convention, shape, pixel_um, binning), **angles_deg)

    @property
    def tsl_pc(self) -> PatternCentre:
        """The pattern centre (x*, y*, z*) in EDAX's convention."""
        x, y, z = self.pc
        rows, cols = self.shape
        return x, 1 - y, z * rows / min(rows, cols)

    def to_sample(self) -> Array:
        """The rotation from the screen's frame (right, up, away from the sample) to the sample frame.

        Returns:
            A float64 matrix (3, 3) that acts on column vectors.
        """
        elevation = math.radians(90 - self.sample_tilt_deg + self.camera_tilt_deg)
        cos, sin = math.cos(elevation), math.sin(elevation)
        tilt = np.array([[0, -cos, sin], [1, 0, 0], [0, sin, cos]])
        rotation_vectors = np.radians([[0, -self.azimuth_deg, 0], [0, 0, -self.twist_deg]])
        azimuth, twist = matrices_from_quaternions(quaternions_from_vectors(rotation_vectors))
        return tilt @ azimuth @ twist

    def screen_points(self) -> Array:
        """The centres of the pixels in the screen's frame (right, up, away from the sample).

        Returns:
            float64 (rows, columns, 3), measured from the source point in screen heights.
        """
        rows, cols = self.shape
        x, y, z = self.pc
        right = (np.arange(cols) + 0.5 - x * cols) / rows
        up = y - (np.arange(rows) + 0.5) / rows
        return np.stack(np.broadcast_arrays(right[None, :], up[:, None], z), axis=-1)

    def point_shifts(self, pc_shifts: Array) -> Array:
        """How far the `screen_points` move when the pattern centre moves.

        Args:
            pc_shifts: Changes (..., 3) of the pattern centre, in Bruker's convention.

        Returns:
            float64 (..., 3) in screen heights. Every pixel moves by the same amount.
        """
        rows, cols = self.shape
        return pc_shifts * [-cols / rows, 1, 1]

    def pixel_deg(self) -> float:
        """The typical angle that a pixel subtends at the source point.

        Returns:
            The median over the pixels of the square root of their solid angle, in degrees.
        """
        return _pixel_deg(self)

    def directions(self) -> Array:
        """The directions from the source point to the centres of the pixels.

        Returns:
            float64 unit vectors (rows, columns, 3) in the sample frame.
        """
        return unit(self.screen_points()) @ self.to_sample().T

    def __str__(self) -> str:
        pc = ", ".join(f"{value:.4f}" for value in self.pc)
        text = (
            f"{shape_text(self.shape)} pixels, pattern centre ({pc}) in Bruker's convention, "
            f"sample tilt {self.sample_tilt_deg:g}°, camera tilt {self.camera_tilt_deg:g}°"
        )
        if self.azimuth_deg or self.twist_deg:
            text += f", azimuth {self.azimuth_deg:g}°, twist {self.twist_deg:g}°"
        return text


def _is_plausible(pc: Sequence[float]) -> bool:
    if len(pc) != 3:
        return False
    x, y, z = pc
    return abs(x) < _MAX_PC_OFFSET and abs(y) < _MAX_PC_OFFSET and _MIN_DISTANCE <= z < _MAX_DISTANCE


def looks_through_steep_sample(detector: Detector) -> bool:
    """Whether the screen and the beam are on opposite sides of a sample that is too steep for transmission."""
    tilt_rad = math.radians(detector.sample_tilt_deg)
    screen_side = detector.to_sample()[2, 2]
    return abs(math.cos(tilt_rad)) < math.cos(math.radians(_STEEPEST_FOIL_DEG)) and screen_side * math.cos(tilt_rad) < 0


def circular_mask(shape: Shape) -> Array:
    """The detector mask of a round screen: the largest circle that fits in the middle of the pattern.

    Args:
        shape: The rows and columns of pixels.

    Returns:
        bool (rows, columns), True inside the circle. In every mask, True means that the pixel is used.

    Example:
        >>> from indexsvc.forward import circular_mask
        >>> int(circular_mask((4, 4)).sum())
        12
    """
    rows, cols = shape
    row, col = np.ogrid[:rows, :cols]
    return np.hypot(row + 0.5 - rows / 2, col + 0.5 - cols / 2) <= min(shape) / 2


@functools.lru_cache(8)  # Every batch of a run asks for it.
def _pixel_deg(detector: Detector) -> float:
    points = detector.screen_points()
    solid_angle_per_area = points[..., 2] / np.linalg.norm(points, axis=-1) ** 3
    radians_per_height = np.median(np.sqrt(solid_angle_per_area))
    return float(np.degrees(radians_per_height / detector.shape[0]))
