"""Gaussian mixtures, against scikit-learn's."""

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from indexsvc_client.classification.mixture import best_modes


@pytest.mark.parametrize("seed", range(6))
def test_the_best_mixture_is_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    parts = [rng.normal(rng.uniform(-3, 3), rng.uniform(0.1, 1), rng.integers(20, 900)) for _ in range(1 + seed % 3)]
    column = np.sort(np.concatenate(parts))[:, None]
    options = {"covariance_type": "spherical", "reg_covar": 1e-4, "init_params": "k-means++", "random_state": 0}
    theirs = min((GaussianMixture(n, **options).fit(column) for n in range(1, 5)), key=lambda fit: fit.bic(column))
    ours = [(mode.weight, mode.mean, mode.deviation**2) for mode in best_modes(column[:, 0], 4)]
    np.testing.assert_allclose(ours, np.column_stack([theirs.weights_, theirs.means_, theirs.covariances_]), rtol=1e-6)
