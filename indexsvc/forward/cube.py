"""A master pattern on the faces of a cube, from which a pattern and its slopes are read quickly.

A direction finds its place on a face by one division, and need not be a unit vector. Each cell holds the four
terms of its interpolation as 16-bit integers, so a pixel reads eight bytes. Faces that symmetry makes equal are stored
once, which lets a cubic phase stay in the processor's cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import inlined_kernel, inner_kernel
from indexsvc.compiled.pairs import gather_two, unpaired
from indexsvc.compiled.vectors import (
    LANES,
    aligned_zeros,
    as_integers,
    floor,
    in_large_pages,
    larger,
    load,
    magnitude,
    repeat,
    smaller,
    store,
    where,
)
from indexsvc.forward.gradients import evenly_blurred_along
from indexsvc.forward.master import MasterPattern

#: A tile holds this many directions.
TILE = 256

#: The limits of a cell's width at the middle of a face, where it is widest, in degrees.
_FINEST_CELL_DEG = 0.18
_COARSEST_CELL_DEG = 0.8
#: A face's edge lies this fraction of a cell inside its last cell, so that no direction falls beyond that.
_EDGE = 0.01
_LARGEST_VALUE = 32_000
_THREEFOLD_ABOUT_111 = np.full(4, 0.5)


class Cube(NamedTuple):
    """A master pattern with a mean of about 0, on an arbitrary scale.

    On the face across z, a direction has the coordinates (x/z, y/z). The others follow by cycling x, y and z.

    Attributes:
        cells: int64, flat: for each face, row and column, four int16 values: that at the cell's upper left corner, its
            rise along the upper side and along the left one, and the twist.
        side: The cells along a face's side.
        axis_step: How far apart the faces across z, x and y start. It is 0 if they are equal.
        sign_step: How far after a face its opposite one starts. It is 0 if they are equal.
    """

    cells: Array
    side: int
    axis_step: int
    sign_step: int

    @classmethod
    def of(cls, master: MasterPattern, sigma_deg: float = 0, finely: bool = False) -> "Cube":
        """Tabulate a master pattern after a Gaussian blur of this σ, in cells that add little to it.

        `finely` makes the cells so small that their differing sizes do not show. The table is then slower to read.
        """
        own_pixel_deg = 180 / (master.hemispheres.shape[1] - 1)
        cell_deg = np.clip(
            max(sigma_deg / 2.5 if finely else sigma_deg, own_pixel_deg / 2), _FINEST_CELL_DEG, _COARSEST_CELL_DEG
        )
        side = math.ceil(2 / math.radians(cell_deg))
        north, south = master.hemispheres
        signs = (1,) if np.allclose(north, south[::-1, ::-1], rtol=0, atol=1e-3 * north.std()) else (1, -1)
        axes = (0,) if np.abs(master.phase.symmetry @ _THREEFOLD_ABOUT_111).max() > 1 - 1e-6 else (0, 1, 2)

        nodes = np.arange(side + 1, dtype=np.float32) * np.float32(2 / (side - _EDGE)) - 1
        face = unit(np.stack(np.broadcast_arrays(nodes, nodes[:, None], np.float32(1)), axis=-1))
        directions = np.stack([sign * np.roll(face, axis, axis=-1) for sign in signs for axis in axes])
        values = evenly_blurred_along(master, sigma_deg, directions)
        values -= values.mean()
        rises = np.diff(values, axis=2)
        terms = values[:, :-1, :-1], rises[:, :-1], np.diff(values[:, :, :-1], axis=1), np.diff(rises, axis=1)
        scale = np.float32(_LARGEST_VALUE / max(1e-30, *(max(term.max(), -term.min()) for term in terms)))
        cells = in_large_pages(*terms[0].shape, 4, dtype=np.int16)
        for number, term in enumerate(terms):
            cells[..., number] = np.rint(term * scale)
        return cls(
            cells.view(np.int64).ravel(), side, side**2 * (len(axes) > 1), side**2 * len(axes) * (len(signs) > 1)
        )

    def deviation(self) -> float:
        """The standard deviation of the table's values."""
        return float(self.cells.view(np.int16)[::4].std())


class Tile(NamedTuple):
    """Room for `TILE` directions on their way through `locate`, `fetch` and `read`.

    Each of those is a few short loops. The processor overlaps the turns of a short loop, and not those of a long one.

    Attributes:
        placing: float32 (12,): for each of the crystal's axes, a row of the rotation, and that row times the shift.
        places: float32 (5 × TILE,): each one's two coordinates, its axis, and how far it lies across and down its cell.
        numbers: int32 (TILE,): the number of its cell.
        terms: int32 (2 × TILE,): the two pairs of that cell.
    """

    placing: Array
    places: Array
    numbers: Array
    terms: Array

    @classmethod
    def empty(cls) -> "Tile":
        """Make the room."""
        numbers, terms = (aligned_zeros(size, dtype=np.int32) for size in (TILE, 2 * TILE))
        return cls(np.zeros(12, np.float32), aligned_zeros(5 * TILE), numbers, terms)


@inner_kernel
def aim(matrix: Array, shift: Array, tile: Tile) -> None:
    """Have `locate` add a shift (3,) to its points, and rotate them by a matrix (3, 3) into the crystal's frame."""
    for axis in range(3):
        tile.placing[4 * axis + 3] = 0
        for other in range(3):
            tile.placing[4 * axis + other] = matrix[axis, other]
            tile.placing[4 * axis + 3] += matrix[axis, other] * shift[other]


@inlined_kernel
def locate(cube: Cube, points: Array, first: int, count: int, to: int, tile: Tile) -> None:
    """Find where some points fall on the cube.

    Args:
        cube: The table.
        points: float32 (3, n). They may have any length.
        first: The first point to take.
        count: How many to take, which is a multiple of 16.
        to: Where in the tile to note them.
        tile: It has been aimed, and receives their `places` and `numbers`.
    """
    placing, places, numbers, _ = tile
    xs, ys, zs = points[0], points[1], points[2]
    for at in range(to, to + count, LANES):
        a, b, c = load(xs, first - to + at), load(ys, first - to + at), load(zs, first - to + at)
        for axis in range(3):
            along = repeat(placing, 4 * axis + 3) + a * repeat(placing, 4 * axis)
            store(
                places, axis * TILE + at, along + b * repeat(placing, 4 * axis + 1) + c * repeat(placing, 4 * axis + 2)
            )
    for at in range(to, to + count, LANES):
        x, y, z = load(places, at), load(places, TILE + at), load(places, 2 * TILE + at)
        is_across_z = magnitude(z) > larger(magnitude(x), magnitude(y))
        is_across_x = magnitude(x) > magnitude(y)
        major = where(is_across_z, z, where(is_across_x, x, y))
        inverse = 1 / major
        face = where(is_across_z, 0, where(is_across_x, 1, 2))
        store(places, at, where(is_across_z, x, where(is_across_x, y, z)) * inverse)
        store(places, TILE + at, where(is_across_z, y, where(is_across_x, z, x)) * inverse)
        store(places, 2 * TILE + at, face)
        store(places, 3 * TILE + at, face * cube.axis_step + where(major < 0, cube.sign_step, 0))
    half = np.float32((cube.side - _EDGE) / 2)
    for at in range(to, to + count, LANES):
        col, row = load(places, at) * half + half, load(places, TILE + at) * half + half
        number = floor(row) * cube.side + (floor(col) + load(places, 3 * TILE + at))
        store(places, 3 * TILE + at, col - floor(col))
        store(places, 4 * TILE + at, row - floor(row))
        # The limits keep a direction that is not finite inside the table.
        store(numbers, at, as_integers(smaller(larger(number, 0), len(cube.cells) - 1)))


@inlined_kernel
def fetch(cube: Cube, at: int, tile: Tile) -> None:
    """Copy the cells of 16 located directions, from the position `at` in a tile, into its `terms`."""
    upper, lower = gather_two(cube.cells, tile.numbers, at)
    store(tile.terms, at, upper)
    store(tile.terms, TILE + at, lower)


@inlined_kernel
def read(at: int, tile: Tile) -> tuple[Any, Any, Any, Any]:
    """The values of 16 fetched directions, and their slopes by rotations about the crystal's x, y and z.

    The slopes are for a rotation of `slope_unit` radians.
    """
    places = tile.places
    u, v = load(places, at), load(places, TILE + at)
    across, down = load(places, 3 * TILE + at), load(places, 4 * TILE + at)
    upper_left, upper_rise = unpaired(load(tile.terms, at))
    left_rise, twist = unpaired(load(tile.terms, TILE + at))
    by_u = upper_rise + down * twist
    by_v = left_rise + across * twist
    value = upper_left + down * left_rise + across * by_u

    # A rotation ω changes the value along d by ω · (d × ∇M). In the face's own axes, d is along (u, v, 1).
    outwards = u * by_u + v * by_v
    first = 0 - v * outwards - by_v
    second = u * outwards + by_u
    third = u * by_v - v * by_u
    is_across_z = load(places, 2 * TILE + at) < 0.5
    is_across_x = load(places, 2 * TILE + at) < 1.5
    return (
        value,
        where(is_across_z, first, where(is_across_x, third, second)),
        where(is_across_z, second, where(is_across_x, first, third)),
        where(is_across_z, third, where(is_across_x, second, first)),
    )


@inner_kernel
def slope_unit(cube: Cube) -> float:
    """The width of a cell at the middle of a face, in radians."""
    return 2 / (cube.side - _EDGE)
