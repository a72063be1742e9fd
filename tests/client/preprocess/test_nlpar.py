import numpy as np
import pytest

from indexsvc.crystal import misorientation_deg
from indexsvc.errors import InputError
from indexsvc_client import Settings, index_scan
from indexsvc_client.simulation import with_noise
from tests.helpers import assert_same_result
from tests.oracles import kikuchipy_projection, random_orientations

GRAINS = random_orientations(3, 5)
NLPAR = Settings(nlpar_radius=3)


@pytest.fixture(scope="module")
def sharp_map(master, fine):
    """Two grains that meet on a diagonal, and a twin two points wide; and their patterns at a given signal."""
    row, col = np.indices((20, 24))
    grain = np.where((col == 18) | (col == 19), 2, row > col)
    clean = kikuchipy_projection(master, fine.description.detector, GRAINS)[grain.ravel()]
    return grain.ravel(), lambda signal: with_noise(clean, signal, np.random.default_rng(0)).reshape(20, 24, 32, 32)


def fraction_right(result, grain, master):
    return np.mean(misorientation_deg(result.orientations, GRAINS[grain], master.phase.symmetry) < 2)


@pytest.mark.long
def test_weak_patterns_become_indexable(sharp_map, searcher, master):
    grain, patterns = sharp_map
    assert fraction_right(index_scan(patterns(0.15), searcher), grain, master) < 0.3
    assert fraction_right(index_scan(patterns(0.15), searcher, NLPAR), grain, master) > 0.85


@pytest.mark.long
def test_boundaries_and_a_thin_twin_stay_where_they_are(sharp_map, searcher, master):
    grain, patterns = sharp_map
    alone, averaged = (index_scan(patterns(0.35), searcher, settings) for settings in (None, NLPAR))
    assert fraction_right(averaged, grain, master) == 1
    assert np.median(averaged.score) > 1.5 * np.median(alone.score)
    np.testing.assert_array_equal(averaged.mean_similarity, alone.mean_similarity)


@pytest.mark.long
def test_a_blank_pattern_is_not_filled_in(sharp_map, searcher):
    patterns = sharp_map[1](0.35)
    patterns[10, 3] = 0
    assert np.flatnonzero(~index_scan(patterns, searcher, NLPAR).indexed).tolist() == [10 * 24 + 3]


@pytest.mark.long
def test_noise_borrows_no_orientation(sharp_map, searcher):
    patterns = np.random.default_rng(1).normal(size=(20, 24, 32, 32))
    patterns[::4, ::4] = sharp_map[1](0.6)[::4, ::4]
    indexed = index_scan(patterns, searcher, NLPAR).indexed.reshape(20, 24)
    indexed[::4, ::4] = False
    assert indexed.mean() < 0.05


@pytest.mark.long
def test_a_resumed_run_is_the_same(sharp_map, searcher, tmp_path):
    def interrupt(stage, done, total):
        if done > 150:
            raise KeyboardInterrupt

    patterns = sharp_map[1](0.3)
    out = tmp_path / "r.h5"
    with pytest.raises(KeyboardInterrupt):
        index_scan(patterns, searcher, NLPAR, out=out, progress=interrupt)
    assert_same_result(
        index_scan(patterns, searcher, NLPAR, out=out, resume=True), index_scan(patterns, searcher, NLPAR)
    )


def test_patterns_that_are_no_map_are_refused(sharp_map, searcher):
    with pytest.raises(InputError, match=r"map.shape"):
        index_scan(sharp_map[1](0.3).reshape(-1, 32, 32), searcher, NLPAR)
