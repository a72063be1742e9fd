"""The square Lambert projection of a hemisphere (Roşca 2010), on which master patterns are stored.

It maps each circle of latitude to a square ring. Of a point's two coordinates, the larger in magnitude (the major one)
gives the latitude, and the ratio of the other (the minor one) to it gives the azimuth.
"""

import functools
import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel, repeatable_kernel

_KEPT_GRIDS = 4  # Every fit of a geometry takes the directions of a few grids again and again.
_LARGEST_KEPT_SIDE = 801
_F32 = np.float32  # A bare number would widen a kernel's arithmetic to float64.


def grid_directions(side: int) -> Array:
    """The unit vectors (side, side, 3) of the northern grid, read-only. Columns run along x and rows along y."""
    return sphere_directions(side)[0]


def sphere_directions(side: int) -> Array:
    """The unit vectors (2, side, side, 3) of the northern and the southern grid, read-only."""
    return _kept_directions(side) if side <= _LARGEST_KEPT_SIDE else _directions(side)


def _directions(side: int) -> Array:
    directions = np.empty((2, side, side, 3))
    _fill_directions(np.linspace(-1, 1, side), directions)
    directions.flags.writeable = False
    return directions


_kept_directions = functools.lru_cache(_KEPT_GRIDS)(_directions)


@repeatable_kernel
def _fill_directions(axis: Array, directions: Array) -> None:
    for row, b in enumerate(axis):
        for col, a in enumerate(axis):
            major, minor = (a, b) if abs(a) >= abs(b) else (b, a)
            azimuth = np.pi / 4 * minor / major if major else 0.0  # It is measured from the major axis.
            radius = major * math.sqrt(2 - major * major)
            along_major, along_minor = radius * math.cos(azimuth), radius * math.sin(azimuth)
            for hemisphere in range(2):
                directions[hemisphere, row, col, 0] = along_major if abs(a) >= abs(b) else along_minor
                directions[hemisphere, row, col, 1] = along_minor if abs(a) >= abs(b) else along_major
                directions[hemisphere, row, col, 2] = (1 - 2 * hemisphere) * (1 - major * major)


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
