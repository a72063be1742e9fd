"""A master pattern on the faces of a cube, from which a pattern and its slopes are read quickly.

A direction finds its place on a face by one division, and need not be a unit vector. Each cell holds the four
terms of its interpolation as 16-bit integers, so a pixel reads eight bytes. Faces that symmetry makes equal are stored
once, which lets a cubic phase stay in the processor's cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import inner_kernel
from indexsvc.compiled.pairs import gather_two, unpaired
from indexsvc.compiled.vectors import (
    as_integers,
    floor,
    larger,
    load,
    magnitude,
    smaller,
    store,
    where,
)
from indexsvc.forward.gradients import evenly_blurred_along
from indexsvc.forward.master import MasterPattern

#: `locate` and `read` take up to this many directions at a time.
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
        cells = np.empty((*terms[0].shape, 4), np.int16)
        for number, term in enumerate(terms):
            cells[..., number] = np.rint(term * scale)
        return cls(
            cells.view(np.int64).ravel(), side, side**2 * (len(axes) > 1), side**2 * len(axes) * (len(signs) > 1)
        )

    def deviation(self) -> float:
        """The standard deviation of the table's values."""
        return float(self.cells.view(np.int16)[::4].std())


@inner_kernel
def locate(cube: Cube, x: Any, y: Any, z: Any, at: int, places: Array, numbers: Array) -> None:
    """Find where 16 crystal directions fall on the cube, and note that from the position `at` in a tile.

    Args:
        cube: The table.
        x: The directions' first components, as a vector. They may have any length.
        y: The directions' second components.
        z: The directions' third components.
        at: A multiple of 16, below `TILE`.
        places: float32 (3 × TILE,): receives each one's two coordinates and its axis.
        numbers: int32 (TILE,): receives the number of its cell.
    """
    is_across_z = magnitude(z) > larger(magnitude(x), magnitude(y))
    is_across_x = magnitude(x) > magnitude(y)
    major = where(is_across_z, z, where(is_across_x, x, y))
    inverse = 1 / major
    u = where(is_across_z, x, where(is_across_x, y, z)) * inverse
    v = where(is_across_z, y, where(is_across_x, z, x)) * inverse
    axis = where(is_across_z, 0, where(is_across_x, 1, 2))
    half = (cube.side - _EDGE) / 2
    number = floor(v * half + half) * cube.side + floor(u * half + half)
    number += axis * cube.axis_step + where(major < 0, cube.sign_step, 0)
    store(places, at, u)
    store(places, TILE + at, v)
    store(places, 2 * TILE + at, axis)
    # The limits keep a direction that is not finite inside the table.
    store(numbers, at, as_integers(smaller(larger(number, 0), len(cube.cells) - 1)))


@inner_kernel
def read(cube: Cube, places: Array, numbers: Array, at: int) -> tuple[Any, Any, Any, Any]:
    """The values of 16 located directions, and their slopes by rotations about the crystal's x, y and z.

    The slopes are for a rotation of `slope_unit` radians.
    """
    u = load(places, at)
    v = load(places, TILE + at)
    half = (cube.side - _EDGE) / 2
    across = (u * half + half) - floor(u * half + half)
    down = (v * half + half) - floor(v * half + half)
    upper, lower = gather_two(cube.cells, numbers, at)
    upper_left, upper_rise = unpaired(upper)
    left_rise, twist = unpaired(lower)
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
