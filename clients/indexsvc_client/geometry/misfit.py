"""Telling the simulations' errors from noise. Two patterns of one crystal share the first, and not the second."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.crystal import Phase, misorientation_deg
from indexsvc_client.geometry.camera_equations import Equations
from indexsvc_client.geometry.parameters import Places

#: Patterns within this angle, in degrees, show the same errors of their simulations.
_SAME_ORIENTATION_DEG = 1.0
#: The misfit of real patterns, as found on the real map's left half, and the most that is put down to a simulation.
REAL_MISFIT = 0.4
_LARGEST_MISFIT = 1.5
#: Fewer patterns than this, of which no two are alike, cannot show that they are better than real ones.
_FEWEST_UNLIKE = 12
#: The standard error of the median correlation between residuals, times the root of their pixels.
_CHANCE = 1.3
#: Patterns that were averaged share noise unless they lie this many steps apart.
_APART = 3


class Misfit(NamedTuple):
    """What is left of patterns once their simulations are subtracted, in units of the simulations' variance.

    Attributes:
        residual: All that is left.
        systematic: The part of that which the patterns of one crystal share. NaN if they cannot show it.
        patterns: How many patterns were compared.
        averaged: How many points' patterns each was the mean of.
    """

    residual: float
    systematic: float
    patterns: int
    averaged: int

    def or_usual(self, is_real: bool) -> "Misfit":
        """The misfit with that of real patterns where it is unknown, if they may be real."""
        if np.isfinite(self.systematic):
            return self
        may_be_real = is_real or self.patterns < _FEWEST_UNLIKE
        return self._replace(systematic=min(self.residual, REAL_MISFIT) if may_be_real else 0.0)

    @property
    def is_real(self) -> bool:
        """Whether the patterns differ from their simulations about as much as real ones do."""
        return self.systematic > REAL_MISFIT / 2

    @property
    def shared(self) -> float:
        """The fraction of the residual that is systematic."""
        return self.systematic / self.residual

    @property
    def noise_share(self) -> float:
        """The fraction of the residual of one point's pattern that is noise."""
        noise = self.averaged * (self.residual - self.systematic)
        return noise / (noise + self.systematic)


def measure_misfit(
    equations: Equations, orientations: Array, phase: Array, phases: Sequence[Phase], places: Places, averaged: int
) -> Misfit:
    """Measure the misfit on those of n patterns that are like the next one in the order of the scan."""
    squares = np.clip(equations.scores, 0.01, 0.9999) ** 2
    residuals = (1 - squares) / squares
    order = np.argsort(places.numbers)
    first, second = order[:-1], order[1:]
    is_pair = phase[first] == phase[second]
    if averaged > 1:
        is_pair &= np.abs(places.positions[first] - places.positions[second]).max(axis=1) >= _APART
    for number, crystal in enumerate(phases):
        own = is_pair & (phase[first] == number)
        apart_deg = misorientation_deg(orientations[first[own]], orientations[second[own]], crystal.symmetry)
        is_pair[own] = apart_deg < _SAME_ORIENTATION_DEG
    first, second = first[is_pair], second[is_pair]
    residual = float(np.median(residuals))
    # Noise alone gives two residuals a correlation of about this much.
    chance = _CHANCE / np.sqrt(max(len(first), 1) * equations.residuals.shape[1])
    if not len(first) or chance * residual > REAL_MISFIT:
        return Misfit(residual, np.nan, len(phase), averaged)
    shared = np.einsum("np,np->n", unit(equations.residuals[first]), unit(equations.residuals[second]))
    systematic = min(float(np.clip(np.median(shared) - chance, 0, 0.99)) * residual, _LARGEST_MISFIT)
    return Misfit(residual, systematic, len(phase), averaged)
