"""Recovery of a map's grid from the coordinates of its points."""

from dataclasses import replace

import numpy as np
import pytest

from indexsvc_client import InputError, MapGrid
from indexsvc_client.grid.coordinates import grid_from_coordinates


@pytest.mark.parametrize("seed", range(20))
def test_grids_are_found_from_rounded_shuffled_coordinates_with_holes(seed):
    rng = np.random.default_rng(seed)
    full = replace(MapGrid.full((9, 700)), hexagonal=seed % 2 == 1).with_step(rng.uniform(0.01, 3))
    kept = np.append(0, rng.permutation(np.arange(1, len(full)))[:5000])
    x, y = (np.round(values[kept] - 17.3, 4).astype(np.float32) for values in full.coordinates())
    found = grid_from_coordinates(x, y)
    assert found.hexagonal == full.hexagonal and found.step_um == pytest.approx(full.step_um, rel=2e-3)
    np.testing.assert_array_equal([found.row, found.col], [full.row[kept], full.col[kept]])


def assert_fits(full, x, y):
    found = grid_from_coordinates(x, y)
    assert found.hexagonal == full.hexagonal and found.step_um == pytest.approx(full.step_um, rel=0.05)
    np.testing.assert_array_equal([found.row, found.col], [full.row, full.col])


@pytest.mark.parametrize("step", [0.12, 0.15, 0.25, 0.35, 0.7])
def test_five_significant_digits(step):
    full = MapGrid.full((2, int(1300 / step))).with_step(step)
    assert_fits(full, *([float(f"{value:.5g}") for value in values] for values in full.coordinates()))


@pytest.mark.parametrize("rounding", [np.rint, np.floor])
@pytest.mark.parametrize(("step", "hexagonal"), [(2.5, False), (3.3, False), (86.4, False), (7, True), (86.4, True)])
def test_whole_numbers(rounding, step, hexagonal):
    full = (MapGrid.staggered((12, 15)) if hexagonal else MapGrid.full((12, 15))).with_step(step)
    assert_fits(full, *map(rounding, full.coordinates()))


@pytest.mark.parametrize("rounding", [np.rint, np.asarray])
def test_each_point_may_scatter_about_its_place(rounding):
    full = MapGrid.full((8, 9)).with_step(50)
    assert_fits(full, *rounding(full.coordinates() + np.random.default_rng(0).uniform(-2, 2, (2, 72))))


def test_distant_tiles_and_missing_columns_are_not_taken_for_scatter_or_rounding():
    for cols in ([0, 1, 2, 100, 101, 102], [0, 1, 3, 4, 6, 7]):
        grid = MapGrid(np.repeat([0, 1], 6), np.tile(cols, 2)).with_step(1)
        assert_fits(grid, *grid.coordinates())


def test_scattered_points_are_refused():
    with pytest.raises(InputError, match="regular grid"):
        grid_from_coordinates(*np.random.default_rng(0).uniform(0, 100, (2, 50)))
