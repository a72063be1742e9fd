import numpy as np
import pytest

from indexsvc.errors import InputError
from indexsvc_client.classification.neighborhood import neighborhood_similarity, overlaps
from indexsvc_client.grid.map_grid import MapGrid


@pytest.mark.parametrize("hexagonal", [False, True])
@pytest.mark.parametrize(("seed", "id_step"), [(0, 1), (1, 1 << 13), (2, 1 << 20)])
def test_similarity_matches_sets_and_distances_on_a_shuffled_map_with_holes(hexagonal, seed, id_step):
    """With a large step, the IDs have the same low bits."""
    rng = np.random.default_rng(seed)
    row, col = np.divmod(rng.permutation(63)[:50], 9)
    ids = np.array([rng.permutation(14)[:6] for _ in row]) * id_step
    ids[rng.random(len(ids)) < 0.3, 4:] = -1
    ids[:3] = -1
    places = np.column_stack([col + row % 2 / 2, row * 0.866]) if hexagonal else np.column_stack([col, row])
    grid = MapGrid(row, col, hexagonal)
    mean = neighborhood_similarity(ids, grid)
    lowest = overlaps(ids, grid.neighbours(), ids[:, 0] >= 0).lowest
    for point, own in enumerate(ids):
        distance = np.linalg.norm(places - places[point], axis=1)
        near = (distance > 0) & (distance < 1.5) & (ids[:, 0] >= 0) & (own[0] >= 0)
        shares = [len(set(own) & set(other) - {-1}) / 6 for other in ids[near]] or [np.nan]
        np.testing.assert_allclose([mean[point], lowest[point]], [np.mean(shares), np.min(shares)], rtol=1e-6)


def test_a_straight_boundary_gives_five_eighths():
    grid = MapGrid.full((5, 6))
    ids = np.arange(40) + 100 * (grid.col >= 3)[:, None]
    assert neighborhood_similarity(ids, grid).reshape(5, 6)[2].tolist() == [1, 1, 5 / 8, 5 / 8, 1, 1]


def test_bad_positions():
    for row, col, cause in (
        ([0, 0], [1, 1], "Two points"),
        ([-1], [0], "whole numbers"),
        ([0.5], [0], "whole numbers"),
    ):
        with pytest.raises(InputError, match=cause):
            MapGrid(row, col).neighbours()
