"""Gaussian mixtures in one dimension, and where their modes cross.

The fit gives what scikit-learn's `GaussianMixture` gives. Importing that would add a second to every run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from indexsvc.arrays import Array

_SAMPLE = 4000  # values that a mixture is fitted to
_LEAST_VARIANCE = 1e-4  # keeps a mode from collapsing onto one value
_VALUES_FOR_A_MODE = 3
_CROSSING_STEPS = 2000
_ITERATIONS = 100
_TOLERANCE = 1e-3  # The fit ends when the mean log likelihood changes by less.


@dataclass(frozen=True)
class Mode:
    """One Gaussian of a mixture.

    Attributes:
        weight: The fraction of the values that belong to the Gaussian.
        mean: The Gaussian's mean.
        deviation: The Gaussian's standard deviation.
    """

    weight: float
    mean: float
    deviation: float

    @classmethod
    def of(cls, values: Array, total: int, least_deviation: float) -> Self:
        """The Gaussian of some values, out of `total` in all."""
        return cls(len(values) / total, float(values.mean()), max(float(values.std()), least_deviation))

    def log_density(self, at: Array) -> Array:
        """The logarithm of its weighted density at these values, but for a constant."""
        return np.log(self.weight / self.deviation) - 0.5 * ((at - self.mean) / self.deviation) ** 2


def quantile_sample(values: Array) -> Array:
    """Evenly spaced quantiles: a sample that is quick to fit, and the same whatever the order of the values."""
    if len(values) <= _SAMPLE:
        return np.sort(values)
    return np.sort(values)[((np.arange(_SAMPLE) + 0.5) * len(values) / _SAMPLE).astype(int)]


def best_modes(values: Array, most: int) -> list[Mode]:
    """The mixture of up to `most` modes that the Bayesian information criterion prefers for values (n,)."""
    most = min(most, max(1, len(values) // _VALUES_FOR_A_MODE))
    mixtures = [refit_modes(values, _spread_guesses(values, count)) for count in range(1, most + 1)]

    def criterion(modes: list[Mode]) -> float:
        log_densities = np.logaddexp.reduce([mode.log_density(values.astype(float)) for mode in modes])
        return 3 * len(modes) * math.log(len(values)) - 2 * log_densities.sum()

    return min(mixtures, key=criterion)


def refit_modes(values: Array, guesses: Sequence[Mode]) -> list[Mode]:
    """The mixture that expectation-maximisation reaches for values (n,), starting from these modes."""
    values = values.astype(float)
    modes = list(guesses)
    likelihood = -np.inf
    for _ in range(_ITERATIONS):
        log_densities = np.array([mode.log_density(values) for mode in modes])
        log_total = np.logaddexp.reduce(log_densities)
        memberships = np.exp(log_densities - log_total)
        counts = memberships.sum(axis=1) + 1e-15
        means = (memberships * values).sum(axis=1) / counts
        variances = (memberships * (values - means[:, None]) ** 2).sum(axis=1) / counts + _LEAST_VARIANCE
        modes = [Mode(*mode) for mode in np.column_stack([counts / counts.sum(), means, variances**0.5]).tolist()]
        if abs(log_total.mean() - likelihood) < _TOLERANCE:
            break
        likelihood = log_total.mean()
    return modes


def _spread_guesses(values: Array, count: int) -> list[Mode]:
    """Narrow modes at values that lie far apart, chosen by greedy k-means++ (Arthur and Vassilvitskii 2007)."""
    draws = np.random.RandomState(0)
    chosen = [values[int(draws.uniform() * len(values))]]
    while len(chosen) < count:
        squares = np.square(values[:, None] - chosen).min(axis=1)
        places = np.searchsorted(np.cumsum(squares), draws.uniform(size=2 + int(math.log(count))) * squares.sum())
        candidates = values[np.minimum(places, len(values) - 1)]
        chosen.append(candidates[np.minimum(squares, np.square(values - candidates[:, None])).sum(axis=1).argmin()])
    return [Mode(1 / len(values), float(mean), _LEAST_VARIANCE**0.5) for mean in chosen]


def crossing(lower: Sequence[Mode], upper: Sequence[Mode], start: float, stop: float) -> float:
    """The first value from `start` to `stop` at which the upper modes are denser than the lower; else `stop`."""
    at = np.linspace(start, stop, _CROSSING_STEPS + 1)
    lower_density = np.logaddexp.reduce([mode.log_density(at) for mode in lower])
    upper_density = np.logaddexp.reduce([mode.log_density(at) for mode in upper])
    overtaken = upper_density >= lower_density
    return float(at[np.argmax(overtaken)] if overtaken.any() else stop)
