"""Gaussian mixtures in one dimension, and where their modes cross."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import single_threaded_blas

_SAMPLE = 4000
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Mode:
    weight: float
    mean: float
    deviation: float

    @classmethod
    def of(cls, values: Array, total: int, least_deviation: float) -> Self:
        """The Gaussian of some values, out of `total` in all."""
        return cls(len(values) / total, float(values.mean()), max(float(values.std()), least_deviation))

    def log_density(self, at: Array) -> Array:
        return np.log(self.weight / self.deviation) - 0.5 * ((at - self.mean) / self.deviation) ** 2


def quantile_sample(values: Array) -> Array:
    """Evenly spaced quantiles: a sample that is quick to fit, and the same whatever the order of the values."""
    if len(values) <= _SAMPLE:
        return np.sort(values)
    return np.sort(values)[((np.arange(_SAMPLE) + 0.5) * len(values) / _SAMPLE).astype(int)]


def fit_modes(values: Array, start: range | Sequence[Mode]) -> list[Mode]:
    """Fit by expectation-maximisation: from the given modes, or with the best number of them by BIC."""
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and needed only at the end of a scan
    from sklearn.mixture import GaussianMixture

    def fit(count: int, **initial: Any) -> Any:
        options = {"covariance_type": "spherical", "reg_covar": _LEAST_VARIANCE, "init_params": "k-means++"}
        return GaussianMixture(count, random_state=0, **options, **initial).fit(column)

    column = values.reshape(-1, 1)
    with warnings.catch_warnings(), single_threaded_blas():
        warnings.simplefilter("ignore", ConvergenceWarning)
        if isinstance(start, range):
            best = min(
                (fit(count) for count in start if count <= max(1, len(values) // 3)), key=lambda m: m.bic(column)
            )
        else:
            best = fit(
                len(start),
                weights_init=[mode.weight for mode in start],
                means_init=[[mode.mean] for mode in start],
                precisions_init=[mode.deviation**-2 for mode in start],
            )
    parts = zip(best.weights_.tolist(), best.means_[:, 0].tolist(), np.sqrt(best.covariances_).tolist(), strict=True)
    return [Mode(*part) for part in parts]


def crossing(lower: Sequence[Mode], upper: Sequence[Mode], start: float, stop: float) -> float:
    """The first value from `start` to `stop` at which the upper modes are denser than the lower; else `stop`."""
    at = np.linspace(start, stop, 2001)
    below, above = (np.logaddexp.reduce([mode.log_density(at) for mode in side]) for side in (lower, upper))
    return float(at[np.argmax(above >= below)] if (above >= below).any() else stop)
