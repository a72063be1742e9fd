"""Quaternion arithmetic for use inside kernels, on tuples (w, x, y, z)."""

import math

from indexsvc.arrays import Array
from indexsvc.compiled import kernel

Quaternion = tuple[float, float, float, float]


@kernel
def row_of(table: Array, row: int) -> Quaternion:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3]


@kernel
def product(left: Quaternion, right: Quaternion) -> Quaternion:
    (a, b, c, d), (e, f, g, h) = left, right
    return (
        a * e - b * f - c * g - d * h,
        a * f + b * e + c * h - d * g,
        a * g - b * h + c * e + d * f,
        a * h + b * g - c * f + d * e,
    )


@kernel
def difference(target: Quaternion, source: Quaternion) -> Quaternion:
    """target source*. Its dot product with an operation s is that of s·source with the target."""
    return product(target, (source[0], -source[1], -source[2], -source[3]))


@kernel
def within(first: Quaternion, second: Quaternion, symmetry: Array, least_dot: float) -> bool:
    """Whether an equivalent of one orientation has at least this dot product with the other."""
    w, x, y, z = difference(first, second)
    for m in range(len(symmetry)):
        if abs(symmetry[m, 0] * w + symmetry[m, 1] * x + symmetry[m, 2] * y + symmetry[m, 3] * z) >= least_dot:
            return True
    return False


@kernel
def turned(orientation: Quaternion, x: float, y: float, z: float) -> Quaternion:
    """exp(ω)·q for a small rotation vector ω in the crystal frame."""
    scale = 1 / math.sqrt(4 + x * x + y * y + z * z)
    return product((2 * scale, x * scale, y * scale, z * scale), orientation)


@kernel
def fill_matrix(orientation: Quaternion, matrix: Array) -> None:
    """As `matrices_from_quaternions`."""
    w, x, y, z = orientation
    matrix[0, 0], matrix[0, 1], matrix[0, 2] = 1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)
    matrix[1, 0], matrix[1, 1], matrix[1, 2] = 2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)
    matrix[2, 0], matrix[2, 1], matrix[2, 2] = 2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)
