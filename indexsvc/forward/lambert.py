"""The square Lambert projection of a hemisphere (Roşca 2010), on which master patterns are stored."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel

_F = np.float32


def grid_directions(side: int) -> Array:
    """The unit vectors (side, side, 3) of the northern grid. Columns run along x and rows along y."""
    b, a = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    wide = np.abs(a) >= np.abs(b)
    major, minor = np.where(wide, a, b), np.where(wide, b, a)
    turn = np.pi / 4 * minor / np.where(major == 0, 1, major)
    radius = major * np.sqrt(2 - major**2)
    along, across = radius * np.cos(turn), radius * np.sin(turn)
    return np.stack([np.where(wide, along, across), np.where(wide, across, along), 1 - major**2], axis=-1)


def sphere_directions(side: int) -> Array:
    """The unit vectors (2, side, side, 3) of the northern and the southern grid."""
    north = grid_directions(side)
    return np.stack([north, north * [1, 1, -1]])


@kernel
def to_square(x: np.float32, y: np.float32, z: np.float32) -> tuple[np.float32, np.float32]:
    """A unit vector's place in [-1, 1]² on its own hemisphere. Free of branches and calls, so that loops vectorise."""
    ax, ay = abs(x), abs(y)
    wide = ax >= ay
    major = _F(math.sqrt((x * x + y * y) / (_F(1) + abs(z))))  # √(1 − |z|), without cancellation at the poles
    t = (ay if wide else ax) / ((ax if wide else ay) + _F(1e-30))
    s = t * t
    # 4/π · atan(t) on [0, 1]: a least-squares polynomial, good to 1e-6
    series = _F(-0.16801493) + s * (_F(0.10058477) + s * (_F(-0.04215009) + s * _F(0.00847732)))
    minor = major * t * (_F(1.27323397) + s * (_F(-0.42419250) + s * (_F(0.25206172) + s * series)))
    a, b = (major if wide else minor), (minor if wide else major)
    return (a if x >= 0 else -a), (b if y >= 0 else -b)
