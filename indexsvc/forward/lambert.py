"""The square Lambert projection of a hemisphere (Roşca 2010), on which master patterns are stored.

It maps each circle of latitude to a square ring. Of a point's two coordinates, the larger in magnitude (the major one)
gives the latitude, and the ratio of the other (the minor one) to it gives the azimuth.
"""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel

_F32 = np.float32  # A bare number would widen a kernel's arithmetic to float64.


def grid_directions(side: int) -> Array:
    """The unit vectors (side, side, 3) of the northern grid. Columns run along x and rows along y."""
    axis = np.linspace(-1, 1, side)
    b, a = np.meshgrid(axis, axis, indexing="ij")
    x_is_major = np.abs(a) >= np.abs(b)
    major = np.where(x_is_major, a, b)
    minor = np.where(x_is_major, b, a)
    azimuth = np.pi / 4 * minor / np.where(major == 0, 1, major)  # It is measured from the major axis.
    radius = major * np.sqrt(2 - major**2)
    along_major = radius * np.cos(azimuth)
    along_minor = radius * np.sin(azimuth)
    x = np.where(x_is_major, along_major, along_minor)
    y = np.where(x_is_major, along_minor, along_major)
    return np.stack([x, y, 1 - major**2], axis=-1)


def sphere_directions(side: int) -> Array:
    """The unit vectors (2, side, side, 3) of the northern and the southern grid."""
    north = grid_directions(side)
    return np.stack([north, north * [1, 1, -1]])


@kernel
def to_square(x: np.float32, y: np.float32, z: np.float32) -> tuple[np.float32, np.float32]:
    """A unit vector's coordinates, along x and along y, in the square [−1, 1]² of its own hemisphere.

    It compiles without branches or calls, so that the loops around it vectorise.
    """
    abs_x, abs_y = abs(x), abs(y)
    x_is_major = abs_x >= abs_y
    major = _F32(math.sqrt((x * x + y * y) / (_F32(1) + abs(z))))  # √(1 − |z|), without cancellation at the poles
    smaller = abs_y if x_is_major else abs_x
    larger = abs_x if x_is_major else abs_y
    t = smaller / (larger + _F32(1e-30))
    # The minor coordinate is major × 4/π × atan(t). On [0, 1], this least-squares polynomial is good to 1e-6.
    s = t * t
    higher_terms = _F32(-0.16801493) + s * (_F32(0.10058477) + s * (_F32(-0.04215009) + s * _F32(0.00847732)))
    minor = major * t * (_F32(1.27323397) + s * (_F32(-0.42419250) + s * (_F32(0.25206172) + s * higher_terms)))
    a = major if x_is_major else minor
    b = minor if x_is_major else major
    signed_a = a if x >= 0 else -a
    signed_b = b if y >= 0 else -b
    return signed_a, signed_b
