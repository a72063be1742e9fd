"""Indexing phases that are not cubic, with no public data. kikuchipy projects the patterns, and orix judges."""

import numpy as np
import pytest
from orix.crystal_map import Phase as OrixPhase
from orix.quaternion import Rotation

from indexsvc.crystal import euler_from_quaternions
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import Detector, load_master
from indexsvc_client import SearchOptions, Settings, embed, index_scan, load_result
from indexsvc_client.simulation import with_noise
from tests.band_patterns import band_master
from tests.helpers import run
from tests.oracles import kikuchipy_projection, orix_error_deg, random_orientations

DETECTOR = Detector((24, 28), (0.45, 0.3, 0.6), camera_tilt_deg=5)


def noisy(master, truth):
    return 10 + with_noise(kikuchipy_projection(master, DETECTOR, truth), 0.9, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("number", "cell", "group"),
    [
        (194, (2.95, 2.95, 4.68, 90, 90, 120), "D6"),
        pytest.param(62, (4.8, 10.2, 6.0, 90, 90, 90), "D2", marks=pytest.mark.long),
        pytest.param(136, (4.6, 4.6, 2.96, 90, 90, 90), "D4", marks=pytest.mark.long),
    ],
    ids=["hexagonal", "orthorhombic", "tetragonal"],
)
def test_orientations_between_the_entries_are_found(scratch, number, cell, group):
    master = band_master(number, cell)
    truth = random_orientations(60)
    with embed(build_dictionary(master, DETECTOR, scratch / "d", grid=44), "cpu") as searcher:
        settings = Settings(search=SearchOptions(k=20), refine=True)
        result = index_scan(noisy(master, truth), searcher, settings)
    indexed = result.indexed
    true_euler = euler_from_quaternions(truth[indexed])
    assert indexed.mean() >= 0.95  # The grid is coarse, so a pattern may fall between its entries.
    assert orix_error_deg(result.euler_rad[indexed], true_euler, group).max() < 1
    assert np.median(orix_error_deg(result.unrefined_euler_rad[indexed], true_euler, group)) < 1


@pytest.mark.long
def test_titanium_from_its_name_to_its_grains(scratch):
    run("master", "alpha-Ti", "--out", scratch / "ti.h5", "--side", 201, "--energies", 2, "--electrons", 20_000)
    geometry = "--shape", "24x28", "--pc", "0.45,0.3,0.6", "--pc-convention", "bruker", "--camera-tilt", 5
    run("build", "--master", scratch / "ti.h5", *geometry, "--grid", 56, "--out", scratch / "d")
    # Each row of the map is one grain, given as its twelve equivalent orientations.
    grains = Rotation(random_orientations(8))
    truth = OrixPhase(point_group="622").point_group.outer(grains).data.transpose(1, 0, 2).reshape(-1, 4)
    np.save(scratch / "s.npy", noisy(load_master(scratch / "ti.h5"), truth).reshape(8, 12, *DETECTOR.shape))
    run(
        "index",
        scratch / "s.npy",
        "--dictionary",
        scratch / "d",
        "--refine",
        "--out",
        scratch / "r.h5",
        "--no-pictures",
    )
    result = load_result(scratch / "r.h5")
    assert orix_error_deg(result.euler_rad, euler_from_quaternions(truth), "D6").max() < 1
    np.testing.assert_array_equal(result.grain_id, result.row)
