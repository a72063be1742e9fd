"""Uniform sampling of orientation space on the cubochoric grid (Roşca, Morawiec and De Graef 2014)."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans, kernel
from indexsvc.crystal.rotations import conjugate
from indexsvc.errors import InputError

MAX_GRID = 400
_FACE_TOLERANCE = 1e-9  # Points on a face of the zone are kept, on both of the equivalent faces.


def grid_spacing_deg(grid: float) -> float:
    """The edge of a cube with the volume of one grid point's share of orientation space."""
    return math.degrees(math.pi ** (2 / 3) / grid)


def expected_count(symmetry: Array, grid: int) -> int:
    """About how many orientations `sample_fundamental_zone` gives."""
    return (2 * grid) ** 3 // len(symmetry)


def check_grid(grid: int) -> None:
    if not 1 <= grid <= MAX_GRID:
        raise InputError(f"The grid must be between 1 and {MAX_GRID}, not {grid}.")


def sample_fundamental_zone(symmetry: Array, grid: int) -> Array:
    """The points of the cubochoric grid that lie in the fundamental zone, as quaternions (n, 4).

    `grid` is the paper's N: the number of steps from the centre of the cube to a face.
    """
    check_grid(grid)
    # Each cube around the centre maps to one rotation angle ω, with ω − sin ω = π (shell / grid)³.
    volume = np.pi * (np.arange(1, grid + 1) / grid) ** 3
    angles = np.cbrt(6 * volume)
    for _ in range(8):
        angles -= (angles - np.sin(angles) - volume) / (1 - np.cos(angles))
    half_angles = np.concatenate([[0.0], angles / 2])
    faces = np.ascontiguousarray(conjugate(symmetry)[1:])
    slabs = [np.empty((0, 4))] * (2 * grid)

    def sample(span: slice) -> None:
        for slab in range(span.start, span.stop):
            slabs[slab] = _sample_slab(slab - grid + 1, grid, np.cos(half_angles), np.sin(half_angles), faces)

    for_spans(sample, 2 * grid, 4, 1)
    return np.concatenate(slabs)


@kernel
def _pyramid_to_sphere(first: float, second: float, height: float) -> tuple[float, float, float]:
    """The rotation axis of a point in the pyramid around ±z, by an equal-area map of its base to a sixth of a
    sphere."""
    major, minor = (first, second) if abs(first) >= abs(second) else (second, first)
    if major == 0:
        return 0.0, 0.0, math.copysign(1.0, height)
    turn = math.pi / 12 * minor / major
    root2 = math.sqrt(2.0)
    scale = 2**0.25 * major / abs(height) / math.sqrt(root2 - math.cos(turn))
    along, across = scale * (root2 * math.cos(turn) - 1), scale * root2 * math.sin(turn)
    radius2 = along * along + across * across
    lift = math.sqrt(1 - radius2 / 4)  # the inverse Lambert azimuthal projection
    z = math.copysign(1.0, height) * (1 - radius2 / 2)
    return (along * lift, across * lift, z) if abs(first) >= abs(second) else (across * lift, along * lift, z)


@kernel
def _sample_slab(i: int, grid: int, cosines: Array, sines: Array, faces: Array) -> Array:
    kept = np.empty((4 * grid * grid, 4))
    count = 0
    # Opposite faces of the cube hold the same half turns, so one of each pair is left out.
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
            for face in range(len(faces)):
                rival = faces[face, 0] * w + faces[face, 1] * x + faces[face, 2] * y + faces[face, 3] * z
                if abs(rival) > w + _FACE_TOLERANCE:
                    break
            else:
                kept[count, 0], kept[count, 1], kept[count, 2], kept[count, 3] = w, x, y, z
                count += 1
    return kept[:count].copy()
