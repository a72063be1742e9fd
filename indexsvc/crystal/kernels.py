"""Quaternion arithmetic for use inside kernels, on tuples (w, x, y, z). The conventions are those of `rotations`."""

import math

from indexsvc.arrays import Array
from indexsvc.compiled import inner_kernel

Quaternion = tuple[float, float, float, float]


@inner_kernel
def row_of(table: Array, row: int) -> Quaternion:
    """One row of an array of quaternions (n, 4), as a tuple."""
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3]


@inner_kernel
def product(left: Quaternion, right: Quaternion) -> Quaternion:
    """The Hamilton product: the rotation `right`, followed by `left`."""
    a, b, c, d = left
    e, f, g, h = right
    return (
        a * e - b * f - c * g - d * h,
        a * f + b * e + c * h - d * g,
        a * g - b * h + c * e + d * f,
        a * h + b * g - c * f + d * e,
    )


@inner_kernel
def difference(target: Quaternion, source: Quaternion) -> Quaternion:
    """The rotation from `source` to `target`: the product of `target` and the conjugate of `source`.

    Its dot product with a symmetry operation s equals the dot product of s·source with `target`.
    """
    return product(target, (source[0], -source[1], -source[2], -source[3]))


@inner_kernel
def within(first: Quaternion, second: Quaternion, symmetry: Array, least_dot: float) -> bool:
    """Whether two orientations are within a given misorientation of each other.

    Args:
        first: An orientation.
        second: Another orientation.
        symmetry: The rotations of the crystal, as quaternions (m, 4).
        least_dot: The cosine of half the largest misorientation angle that counts as within.
    """
    w, x, y, z = difference(first, second)
    for m in range(len(symmetry)):
        if abs(symmetry[m, 0] * w + symmetry[m, 1] * x + symmetry[m, 2] * y + symmetry[m, 3] * z) >= least_dot:
            return True
    return False


@inner_kernel
def smallest_equivalent(orientation: Quaternion, symmetry: Array) -> Quaternion:
    """What `to_fundamental_zone` gives for one orientation."""
    w, x, y, z = orientation
    nearest = 0
    largest = -1.0
    for m in range(len(symmetry)):
        scalar = abs(symmetry[m, 0] * w - symmetry[m, 1] * x - symmetry[m, 2] * y - symmetry[m, 3] * z)
        if scalar > largest:
            nearest = m
            largest = scalar
    w, x, y, z = product(row_of(symmetry, nearest), orientation)
    return (w, x, y, z) if w >= 0 else (-w, -x, -y, -z)


@inner_kernel
def rotated(orientation: Quaternion, x: float, y: float, z: float) -> Quaternion:
    """The orientation q after a small rotation ω = (x, y, z), in radians in the crystal frame: about exp(ω)·q."""
    scale = 1 / math.sqrt(4 + x * x + y * y + z * z)
    return product((2 * scale, x * scale, y * scale, z * scale), orientation)


@inner_kernel
def fill_matrix(orientation: Quaternion, matrix: Array) -> None:
    """Write into `matrix` (3, 3) what `matrices_from_quaternions` gives for one orientation."""
    w, x, y, z = orientation
    matrix[0, 0] = 1 - 2 * (y * y + z * z)
    matrix[0, 1] = 2 * (x * y - w * z)
    matrix[0, 2] = 2 * (x * z + w * y)
    matrix[1, 0] = 2 * (x * y + w * z)
    matrix[1, 1] = 1 - 2 * (x * x + z * z)
    matrix[1, 2] = 2 * (y * z - w * x)
    matrix[2, 0] = 2 * (x * z - w * y)
    matrix[2, 1] = 2 * (y * z + w * x)
    matrix[2, 2] = 1 - 2 * (x * x + y * y)
