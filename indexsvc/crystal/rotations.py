"""Orientations as unit quaternions (w, x, y, z).

An orientation q takes a vector's sample coordinates to its crystal coordinates, v → q v q*. That is Bunge's convention,
and the one of EMsoft, kikuchipy and orix. Crystal symmetry therefore multiplies from the left: s q is equivalent to q.

SciPy's `Rotation` is used only to convert from matrices. Elsewhere it would round differently, which would change
stored results and fingerprints, and it refuses the NaN that marks a point without an orientation.
"""

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array

_ROUNDING = 1e-12  # An angle in radians, or a sine or cosine, that is smaller than this counts as zero.


def multiply(left: Array, right: Array) -> Array:
    """The Hamilton product of quaternions (..., 4), broadcast: the rotation `right`, followed by `left`."""
    a, b, c, d = np.moveaxis(left, -1, 0)
    e, f, g, h = np.moveaxis(right, -1, 0)
    parts = (
        a * e - b * f - c * g - d * h,
        a * f + b * e + c * h - d * g,
        a * g - b * h + c * e + d * f,
        a * h + b * g - c * f + d * e,
    )
    return np.stack(parts, axis=-1)


def conjugate(quaternions: Array) -> Array:
    """The conjugates of unit quaternions (..., 4), which are the inverse rotations."""
    return quaternions * np.array([1.0, -1.0, -1.0, -1.0])


def with_positive_scalar(quaternions: Array) -> Array:
    """Give quaternions (..., 4) the sign that makes w ≥ 0. q and −q are the same rotation."""
    return np.where(quaternions[..., :1] < 0, -quaternions, quaternions)


def quaternions_from_euler(euler_rad: ArrayLike) -> Array:
    """Convert Bunge Euler angles to quaternions.

    Args:
        euler_rad: The angles (..., 3) φ1, Φ and φ2, in radians.

    Returns:
        Unit quaternions (w, x, y, z) with w ≥ 0, float64 (..., 4). They take sample coordinates to crystal coordinates.

    Example:
        >>> import numpy as np
        >>> from indexsvc.crystal import quaternions_from_euler
        >>> quaternions_from_euler(np.radians([90, 60, 30])).round(3).tolist()
        [0.433, -0.433, -0.25, -0.75]
    """
    half_phi1, half_tilt, half_phi2 = np.moveaxis(np.asarray(euler_rad, dtype=np.float64) / 2, -1, 0)
    cos = np.cos(half_tilt)
    sin = np.sin(half_tilt)
    half_sum = half_phi1 + half_phi2
    half_difference = half_phi1 - half_phi2
    w = cos * np.cos(half_sum)
    x = -sin * np.cos(half_difference)
    y = -sin * np.sin(half_difference)
    z = -cos * np.sin(half_sum)
    return with_positive_scalar(np.stack([w, x, y, z], axis=-1))


def euler_from_quaternions(quaternions: ArrayLike) -> Array:
    """Convert quaternions to Bunge Euler angles.

    Args:
        quaternions: Unit quaternions (..., 4), as (w, x, y, z).

    Returns:
        The angles φ1, Φ and φ2 in radians, float64 (..., 3), with φ1 and φ2 in [0, 2π) and Φ in [0, π]. Where Φ is 0 or
        π, φ2 is 0. A quaternion of NaN gives NaN.

    Example:
        >>> import numpy as np
        >>> from indexsvc.crystal import euler_from_quaternions
        >>> np.degrees(euler_from_quaternions([0.433, -0.433, -0.25, -0.75])).round(1).tolist()
        [90.0, 60.0, 30.0]
    """
    w, x, y, z = np.moveaxis(np.asarray(quaternions, dtype=np.float64), -1, 0)
    cos = np.hypot(w, z)  # of Φ / 2
    sin = np.hypot(x, y)
    half_sum = np.arctan2(-z, w)  # of φ1 and φ2
    half_difference = np.arctan2(-y, -x)
    # At Φ = 0 or π only one combination of φ1 and φ2 is defined; φ2 is then 0.
    half_sum, half_difference = (
        np.where(cos < _ROUNDING, half_difference, half_sum),
        np.where(sin < _ROUNDING, half_sum, half_difference),
    )
    euler = np.stack([half_sum + half_difference, 2 * np.arctan2(sin, cos), half_sum - half_difference], axis=-1)
    euler %= 2 * np.pi
    return np.where(euler > 2 * np.pi - _ROUNDING, 0.0, euler)


def quaternions_from_vectors(vectors_rad: Array) -> Array:
    """Quaternions (..., 4) from rotation vectors (..., 3): the axis times the angle in radians."""
    half = np.linalg.norm(vectors_rad, axis=-1, keepdims=True) / 2
    return np.concatenate([np.cos(half), vectors_rad / 2 * np.sinc(half / np.pi)], axis=-1)


def matrices_from_quaternions(quaternions: ArrayLike) -> Array:
    """Convert quaternions to orientation matrices.

    Args:
        quaternions: Unit quaternions (..., 4), as (w, x, y, z). They are not normalised here.

    Returns:
        Matrices g, float64 (..., 3, 3). `g @ v` takes a vector's sample coordinates to its crystal coordinates.
    """
    w, x, y, z = np.moveaxis(np.asarray(quaternions, dtype=np.float64), -1, 0)
    rows = (
        (1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        (2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    )
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)


def quaternions_from_matrices(matrices: Array) -> Array:
    """Quaternions (n, 4) with w ≥ 0 from rotation matrices (n, 3, 3): the inverse of `matrices_from_quaternions`."""
    from scipy.spatial.transform import Rotation  # slow to import

    scalar_last = Rotation.from_matrix(matrices).as_quat()
    return with_positive_scalar(np.roll(scalar_last, 1, axis=-1))


def angle_deg(quaternion_dot: Array) -> Array:
    """The rotation angle in degrees between two orientations, from the dot product of their quaternions."""
    return np.degrees(2 * np.arccos(np.minimum(np.abs(quaternion_dot), 1.0)))
