"""The detector model, against kikuchipy's projections and plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from indexsvc.crystal import Phase
from indexsvc.dictionary import build_dictionary
from indexsvc.errors import InputError
from indexsvc.forward import (
    Detector,
    ForwardModel,
    MasterPattern,
    circular_mask,
    fit_black_level,
    load_master,
    simulate_patterns,
)
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.master import Energies
from indexsvc.server import Server
from indexsvc_client import SearchOptions, Settings, connect, index_scan, open_scan
from tests.oracles import NICKEL_SCAN, BruteForce, kikuchipy_projection, random_orientations

DETECTOR, ORIENTATIONS = Detector((20, 26), (0.4, 0.25, 0.6), camera_tilt_deg=4), random_orientations(5)
FULL = ForwardModel(energy_weighting=True, background=True, point_spread_px=0.3, oversample=2)
PAPER = Settings(search=SearchOptions(mode="exact"), highpass_px=0, fit_background=False, estimator="plain")


@pytest.fixture(scope="module")
def own(own_nickel):
    return load_master(own_nickel, by_energy=True)


def test_point_spread_and_binning(master):
    fine = kikuchipy_projection(master, replace(DETECTOR, shape=(60, 78)), ORIENTATIONS)
    for sigma in (0, 0.5):
        blur = {"sigma": (0, 3 * sigma, 3 * sigma), "mode": "constant"}
        expected = (gaussian_filter(fine, **blur) / gaussian_filter(fine * 0 + 1, **blur)).reshape(5, 20, 3, 26, 3)
        found = simulate_patterns(master, DETECTOR, ORIENTATIONS, ForwardModel(oversample=3, point_spread_px=sigma))
        np.testing.assert_allclose(found, expected.mean(axis=(2, 4)), atol=0.05)


def test_each_pixel_has_its_own_spectrum_and_brightness(own):
    def arriving(d):
        return np.stack([1 + d[..., 0], 2 * d[..., 2] ** 2 + 0.1, 1.2 - d[..., 1]])

    counts, planes = 1e5 * arriving(sphere_directions(101)[0]), own.energies.hemispheres[[0, 2, -1]]
    counts[:, [0, -1]] /= 2  # half bins, on the horizon
    counts[:, :, [0, -1]] /= 2
    master = replace(own, energies=Energies(planes, counts, 70))
    detector = replace(DETECTOR, camera_tilt_deg=-10)  # wholly above the horizon
    weights = arriving(detector.directions())[:, None]
    total = (weights * [kikuchipy_projection(MasterPattern(own.phase, p), detector, ORIENTATIONS) for p in planes]).sum(
        0
    )
    weighted = simulate_patterns(master, detector, ORIENTATIONS, ForwardModel(energy_weighting=True))
    np.testing.assert_allclose(weighted, total / weights.sum(axis=0), rtol=0.01)
    # The solid angle of each pixel, from its neighbours' directions
    down, across = np.gradient(detector.directions(), axis=(0, 1), edge_order=2)
    total *= np.linalg.norm(np.cross(down, across), axis=-1)
    both = simulate_patterns(master, detector, ORIENTATIONS, ForwardModel(energy_weighting=True, background=True))
    np.testing.assert_allclose(both / both.mean(), total / total.mean(), rtol=0.03)


def test_the_background_is_that_of_a_real_camera(own):
    with open_scan(NICKEL_SCAN) as scan:
        mean = simulate_patterns(own, scan.detector, random_orientations(100), FULL).mean(axis=0)
        screen = circular_mask(mean.shape)
        assert np.corrcoef(mean[screen], scan.metadata.static_background[screen])[0, 1] > 0.95


def test_a_black_level_is_found_again(own):
    model, mask = ForwardModel(background=True, black_level=0.4), circular_mask(DETECTOR.shape)
    mean = simulate_patterns(own, DETECTOR, random_orientations(2000), model).mean(axis=0)
    assert fit_black_level(own, DETECTOR, 7 * mean, mask) == pytest.approx((0.4, 0), abs=0.01)
    with pytest.raises(InputError, match="already corrected"):
        fit_black_level(own, DETECTOR, np.ones(DETECTOR.shape), mask)


def test_inverting_reads_the_opposite_direction():
    polar = MasterPattern(Phase("polar", "P 1"), sphere_directions(41) @ [1, 2, 3])
    usual, inverted = (
        simulate_patterns(polar, DETECTOR, ORIENTATIONS, ForwardModel(invert=on)) for on in (False, True)
    )
    np.testing.assert_allclose(inverted, -usual, atol=1e-4)


def test_the_papers_procedure_is_brute_force_on_unprepared_patterns(own, tmp_path):
    mask = circular_mask(DETECTOR.shape)
    dictionary = build_dictionary(own, DETECTOR, tmp_path / "d", grid=16, mask=mask, model=FULL)
    truth = BruteForce(simulate_patterns(own, DETECTOR, dictionary.orientations, FULL), mask)
    patterns = simulate_patterns(own, DETECTOR, ORIENTATIONS, FULL) + 0.1
    with Server([dictionary.path], "127.0.0.1:0") as server, connect(server.address) as client:
        assert client.description.model == FULL
        result = index_scan(patterns, client, PAPER, background="none")
    np.testing.assert_allclose(result.neighbor_scores, -np.sort(-truth.scores(patterns))[:, :40], atol=1e-3)
    np.testing.assert_allclose(result.mean_similarity, truth.scores(patterns, "raw").mean(axis=1), atol=1e-4)


def test_what_the_model_needs_is_named(master, own):
    with pytest.raises(InputError, match="Monte Carlo arrays"):
        simulate_patterns(master, DETECTOR, ORIENTATIONS, FULL)
    with pytest.raises(InputError, match="sample tilt of 70°, and the detector has 60°"):
        simulate_patterns(own, replace(DETECTOR, sample_tilt_deg=60), ORIENTATIONS, FULL)
    with pytest.raises(InputError, match="No backscattered electron"):
        simulate_patterns(own, replace(DETECTOR, camera_tilt_deg=160, pc=(0.5, 0.5, 2)), ORIENTATIONS, FULL)
    for bad in ({"oversample": 0}, {"oversample": 1.5}, {"point_spread_px": float("nan")}):
        with pytest.raises(InputError):
            ForwardModel(**bad)
