"""Reading a master pattern along rotated directions, which projects it onto a detector.

The kernels rotate, map to the Lambert square and interpolate in one pass, which scipy.ndimage cannot do as quickly.
"""

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import for_spans, kernel
from indexsvc.compiled.lookup import lookup4
from indexsvc.compiled.pairs import gather_two
from indexsvc.compiled.vectors import LANES, load, repeat, store
from indexsvc.crystal import matrices_from_quaternions
from indexsvc.errors import InputError
from indexsvc.forward.lambert import to_square
from indexsvc.forward.master import MasterPattern

_IDENTITY = np.eye(3, dtype=np.float32)[None]  # As a stack of one rotation matrix.
_BLOCK_ORIENTATIONS = 256  # A thread projects at most this many at a time.
_TILE = 512  # directions
_PIXEL_BYTES = 16  # A pixel of the tables that `lookup4` reads holds four float32 values.


class Projector:
    """Reads a master pattern along fixed sample directions, for any orientations, by bilinear interpolation.

    Call it with quaternions (orientations, 4) to get float32 intensities (orientations, directions).

    Args:
        master: The master pattern.
        directions: Unit vectors (..., 3) in the sample frame, such as `Detector.directions()`. They are flattened.

    Example:
        >>> import numpy as np
        >>> from indexsvc.forward import Detector, Projector, load_master
        >>> detector = Detector((60, 80), pc=(0.5, 0.3, 0.6))
        >>> project = Projector(load_master("master.h5"), detector.directions())
        >>> project(np.array([[1.0, 0, 0, 0]])).shape
        (1, 4800)
    """

    def __init__(self, master: MasterPattern, directions: Array) -> None:
        self._master = master
        self._directions = _as_columns(directions)

    def __call__(self, orientations: Array) -> Array:
        """Project the master pattern for each orientation.

        Args:
            orientations: Quaternions (orientations, 4), scalar part first, that take sample directions to crystal
                directions.

        Returns:
            float32 (orientations, directions), in the master pattern's unit of intensity.

        Raises:
            InputError: The orientations are not finite, or have another shape.
        """
        matrices = _rotation_matrices(orientations)
        intensities = np.empty((len(matrices), self._directions.shape[1]), np.float32)

        def project(span: slice) -> None:
            _project(self._master.hemispheres, self._directions, matrices[span], intensities[span])

        for_spans(project, len(intensities), _BLOCK_ORIENTATIONS)
        return intensities


class MixingProjector:
    """A `Projector` for a weighted sum of four master patterns, whose weights differ from one direction to the next.

    Args:
        patterns: The four patterns (4, 2, side, side).
        directions: Unit vectors (n, 3) in the sample frame.
        gains: The weight (n, 4) of each pattern along each direction.
    """

    def __init__(self, patterns: Array, directions: Array, gains: Array) -> None:
        self._table = np.ascontiguousarray(np.moveaxis(patterns, 0, -1), np.float32)
        self._directions = _as_columns(directions)
        self._gains = np.ascontiguousarray(gains, np.float32)

    def __call__(self, orientations: Array) -> Array:
        """Project float32 intensities (orientations, directions) for quaternions (orientations, 4)."""
        matrices = _rotation_matrices(orientations)
        intensities = np.empty((len(matrices), len(self._gains)), np.float32)

        def project(span: slice) -> None:
            _project_mixed(self._table, self._directions, self._gains, matrices[span], intensities[span])

        for_spans(project, len(intensities), _BLOCK_ORIENTATIONS)
        return intensities


def sample_hemispheres(hemispheres: Array, directions: Array) -> Array:
    """The float32 values (...) of hemispheres (2, side, side) along unit vectors (..., 3) in their own frame."""
    return weighted_projection(hemispheres, directions, np.array([[1.0, 0, 0, 0]]), np.ones(1))


def weighted_projection(hemispheres: Array, directions: Array, orientations: Array, weights: Array) -> Array:
    """The sum of the projections for several orientations, each times its weight. For small rotations it is a blur.

    Args:
        hemispheres: (2, side, side), as in a `MasterPattern`.
        directions: Unit vectors (..., 3).
        orientations: Quaternions (n, 4).
        weights: (n,).

    Returns:
        float32 (...).
    """
    flat = directions.reshape(-1, 3)
    table = np.ascontiguousarray(hemispheres, np.float32)
    matrices = _rotation_matrices(orientations)
    values = np.empty(len(flat), np.float32)

    def project(span: slice) -> None:
        _project_weighted(table, _as_columns(flat[span]), matrices, weights.astype(np.float32), values[span])

    for_spans(project, len(flat), 32 * _TILE, _TILE)
    return values.reshape(directions.shape[:-1])


def stereographic(hemispheres: Array, side: int, outside: float = 0) -> Array:
    """Resample both hemispheres from the Lambert square to the stereographic projection.

    Args:
        hemispheres: (2, n, n), as in a `MasterPattern`.
        side: The pixels across each result.
        outside: The value for the corners, which lie outside the equator.

    Returns:
        float32 (2, side, side), with x along the columns and y along the rows.
    """
    axis = np.linspace(-1, 1, side, dtype=np.float32)
    y, x = np.meshgrid(axis, axis, indexing="ij")
    radius_squared = x**2 + y**2
    north = np.stack([2 * x, 2 * y, np.abs(1 - radius_squared)], axis=-1) / (1 + radius_squared)[..., None]
    mirror_z = np.array([1, 1, -1], np.float32)
    values = sample_hemispheres(hemispheres, np.stack([north, north * mirror_z]))
    return np.where(radius_squared <= 1, values, np.float32(outside))


def touched_pixels(side: int, directions: Array) -> Array:
    """The pixels, as bool (2, side, side), that `sample_hemispheres` reads for unit vectors (..., 3)."""
    columns = _as_columns(directions)
    count = columns.shape[1]
    corner = np.empty(count, np.uint32)
    across = np.empty(count, np.float32)
    down = np.empty(count, np.float32)
    _locate(side, columns, _IDENTITY[0], corner, across, down)
    touched = np.zeros(2 * side * side, bool)
    for offset in (0, 1, side, side + 1):
        touched[corner + offset] = True
    return touched.reshape(2, side, side)


def _as_columns(directions: Array) -> Array:
    """Directions (..., 3) as the kernels take them: float32 (3, n)."""
    return np.ascontiguousarray(directions.reshape(-1, 3).T, dtype=np.float32)


def _rotation_matrices(orientations: Array) -> Array:
    if orientations.ndim != 2 or orientations.shape[1] != 4 or not np.isfinite(orientations).all():
        raise InputError("Orientations must be finite quaternions of shape (n, 4).")
    return matrices_from_quaternions(unit(orientations)).astype(np.float32)


@kernel
def _locate(side: int, directions: Array, matrix: Array, corner: Array, across: Array, down: Array) -> None:
    """Find where directions (3, n), rotated by a float32 matrix, fall on the grid.

    `corner` receives the flat index of the first of the four pixels around each direction. `across` and `down` receive
    the distances from that pixel, in pixels. The loop is pure arithmetic, so that it vectorises.
    """
    half = np.float32((side - 1) / 2)
    last_corner = np.int32(side - 2)
    xs, ys, zs = directions[0], directions[1], directions[2]
    (m00, m01, m02), (m10, m11, m12), (m20, m21, m22) = matrix
    for p in range(len(corner)):
        z = m20 * xs[p] + m21 * ys[p] + m22 * zs[p]
        x = m00 * xs[p] + m01 * ys[p] + m02 * zs[p]
        y = m10 * xs[p] + m11 * ys[p] + m12 * zs[p]
        a, b = to_square(x, y, z)
        exact_col = a * half + half
        exact_row = b * half + half
        col = max(min(np.int32(exact_col), last_corner), np.int32(0))
        row = max(min(np.int32(exact_row), last_corner), np.int32(0))
        across[p] = exact_col - np.float32(col)
        down[p] = exact_row - np.float32(row)
        first_row = side if z < 0 else 0  # The southern hemisphere's rows follow the northern one's.
        corner[p] = (row + first_row) * side + col


@kernel
def _project(hemispheres: Array, directions: Array, matrices: Array, out: Array) -> None:
    """Fill `out` (matrices, directions) by bilinear interpolation."""
    side = hemispheres.shape[1]
    count = directions.shape[1]
    values = hemispheres.reshape(-1)
    corner = np.empty(count, np.uint32)
    across = np.empty(count, np.float32)
    down = np.empty(count, np.float32)
    right = np.uint64(1)  # Unsigned indices spare numba its test for negative ones.
    below = np.uint64(side)
    for n in range(len(matrices)):
        _locate(side, directions, matrices[n], corner, across, down)
        pattern = out[n]
        for p in range(count):
            at = np.uint64(corner[p])
            upper = values[at] + across[p] * (values[at + right] - values[at])
            lower = values[at + below] + across[p] * (values[at + below + right] - values[at + below])
            pattern[p] = upper + down[p] * (lower - upper)


@kernel
def _project_weighted(hemispheres: Array, directions: Array, matrices: Array, weights: Array, out: Array) -> None:
    """Fill `out` (directions,). They are taken a tile at a time, whose part of the table stays in the cache."""
    side = hemispheres.shape[1]
    upper_rows = hemispheres.reshape(-1)
    lower_rows = upper_rows[side:]
    tile = np.empty((3, _TILE), np.float32)
    corner = np.empty(_TILE, np.uint32)
    across = np.empty(_TILE, np.float32)
    down = np.empty(_TILE, np.float32)
    sums = np.empty(_TILE, np.float32)
    for first in range(0, len(out), _TILE):
        for axis in range(3):
            for p in range(_TILE):
                tile[axis, p] = directions[axis, min(first + p, len(out) - 1)]
        sums[:] = 0
        for n in range(len(matrices)):
            _locate(side, tile, matrices[n], corner, across, down)
            for at in range(0, _TILE, LANES):
                left, right = gather_two(upper_rows, corner, at)
                upper = left + load(across, at) * (right - left)
                left, right = gather_two(lower_rows, corner, at)
                lower = left + load(across, at) * (right - left)
                store(sums, at, load(sums, at) + (upper + load(down, at) * (lower - upper)) * repeat(weights, n))
        for p in range(min(_TILE, len(out) - first)):
            out[first + p] = sums[p]


@kernel
def _project_mixed(table: Array, directions: Array, gains: Array, matrices: Array, out: Array) -> None:
    """Fill `out` (matrices, directions) with the weighted sum of the four patterns in `table` (2, side, side, 4)."""
    side = table.shape[1]
    count = directions.shape[1]
    table_address = table.ctypes.data
    corner = np.empty(count, np.uint32)
    across = np.empty(count, np.float32)
    down = np.empty(count, np.float32)
    for n in range(len(matrices)):
        _locate(side, directions, matrices[n], corner, across, down)
        for p in range(count):
            address = table_address + _PIXEL_BYTES * np.int64(corner[p])
            a, b, c, d = lookup4(address, _PIXEL_BYTES * side, across[p], down[p])
            out[n, p] = a * gains[p, 0] + b * gains[p, 1] + c * gains[p, 2] + d * gains[p, 3]


@kernel
def project_with_slopes(table: Array, directions: Array, matrix: Array, out: Array) -> None:
    """Project one pattern, with its derivatives by rotations about the crystal's x, y and z.

    Args:
        table: float32 (2, side, side, 4), from `gradient_table`.
        directions: float32 unit vectors (3, n).
        matrix: The float32 rotation (3, 3) that takes them to the crystal frame.
        out: float32 (4, n). It receives the pattern and then its three derivatives, per radian.
    """
    side = table.shape[1]
    count = directions.shape[1]
    corner = np.empty(count, np.uint32)
    across = np.empty(count, np.float32)
    down = np.empty(count, np.float32)
    _locate(side, directions, matrix, corner, across, down)
    table_address = table.ctypes.data
    values = out[0]
    by_x, by_y, by_z = out[1], out[2], out[3]
    for p in range(count):
        address = table_address + _PIXEL_BYTES * np.int64(corner[p])
        values[p], by_x[p], by_y[p], by_z[p] = lookup4(address, _PIXEL_BYTES * side, across[p], down[p])
