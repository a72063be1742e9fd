"""Crystal directions that cover the sphere evenly once the crystal's rotations have repeated them."""

import math

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.crystal import matrices_from_quaternions
from indexsvc.crystal.rotations import conjugate, multiply

#: How many of a direction's neighbours are listed. A hexagonal net has six.
NEIGHBOURS = 6

#: A direction on no axis of any point group. The sector is the part of the sphere nearer to it than to its copies.
_INSIDE = unit(np.array([0.31, 0.17, 1.0]))
#: The directions push each other apart this many times, each time by this fraction of any overlap.
_RELAXATIONS = 24
_PUSH = 0.3
_PUSHERS = 16  # the nearest directions, which may overlap one
#: They overlap if they are closer than this many times the side of a square of their share of the sphere.
_PERSONAL_SPACE = 1.2


def sector_directions(symmetry: Array, spacing_deg: float) -> Array:
    """Directions (n, 3) in one sector of a proper point group, each with an area of `spacing_deg` squared.

    A Fibonacci spiral is even inside the sector, but its edges do not meet their copies evenly. So the directions then
    push each other apart, across the edges too.

    Args:
        symmetry: The group's rotations, as quaternions (m, 4).
        spacing_deg: The distance between directions if they lay on a square net.
    """
    spacing = math.radians(spacing_deg)
    count = round(4 * math.pi / spacing**2)
    z = 1 - 2 * (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * math.pi * (3 - math.sqrt(5))
    spiral = np.column_stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z])
    matrices = matrices_from_quaternions(symmetry)
    directions = spiral[(spiral @ (matrices @ _INSIDE).T).max(axis=1) <= spiral @ _INSIDE + 1e-12]

    if len(symmetry) == 1:
        return directions
    near = _nearest_copies(directions, matrices, directions, _PUSHERS + 1)[:, 1:]
    for _ in range(_RELAXATIONS):
        away = directions[:, None] - _copies(directions, matrices)[near]
        overlap = np.maximum(_PERSONAL_SPACE * spacing - np.linalg.norm(away, axis=2, keepdims=True), 0)
        directions = unit(directions + _PUSH * (overlap * unit(away)).sum(axis=1))
    return directions


def axis_orientations(directions: Array) -> Array:
    """The quaternions (n, 4) of the smallest rotations that take +z to these directions (n, 3)."""
    x, y, z = directions.T
    return unit(np.column_stack([1 + z, -y, x, np.zeros(len(z))]))


def nearest_directions(directions: Array, symmetry: Array, targets: Array, count: int) -> tuple[Array, Array]:
    """Find the directions that are nearest to each of `targets` (targets, 3), under the symmetry.

    Returns:
        Their int32 numbers (targets, count); and for each the rotation about it, from 0 to 1 turn, that brings its
        `axis_orientations` nearest to the target's.
    """
    nearest = _nearest_copies(directions, matrices_from_quaternions(symmetry), targets, count)
    operation, number = np.divmod(nearest, len(directions))
    copies = multiply(symmetry[operation], axis_orientations(directions)[number])
    between = multiply(conjugate(copies), axis_orientations(targets)[:, None])
    return number.astype(np.int32), np.arctan2(between[..., 3], between[..., 0]) / np.pi % 1


def _copies(directions: Array, matrices: Array) -> Array:
    return (directions @ matrices.swapaxes(1, 2)).reshape(-1, 3)


def _nearest_copies(directions: Array, matrices: Array, targets: Array, count: int) -> Array:
    from scipy.spatial import KDTree  # slow to import

    _, nearest = KDTree(_copies(directions, matrices), balanced_tree=False).query(targets, k=range(1, count + 1))
    return nearest
