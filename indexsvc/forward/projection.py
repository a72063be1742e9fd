"""Projection of a master pattern onto a detector."""

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import for_spans, kernel
from indexsvc.compiled.lookup import lookup4
from indexsvc.crystal import matrices_from_quaternions
from indexsvc.errors import InputError
from indexsvc.forward.lambert import to_square
from indexsvc.forward.master import MasterPattern

_IDENTITY = np.eye(3, dtype=np.float32)[None]


def _columns(directions: Array) -> Array:
    return np.ascontiguousarray(directions.reshape(-1, 3).T, dtype=np.float32)


def _matrices(orientations: Array) -> Array:
    if orientations.ndim != 2 or orientations.shape[1] != 4 or not np.isfinite(orientations).all():
        raise InputError("Orientations must be finite quaternions of shape (n, 4).")
    return matrices_from_quaternions(unit(orientations)).astype(np.float32)


class Projector:
    """Reads a master pattern, by bilinear interpolation, along fixed sample directions (n, 3)."""

    def __init__(self, master: MasterPattern, directions: Array) -> None:
        self._master = master
        self._directions = _columns(directions)

    def __call__(self, orientations: Array) -> Array:
        """float32 intensities (orientations, directions) for quaternions (orientations, 4)."""
        matrices = _matrices(orientations)
        out = np.empty((len(matrices), self._directions.shape[1]), np.float32)
        hemispheres = self._master.hemispheres
        for_spans(lambda span: _project(hemispheres, self._directions, matrices[span], out[span]), len(out), 256)
        return out


class MixingProjector:
    """Like a `Projector`, for a sum of four patterns (4, 2, side, side), each with a gain (n, 4) along each
    direction."""

    def __init__(self, patterns: Array, directions: Array, gains: Array) -> None:
        self._table = np.ascontiguousarray(np.moveaxis(patterns, 0, -1), np.float32)
        self._directions, self._gains = _columns(directions), np.ascontiguousarray(gains, np.float32)

    def __call__(self, orientations: Array) -> Array:
        matrices, fixed = _matrices(orientations), (self._table, self._directions, self._gains)
        out = np.empty((len(matrices), len(self._gains)), np.float32)
        for_spans(lambda span: _project_mixed(*fixed, matrices[span], out[span]), len(out), 256)
        return out


def sample_hemispheres(hemispheres: Array, directions: Array) -> Array:
    """The values of hemispheres (2, side, side) along unit crystal directions (..., 3)."""
    out = np.empty(directions.shape[:-1], np.float32)
    _project(np.ascontiguousarray(hemispheres, np.float32), _columns(directions), _IDENTITY, out.reshape(1, -1))
    return out


def stereographic(hemispheres: Array, side: int, outside: float = 0) -> Array:
    """Both hemispheres (2, side, side) in stereographic projection, with x along the columns and y along the rows."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, side, dtype=np.float32)] * 2, indexing="ij")
    squares = x**2 + y**2
    north = np.stack([2 * x, 2 * y, np.abs(1 - squares)], axis=-1) / (1 + squares)[..., None]
    values = sample_hemispheres(hemispheres, np.stack([north, north * np.array([1, 1, -1], np.float32)]))
    return np.where(squares <= 1, values, np.float32(outside))


def touched_pixels(side: int, directions: Array) -> Array:
    """bool (2, side, side): the pixels that `sample_hemispheres` reads for these directions."""
    columns, touched = _columns(directions), np.zeros(2 * side * side, bool)
    corner, (across, down) = np.empty(columns.shape[1], np.uint32), np.empty((2, columns.shape[1]), np.float32)
    _locate(side, columns, _IDENTITY[0], corner, across, down)
    for offset in (0, 1, side, side + 1):
        touched[corner + offset] = True
    return touched.reshape(2, side, side)


def symmetry_correlation(master: MasterPattern) -> float:
    """The lowest correlation of a master pattern with itself, turned by one of its phase's rotations."""
    directions = unit(np.random.default_rng(0).normal(size=(4096, 3)))
    turned = Projector(master, directions)(master.phase.symmetry)
    turned = unit(turned - turned.mean(axis=1, keepdims=True))
    return float((turned @ turned[0]).min())


@kernel
def _locate(side: int, directions: Array, matrix: Array, corner: Array, across: Array, down: Array) -> None:
    """Where directions (3, n), turned by a float32 matrix, fall on the grid. It is pure arithmetic, and vectorises."""
    half, last = np.float32((side - 1) / 2), np.int32(side - 2)
    xs, ys, zs = directions[0], directions[1], directions[2]
    (m00, m01, m02), (m10, m11, m12), (m20, m21, m22) = matrix
    for p in range(len(corner)):
        z = m20 * xs[p] + m21 * ys[p] + m22 * zs[p]
        a, b = to_square(m00 * xs[p] + m01 * ys[p] + m02 * zs[p], m10 * xs[p] + m11 * ys[p] + m12 * zs[p], z)
        u, v = a * half + half, b * half + half
        col, row = max(min(np.int32(u), last), np.int32(0)), max(min(np.int32(v), last), np.int32(0))
        across[p], down[p] = u - np.float32(col), v - np.float32(row)
        corner[p] = (row + (side if z < 0 else 0)) * side + col


@kernel
def _project(hemispheres: Array, directions: Array, matrices: Array, out: Array) -> None:
    side, count = hemispheres.shape[1], directions.shape[1]
    values = hemispheres.reshape(-1)
    corner, across, down = np.empty(count, np.uint32), np.empty(count, np.float32), np.empty(count, np.float32)
    one, below = np.uint64(1), np.uint64(side)
    for n in range(len(matrices)):
        _locate(side, directions, matrices[n], corner, across, down)
        pattern = out[n]
        for p in range(count):
            at = np.uint64(corner[p])
            upper = values[at] + across[p] * (values[at + one] - values[at])
            lower = values[at + below] + across[p] * (values[at + below + one] - values[at + below])
            pattern[p] = upper + down[p] * (lower - upper)


@kernel
def _project_mixed(table: Array, directions: Array, gains: Array, matrices: Array, out: Array) -> None:
    side, count, base = table.shape[1], directions.shape[1], table.ctypes.data
    corner, across, down = np.empty(count, np.uint32), np.empty(count, np.float32), np.empty(count, np.float32)
    for n in range(len(matrices)):
        _locate(side, directions, matrices[n], corner, across, down)
        for p in range(count):
            a, b, c, d = lookup4(base + 16 * np.int64(corner[p]), 16 * side, across[p], down[p])
            out[n, p] = a * gains[p, 0] + b * gains[p, 1] + c * gains[p, 2] + d * gains[p, 3]


@kernel
def project_with_slopes(table: Array, directions: Array, matrix: Array, out: Array) -> None:
    """Fill float32 `out` (4, n) with a pattern and its three derivatives, from a `gradient_table`."""
    side, count = table.shape[1], directions.shape[1]
    corner, across, down = np.empty(count, np.uint32), np.empty(count, np.float32), np.empty(count, np.float32)
    _locate(side, directions, matrix, corner, across, down)
    base, values, by_x, by_y, by_z = table.ctypes.data, out[0], out[1], out[2], out[3]
    for p in range(count):
        values[p], by_x[p], by_y[p], by_z[p] = lookup4(base + 16 * np.int64(corner[p]), 16 * side, across[p], down[p])
