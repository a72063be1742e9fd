"""Refinement and its uncertainty, on patterns that kikuchipy projects."""

import numpy as np
import pytest
from orix.quaternion import Rotation
from scipy.ndimage import gaussian_filter

from indexsvc.crystal import euler_from_quaternions, misorientation_deg, quaternions_from_euler
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import Detector, load_master
from indexsvc_client import Batch, Indexer, Settings, connect, embed, index_scan, load_result
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.orientation.uncertainty import covariance_bound_deg
from indexsvc_client.simulation import with_noise
from tests.helpers import assert_same_result, run
from tests.oracles import (
    NICKEL_SCAN,
    kikuchipy_projection,
    orix_error_deg,
    random_orientations,
    shared,
    stored_nickel_euler,
)

REFINE = Settings(refine=True)
TRUTH = random_orientations(400, 3)


def noisy(clean, signal):
    return with_noise(clean, signal, np.random.default_rng(0))


def errors(result, truth=TRUTH):
    return orix_error_deg(result.euler_rad, euler_from_quaternions(truth))


def nudged(quaternions, degrees):
    axes = np.random.default_rng(1).normal(size=(len(quaternions), 3))
    return (Rotation.from_axes_angles(axes, degrees, degrees=True) * Rotation(quaternions)).data


@pytest.fixture(scope="module")
def clean(master, fine):
    return kikuchipy_projection(master, fine.description.detector, TRUTH)


def test_noise_free_patterns_come_back_exactly(clean, searcher):
    result = index_scan(clean, searcher, REFINE)
    assert np.median(errors(result)) < 0.04 and errors(result).max() < 0.2
    np.testing.assert_array_equal(result.unrefined_euler_rad, index_scan(clean, searcher).euler_rad)


def test_a_tenth_of_a_degree_at_signal_one_half(master):
    detector = Detector((60, 60), (0.45, 0.25, 0.55), camera_tilt_deg=7)
    queries = noisy(kikuchipy_projection(master, detector, TRUTH[:100]), 0.5)
    refine = Refiner([master], detector, np.ones((60, 60), bool))
    found = refine(queries, np.zeros((100, 1), int), nudged(TRUTH[:100], 0.7)[:, None], np.ones((100, 1))).outcome(
        [master.phase], 1
    )
    assert np.median(misorientation_deg(found.orientation, TRUTH[:100], master.phase.symmetry)) < 0.1


@pytest.mark.parametrize("live", [(), ("--follow", "--idle-timeout", 0.3)])
def test_the_real_nickel_patterns_with_their_own_centres(nickel, tmp_path, live):
    outcome = run(
        "index", NICKEL_SCAN, "--dictionary", nickel, "--refine", "--out", tmp_path / "r.h5", "--no-pictures", *live
    )
    assert "pattern centre of each point" in outcome.stderr
    assert orix_error_deg(load_result(tmp_path / "r.h5").euler_rad, stored_nickel_euler()).max() < 0.3


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("signal", [pytest.param(0.4, marks=pytest.mark.long), 0.7])
def test_the_bound_covers_most_errors_and_not_all(clean, searcher, signal, refine):
    result = index_scan(noisy(clean, signal), searcher, Settings(refine=refine))
    assert result.indexed.mean() > 0.97
    assert 0.9 <= np.mean((errors(result) <= result.error_deg)[result.indexed]) <= 0.99


@pytest.mark.long
def test_the_bound_holds_for_patterns_that_the_optics_blur(master):
    detector = Detector((60, 60), (0.45, 0.25, 0.5))
    blurred = gaussian_filter(kikuchipy_projection(master, detector, TRUTH), (0, 0.8, 0.8))
    refine = Refiner([master], detector, np.ones((60, 60), bool))
    found = refine(
        noisy(blurred, 0.5), np.zeros((400, 1), int), nudged(TRUTH, 0.2)[:, None], np.ones((400, 1))
    ).outcome([master.phase], 1)
    assert (
        0.9 <= np.mean(misorientation_deg(found.orientation, TRUTH, master.phase.symmetry) <= found.error_deg) <= 0.99
    )


@pytest.mark.parametrize("sigmas", [(1, 1, 1), (3, 1, 1), (3, 2, 0.1)])
def test_the_bound_of_a_covariance_against_sampling(sigmas):
    lengths = np.linalg.norm(np.random.default_rng(0).normal(0, np.radians(sigmas), (50_000, 3)), axis=1)
    bound = covariance_bound_deg(np.diag(np.radians(sigmas) ** 2)[None])
    assert bound[0] == pytest.approx(np.degrees(np.percentile(lengths, 95)), rel=0.025)


@pytest.mark.long
def test_the_second_grain_is_the_runner_up(clean, searcher):
    result = index_scan(clean[:100] + 0.75 * clean[100:200], searcher, REFINE)
    second = orix_error_deg(result.runner_up_euler_rad, euler_from_quaternions(TRUTH[100:200]))
    assert np.mean(errors(result, TRUTH[:100]) < 0.5) > 0.95 and np.mean(second < 0.6) > 0.9
    assert 0.05 < np.nanmedian(result.runner_up_margin) < 0.3 and np.nanmin(result.runner_up_margin) >= 0


def test_a_competing_solution_that_fits_better_wins(master, fine, clean):
    refine = Refiner([master], fine.description.detector, fine.description.mask)
    starts = np.stack([TRUTH[50:100], nudged(TRUTH[:50], 0.5)], axis=1)
    found = refine(clean[:50], np.zeros((50, 2), int), starts, np.tile([1, 0.9], (50, 1))).outcome([master.phase], 1)
    assert misorientation_deg(found.orientation, TRUTH[:50], master.phase.symmetry).max() < 0.1


@pytest.mark.parametrize("blur_px", [0.5, 0.9])
def test_a_last_step_that_is_not_scored_lands_on_the_peak_and_foretells_its_score(master, blur_px):
    """The peak is where refinement ends once it has been started again and again."""
    detector = Detector((60, 60), (0.45, 0.25, 0.55))
    queries = noisy(gaussian_filter(kikuchipy_projection(master, detector, TRUTH[:60]), (0, blur_px, blur_px)), 0.5)
    refine = Refiner([master], detector, np.ones((60, 60), bool))

    def from_starts(starts):
        return refine(queries, np.zeros((60, 1), int), starts[:, None], np.ones((60, 1))).outcome([master.phase], 1)

    peak = found = from_starts(nudged(TRUTH[:60], 0.15))
    for _ in range(3):
        peak = from_starts(peak.orientation)
    missed_deg = misorientation_deg(found.orientation, peak.orientation, master.phase.symmetry)
    assert (np.quantile(missed_deg / peak.error_deg, [0.5, 0.95, 1]) < [0.2, 0.5, 1]).all()
    np.testing.assert_allclose(found.score, peak.score, atol=0.003)


def test_only_a_hopeless_competitor_is_given_up(master):
    detector = Detector((60, 60), (0.45, 0.25, 0.55))
    first, second = (kikuchipy_projection(master, detector, truth) for truth in (TRUTH[:30], TRUTH[30:60]))
    refine = Refiner([master], detector, np.ones((60, 60), bool))
    starts = np.stack([nudged(TRUTH[:30], 0.15), nudged(TRUTH[30:60], 0.7)], axis=1)
    for share, goes_on in ((0.4, False), (1.0, True)):
        found = refine(noisy(first + share * second, 0.7), np.zeros((30, 2), int), starts, np.tile([1, 0.9], (30, 1)))
        assert (found.may_win[:, 1] == goes_on).all()
        assert np.median(found.score[:, 1] / found.score[:, 0]) == pytest.approx(share, abs=0.08)
        errors_deg = misorientation_deg(found.orientation[:, 1], TRUTH[30:60], master.phase.symmetry)
        assert np.median(errors_deg) < (0.15 if goes_on else 0.5)


def test_remote_and_live_runs_equal_the_embedded_one(clean, searcher, server):
    patterns = noisy(clean[:60], 0.6)
    patterns[7] = 0
    expected = index_scan(patterns.reshape(6, 10, 32, 32), searcher, REFINE)
    assert expected.phase[7] == -1 and np.isnan(expected.refined_score[7])
    with connect(server.address, "fine") as client, Indexer(client, REFINE, grid=(6, 10), live=True) as indexer:
        order = np.random.default_rng(0).permutation(60)
        list(indexer.run(Batch(part // 10, part % 10, patterns[part]) for part in np.split(order, [1, 8, 30])))
        assert_same_result(indexer.finish(), expected)


@pytest.mark.long
def test_noise_is_not_indexed(searcher):
    result = index_scan(np.random.default_rng(0).normal(100, 5, (1000, 32, 32)), searcher, REFINE)
    assert result.indexed.mean() <= 0.01
    assert np.isnan(result.euler_rad[~result.indexed]).all() and np.isnan(result.error_deg[~result.indexed]).all()


@pytest.mark.parametrize("name", ["ferrite", "titanium-alpha", "quartz"])
@pytest.mark.long
def test_a_phase_that_the_dictionary_lacks_is_not_indexed(name, fine, searcher):
    patterns = kikuchipy_projection(load_master(shared(f"masters/{name}.sht")), fine.description.detector, TRUTH[:200])
    assert index_scan(noisy(patterns, 0.8), searcher).indexed.mean() < 0.1


@pytest.mark.long
def test_sigma_phase_keeps_its_variants_apart(scratch):
    sigma, detector = load_master(shared("masters/sigma.sht")), Detector((32, 32), (0.5, 0.3, 0.55))
    dictionary = build_dictionary(sigma, detector, scratch / "d", grid=56)
    result = index_scan(noisy(kikuchipy_projection(sigma, detector, TRUTH), 0.8), embed(dictionary), REFINE)
    wrong = misorientation_deg(quaternions_from_euler(result.euler_rad), TRUTH, sigma.phase.symmetry) > 3
    assert result.indexed.mean() > 0.9 and wrong.mean() < 0.01
