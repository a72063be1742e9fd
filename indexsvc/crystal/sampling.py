"""Uniform sampling of orientation space on the cubochoric grid (Roşca, Morawiec and De Graef 2014)."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans, kernel
from indexsvc.crystal.rotations import conjugate
from indexsvc.errors import InputError

MAX_GRID = 400  # The finest grid, in steps from the centre of the cube to a face.
_NEWTON_STEPS = 8  # The iterations that solve for the rotation angle of each shell.
_FACE_TOLERANCE = 1e-9  # Points on a face of the zone are kept, on both of the equivalent faces.


def grid_spacing_deg(grid: float) -> float:
    """The spacing of a grid in degrees: the edge of a cube with the volume of orientation space per grid point."""
    return math.degrees(math.pi ** (2 / 3) / grid)


def expected_count(symmetry: Array, grid: int) -> int:
    """About how many orientations `sample_fundamental_zone` gives."""
    return (2 * grid) ** 3 // len(symmetry)


def check_grid(grid: int) -> None:
    """Raise `InputError` unless `grid` is from 1 to `MAX_GRID`."""
    if not 1 <= grid <= MAX_GRID:
        raise InputError(f"`grid` must be between 1 and {MAX_GRID}, not {grid}.")


def sample_fundamental_zone(symmetry: Array, grid: int) -> Array:
    """Sample orientations uniformly: the points of the cubochoric grid that lie in the fundamental zone.

    Args:
        symmetry: The rotations of the crystal, as quaternions (m, 4) with the identity first, such as `Phase.symmetry`.
        grid: N of Chen et al. (2015), the number of steps from the centre of the cube to a face, from 1 to 400. The
            points are about 123° / N apart.

    Returns:
        Unit quaternions (w, x, y, z), float64 (n, 4), always in the same order. n is about (2N)³ / m.

    Raises:
        InputError: `grid` is out of range.

    Example:
        >>> from indexsvc.crystal import Phase, sample_fundamental_zone
        >>> sample_fundamental_zone(Phase("Ni", "Fm-3m").symmetry, 100).shape
        (333227, 4)
    """
    check_grid(grid)
    half_angles = _shell_angles(grid) / 2
    faces = np.ascontiguousarray(conjugate(symmetry)[1:])
    slabs = [np.empty((0, 4))] * (2 * grid)

    def sample(span: slice) -> None:
        for slab in range(span.start, span.stop):
            slabs[slab] = _sample_slab(slab - grid + 1, grid, np.cos(half_angles), np.sin(half_angles), faces)

    for_spans(sample, 2 * grid, largest=4, smallest=1)
    return np.concatenate(slabs)


def _shell_angles(grid: int) -> Array:
    """The rotation angle in radians (grid + 1,) of each cubic shell of points, from the centre outwards.

    Newton's method solves ω − sin ω = π (shell / grid)³. A fixed number of steps, in place of SciPy's test of
    convergence, keeps the orientations of a dictionary the same to the last bit.
    """
    volume = np.pi * (np.arange(1, grid + 1) / grid) ** 3
    angles = np.cbrt(6 * volume)
    for _ in range(_NEWTON_STEPS):
        angles -= (angles - np.sin(angles) - volume) / (1 - np.cos(angles))
    return np.concatenate([[0.0], angles])


@kernel
def _pyramid_to_sphere(first: float, second: float, height: float) -> tuple[float, float, float]:
    """The rotation axis of a point in the pyramid around ±z. Its base maps to a sixth of a sphere, with equal areas."""
    if abs(first) >= abs(second):
        major, minor = first, second
    else:
        major, minor = second, first
    if major == 0:
        return 0.0, 0.0, math.copysign(1.0, height)
    angle = math.pi / 12 * minor / major
    root2 = math.sqrt(2.0)
    scale = 2**0.25 * major / abs(height) / math.sqrt(root2 - math.cos(angle))
    along = scale * (root2 * math.cos(angle) - 1)
    across = scale * root2 * math.sin(angle)
    radius_squared = along * along + across * across
    lift = math.sqrt(1 - radius_squared / 4)  # the inverse Lambert azimuthal projection
    z = math.copysign(1.0, height) * (1 - radius_squared / 2)
    if abs(first) >= abs(second):
        return along * lift, across * lift, z
    return across * lift, along * lift, z


@kernel
def _sample_slab(i: int, grid: int, cosines: Array, sines: Array, faces: Array) -> Array:
    """The grid points (i, j, k) with this i that lie in the fundamental zone, as quaternions (n, 4).

    `cosines` and `sines` are of half of each shell's rotation angle. `faces` holds the inverse of each symmetry
    operation but the identity.
    """
    kept = np.empty((4 * grid * grid, 4))
    count = 0
    # Opposite faces of the cube hold the same rotations by 180°, so one of each pair is left out.
    for j in range(1 - grid, grid + 1):
        for k in range(1 - grid, grid + 1):
            shell = max(abs(i), abs(j), abs(k))
            if abs(k) == shell:
                x, y, z = _pyramid_to_sphere(float(i), float(j), float(k))
            elif abs(i) == shell:
                y, z, x = _pyramid_to_sphere(float(j), float(k), float(i))
            else:
                z, x, y = _pyramid_to_sphere(float(k), float(i), float(j))
            w, x, y, z = cosines[shell], sines[shell] * x, sines[shell] * y, sines[shell] * z
            # A point is in the zone if no equivalent has a smaller rotation angle, and so a larger |w|.
            for face in range(len(faces)):
                equivalent_w = faces[face, 0] * w + faces[face, 1] * x + faces[face, 2] * y + faces[face, 3] * z
                if abs(equivalent_w) > w + _FACE_TOLERANCE:
                    break
            else:
                kept[count, 0], kept[count, 1], kept[count, 2], kept[count, 3] = w, x, y, z
                count += 1
    return kept[:count].copy()
