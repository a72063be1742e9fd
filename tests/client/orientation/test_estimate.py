import numpy as np
import pytest
from orix.quaternion import Orientation, Rotation, symmetry
from scipy.optimize import minimize
from scipy.special import ive, logsumexp
from scipy.stats import vonmises_fisher

from indexsvc.crystal import Phase, misorientation_deg, to_fundamental_zone
from indexsvc.errors import InputError
from indexsvc_client.orientation.estimate import estimate_orientations
from indexsvc_client.orientation.vmf import MAX_KAPPA, fit_vmf, spread_deg
from tests.helpers import noisy_patterns
from tests.oracles import random_orientations, unit_rows

CUBIC = Phase("x", "Fm-3m").symmetry


@pytest.mark.parametrize(("symbol", "group"), [("432", symmetry.O), ("622", symmetry.D6), ("1", symmetry.C1)])
@pytest.mark.parametrize("kappa", [300, 1e4, 1e6])
def test_scrambling_by_orix_symmetry_and_sign_changes_nothing(symbol, group, kappa):
    rng = np.random.default_rng(0)
    ours = Phase.from_point_group("x", symbol).symmetry
    samples = vonmises_fisher(random_orientations(1)[0], kappa).rvs(60, rng)
    scrambled = (group[rng.integers(group.size, size=60)] * Rotation(samples)).data * rng.choice([-1, 1], (60, 1))
    mean, concentration = fit_vmf(scrambled[None], ours)
    expected_mean, expected_kappa = vonmises_fisher.fit(samples)
    assert Orientation(mean, group).angle_with(Orientation(expected_mean, group), degrees=True)[0] < 0.01
    assert concentration[0] == pytest.approx(expected_kappa, rel=1e-3)


def test_a_cluster_that_straddles_a_zone_face():
    centre = np.array([np.cos(np.pi / 8), 0, 0, np.sin(np.pi / 8)])
    samples = to_fundamental_zone(vonmises_fisher(centre, 2e4).rvs(40, np.random.default_rng(0)), CUBIC)
    assert 10 < np.count_nonzero(samples[:, 3] < 0) < 30
    mean, kappa = fit_vmf(samples[None], CUBIC)
    assert misorientation_deg(mean, centre, CUBIC)[0] < 0.4 and 1.5e4 < kappa[0] < 3e4


def test_overlapping_components_reach_the_maximum_likelihood():
    samples = vonmises_fisher(random_orientations(1)[0], 40).rvs(300, np.random.default_rng(1))

    def cost(parameters):
        modes = (symmetry.O * Rotation(unit_rows(parameters[:4]))).data
        kappa = np.exp(parameters[4])
        terms = kappa * (samples @ np.concatenate([modes, -modes]).T - 1)
        return -np.sum(logsumexp(terms, axis=1) + np.log(kappa / ive(1, kappa)))

    mean, kappa = fit_vmf(samples[None], CUBIC)
    ours = np.append(mean, np.log(kappa))
    assert cost(ours) - minimize(cost, ours, method="Nelder-Mead").fun < 1e-3


def test_weights_one_sample_and_none():
    samples = vonmises_fisher([1, 0, 0, 0], 1e4).rvs(3, np.random.default_rng(0))
    mean, kappa = fit_vmf(np.stack([samples] * 3), CUBIC, np.array([[2, 1, 0], [0, 1, 0], [0, 0, 0]]))
    repeated = fit_vmf(samples[None, [0, 0, 1]], CUBIC)
    np.testing.assert_allclose(mean[:2], [repeated[0][0], samples[1]])
    np.testing.assert_allclose(kappa[:2], [repeated[1][0], MAX_KAPPA], rtol=1e-6)
    assert np.isnan(mean[2]).all() and np.isnan(kappa[2])


SAMPLES = random_orientations(6).reshape(2, 3, 4)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("symmetry", CUBIC.T),
        ("symmetry", CUBIC[0]),
        ("symmetry", CUBIC[:, :3]),
        ("symmetry", CUBIC[:0]),
        ("symmetry", np.eye(3)[None]),
        ("symmetry", 2 * CUBIC),
        ("symmetry", CUBIC * np.nan),
        ("symmetry", [[1, 0, 0, 0], [0, 1]]),
        ("symmetry", Phase("x", "Fm-3m")),
        ("symmetry", "m-3m"),
        ("symmetry", None),
        ("samples", SAMPLES[0]),
        ("samples", SAMPLES[..., :3]),
        ("samples", SAMPLES[:, :0]),
        ("samples", 0 * SAMPLES),
        ("samples", SAMPLES * np.nan),
        ("samples", SAMPLES * 1j),
        ("samples", [SAMPLES[0], SAMPLES[1, :2]]),
        ("weights", 1),
        ("weights", np.ones((3, 2))),
        ("weights", -np.ones((2, 3))),
        ("weights", np.full((2, 3), np.inf)),
    ],
)
def test_a_bad_argument_is_refused_by_name(argument, value):
    with pytest.raises(InputError, match=f"^`{argument}` must"):
        fit_vmf(**{"samples": SAMPLES, "symmetry": CUBIC, argument: value})


def test_lists_no_sets_and_a_missing_sample_with_no_weight_are_accepted():
    np.testing.assert_array_equal(fit_vmf(SAMPLES.tolist(), CUBIC.tolist())[0], fit_vmf(SAMPLES, CUBIC)[0])
    assert fit_vmf(SAMPLES[:0], CUBIC)[0].shape == (0, 4)
    with_gap = SAMPLES.copy()
    with_gap[:, 2] = np.nan
    mean, _ = fit_vmf(with_gap, CUBIC, [[True, True, False]] * 2)
    np.testing.assert_array_equal(mean, fit_vmf(SAMPLES[:, :2], CUBIC)[0])


def test_spread_is_the_rotation_at_which_the_density_falls_to_one_over_e():
    half = np.radians(spread_deg(np.array(5e3))) / 2
    density = vonmises_fisher([1, 0, 0, 0], 5e3).logpdf
    assert density([np.cos(half), np.sin(half), 0, 0]) - density([1, 0, 0, 0]) == pytest.approx(-1)


def errors(searcher, hits, truth, *estimator):
    estimates = estimate_orientations(hits.ids, hits.scores, searcher.orientations, searcher.description, *estimator)
    assert np.isfinite(estimates.kappa).all()
    return misorientation_deg(estimates.orientation, truth, CUBIC)


def test_more_neighbours_beat_the_grid(searcher, fine):
    hits = searcher.search(noisy_patterns(fine, 300))
    truth = random_orientations(300)
    best, plain, robust = (
        np.median(errors(searcher, hits, truth, *e)) for e in (("plain", 1), ("plain",), ("robust",))
    )
    assert robust < 0.25 and robust < plain < best / 1.8


@pytest.mark.parametrize("k", [1, 2, 3, 40, 200])
def test_any_k(searcher, fine, k):
    hits = searcher.search(noisy_patterns(fine, 20), k)
    assert errors(searcher, hits, random_orientations(20), "robust", k).max() < 1.8


def test_the_default_sets_aside_the_other_grain_and_the_papers_form_does_not(searcher, fine):
    hits = searcher.search(noisy_patterns(fine, 200, 0.9) + noisy_patterns(fine, 200, 0.9, seed=5))

    def from_either(*estimator):
        return np.minimum(*(errors(searcher, hits, random_orientations(200, seed), *estimator) for seed in (0, 5)))

    assert np.mean(from_either("robust") < 1) > 0.98 and np.mean(from_either("plain") < 1) < 0.3
