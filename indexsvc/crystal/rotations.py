"""Orientations as unit quaternions (w, x, y, z).

An orientation q takes a vector's sample coordinates to its crystal coordinates, v → q v q*. That is Bunge's convention,
and the one of EMsoft, kikuchipy and orix. Crystal symmetry therefore multiplies from the left: s q is equivalent to q.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from indexsvc.arrays import Array


def multiply(left: Array, right: Array) -> Array:
    """The Hamilton product of quaternions (..., 4), broadcast."""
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
    """The inverse rotations."""
    return quaternions * np.array([1.0, -1.0, -1.0, -1.0])


def with_positive_scalar(quaternions: Array) -> Array:
    """Of q and −q, which are one rotation, the one with w ≥ 0."""
    return np.where(quaternions[..., :1] < 0, -quaternions, quaternions)


def quaternions_from_euler(euler_rad: ArrayLike) -> Array:
    """Quaternions (..., 4) from Bunge Euler angles (..., 3) in radians."""
    first, tilt, second = np.moveaxis(np.asarray(euler_rad, dtype=np.float64) / 2, -1, 0)
    cos, sin = np.cos(tilt), np.sin(tilt)
    total, difference = first + second, first - second
    parts = cos * np.cos(total), -sin * np.cos(difference), -sin * np.sin(difference), -cos * np.sin(total)
    return with_positive_scalar(np.stack(parts, axis=-1))


def euler_from_quaternions(quaternions: ArrayLike) -> Array:
    """Bunge Euler angles (..., 3) in radians, with φ1 and φ2 in [0, 2π) and Φ in [0, π]."""
    w, x, y, z = np.moveaxis(np.asarray(quaternions, dtype=np.float64), -1, 0)
    cos, sin = np.hypot(w, z), np.hypot(x, y)
    total, difference = np.arctan2(-z, w), np.arctan2(-y, -x)
    # At Φ = 0 or π only one combination of φ1 and φ2 is defined; φ2 is then 0.
    total, difference = np.where(cos < 1e-12, difference, total), np.where(sin < 1e-12, total, difference)
    euler = np.stack([total + difference, 2 * np.arctan2(sin, cos), total - difference], axis=-1) % (2 * np.pi)
    return np.where(euler > 2 * np.pi - 1e-12, 0.0, euler)


def quaternions_from_vectors(vectors_rad: Array) -> Array:
    """Quaternions (..., 4) from rotation vectors (..., 3): the axis times the angle."""
    half = np.linalg.norm(vectors_rad, axis=-1, keepdims=True) / 2
    return np.concatenate([np.cos(half), vectors_rad / 2 * np.sinc(half / np.pi)], axis=-1)


def matrices_from_quaternions(quaternions: ArrayLike) -> Array:
    """Matrices (..., 3, 3) that take sample coordinates to crystal coordinates."""
    w, x, y, z = np.moveaxis(np.asarray(quaternions, dtype=np.float64), -1, 0)
    rows = (
        (1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        (2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    )
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)


def quaternions_from_matrices(matrices: Array) -> Array:
    """The inverse of `matrices_from_quaternions`."""
    return with_positive_scalar(np.roll(Rotation.from_matrix(matrices).as_quat(), 1, axis=-1))


def angle_deg(quaternion_dot: Array) -> Array:
    """The rotation angle between two orientations, from the dot product of their quaternions."""
    return np.degrees(2 * np.arccos(np.minimum(np.abs(quaternion_dot), 1.0)))
