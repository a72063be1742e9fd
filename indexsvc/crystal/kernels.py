"""Quaternion arithmetic for use inside kernels, on tuples (w, x, y, z)."""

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
