"""The cube's values and slopes, against a function whose derivatives are known."""

import numba
import numpy as np
import pytest

from indexsvc.compiled.vectors import store
from indexsvc.crystal import Phase
from indexsvc.forward import MasterPattern
from indexsvc.forward.cube import TILE, Cube, Tile, aim, fetch, locate, read, slope_unit
from indexsvc.forward.lambert import sphere_directions
from tests.oracles import unit_rows

#: A space group, a function of that symmetry, and how many faces it needs.
CASES = [
    (1, lambda x, y, z: np.sin(3 * x + 1) * np.cos(2 * y) + np.sin(2 * z + x), 6),
    (2, lambda x, y, z: np.cos(3 * x + y) + 2 * y * z, 3),
    (195, lambda x, y, z: 5 * x * y * z, 2),
    (221, lambda x, y, z: x**4 + y**4 + z**4, 1),
]


def look_up(cube, points):
    tile = Tile.empty()
    return _look_up(cube, points, tile), tile.numbers


@numba.njit
def _look_up(cube, points, tile):
    out = np.empty((4, TILE), np.float32)
    aim(np.eye(3, dtype=np.float32), np.zeros(3, np.float32), tile)
    locate(cube, points, 0, TILE, 0, tile)
    for at in range(0, TILE, 16):
        fetch(cube, at, tile)
        for number, values in enumerate(read(at, tile)):
            store(out[number], at, values)
    out[1:] /= slope_unit(cube)
    return out


@pytest.mark.parametrize(("number", "function", "faces"), CASES)
def test_values_and_slopes_by_rotation(number, function, faces):
    values = 5 + function(*np.moveaxis(sphere_directions(301), -1, 0))
    cube = Cube.of(MasterPattern(Phase.from_number("", number), values))
    assert len(cube.cells) == faces * cube.side**2

    points = np.random.default_rng(0).normal(size=(TILE, 3))
    points[:4] = [(1, 1, 1), (-1, 1, 0), (0, 0, -2), (0, -1, -1)]  # on the corners and the edges
    found, _ = look_up(cube, np.ascontiguousarray(points.T, np.float32))
    along = unit_rows(points)
    expected = function(*along.T)
    scale, offset = np.polyfit(expected, found[0], 1)
    np.testing.assert_allclose((found[0] - offset) / scale, expected, atol=0.01)
    slopes = [(function(*(along + 1e-6 * np.cross(axis, along)).T) - expected) / 1e-6 for axis in np.eye(3)]
    # The master pattern's own grid has kinks along its diagonals, where a few slopes are further off.
    assert np.quantile(np.abs(found[1:] / scale - slopes), 0.97) < 0.05


def test_a_direction_that_is_not_finite_stays_inside_the_table(master):
    cube = Cube.of(master, 0.5)
    points = np.random.default_rng(0).choice([np.nan, np.inf, -np.inf, 0, 1], (3, TILE)).astype(np.float32)
    numbers = look_up(cube, points)[1]
    assert 0 <= numbers.min() <= numbers.max() < len(cube.cells)
