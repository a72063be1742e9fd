"""Pooling the equations of many patterns, and choosing the terms that they support.

What a simulation gets wrong is the same for all the patterns of a grain, so it does not shrink as they get more. Each
grain therefore has an error of its own beside its patterns' noise, as in a random-effects model. A large grain then
counts little more than a small one for the centre, and still shows how the centre moves across it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.geometry.camera_equations import CENTRE

#: The variance of a gradient at unit curvature, if the residual is white noise.
_WHITE_VARIANCE = 1.2
#: That variance if the residual is a real pattern's misfit. With it, bounds cover crops of the real map's left half.
_MISFIT_VARIANCE = 12.0
#: These two count for as many degrees of freedom, against what the patterns' own scatter shows.
_PRIOR_FREEDOM = 12
#: Terms are tried on grains that were left out from this many grains on.
FEWEST_TO_LEAVE_OUT = 3
#: A stated centre is usually right to within this, but may be anywhere: it has Student's distribution.
_STATED_ERROR = 0.003
_STATED_FREEDOM = 3


class Variances(NamedTuple):
    """The variance of a gradient at unit curvature: of each pattern's noise, and of what its grain shares."""

    noise: float
    grain: float

    @classmethod
    def expected(cls, shared: float) -> "Variances":
        """The variances that are usual if the patterns of a grain share this fraction of their residuals."""
        return cls(_WHITE_VARIANCE * max(1 - shared, 0.02), _MISFIT_VARIANCE * shared)

    def measured(self, curvatures: Array, gradients: Array, members: Array) -> "Variances":
        """These variances, weighed against the scatter of the patterns' centres.

        Args:
            curvatures: The patterns' matrices (n, UNKNOWNS, UNKNOWNS).
            gradients: Their gradients (n, UNKNOWNS) at the best fit.
            members: (grains, n): 1 where a pattern is of a grain, and otherwise 0.
        """
        curvatures, gradients = curvatures[:, CENTRE, CENTRE], gradients[:, CENTRE]
        grains, count = members.shape
        between = chi_squares(np.einsum("gn,nij->gij", members, curvatures, optimize=True), members @ gradients)
        within = max(chi_squares(curvatures, gradients).sum() - between.sum(), 0)
        noise = (within + _PRIOR_FREEDOM * self.noise) / (3 * (count - grains) + _PRIOR_FREEDOM)
        if grains == 1:
            return Variances(noise, self.grain)
        sizes = members.sum(axis=1)
        each = (between * grains / (3 * grains - 3) - noise) / sizes
        seen = np.average(each, weights=(noise / sizes + self.grain) ** -2)
        return Variances(noise, max(np.average([seen, self.grain], weights=[3 * grains - 3, _PRIOR_FREEDOM]), 0))


def block_scatter(curvatures: Array, block_gradients: Array, members: Array, variances: Variances) -> float:
    """How many times more the blocks of the screen disagree on the centre than the variances explain.

    An error that all grains share does not show between them. It does show here, unless it is the same all over.

    Args:
        curvatures: The patterns' matrices (n, UNKNOWNS, UNKNOWNS).
        block_gradients: Their gradients (n, 3, blocks) for the centre.
        members: (grains, n): 1 where a pattern is of a grain, and otherwise 0.
        variances: The variances of the patterns and the grains.
    """
    weights = 1 / (variances.noise + members.sum(axis=1) * variances.grain) @ members
    gradients = np.einsum("n,nib->bi", weights, block_gradients)
    matrix = np.einsum("n,nij->ij", weights, curvatures[:, CENTRE, CENTRE])
    return float(
        chi_squares(matrix[None], gradients - gradients.mean(axis=0)).sum() / (3 * len(gradients) - 3) * len(gradients)
    )


def chi_squares(curvatures: Array, gradients: Array) -> Array:
    """The χ² (n,) that a step of each of n sets of normal equations would gain."""
    return np.einsum("ni,ni->n", gradients, _solved(curvatures, gradients[..., None])[..., 0])


def _solved(matrices: Array, sides: Array) -> Array:
    """Solve normal equations that may be singular."""
    ridge = 1e-9 * np.einsum("...ii->...i", matrices) + 1e-20
    return np.linalg.solve(matrices + ridge[..., None] * np.eye(matrices.shape[-1]), sides)


class Term(NamedTuple):
    """Parameters that are taken or left together.

    Attributes:
        places: Where they lie among all the parameters.
        least_chi_square: They are left unless they gain this much χ².
        least_change: They are left unless one of them differs from its usual value by this much.
        is_tried_on_grains: They are left unless they also predict grains that were left out, if there are enough.
    """

    places: Array
    least_chi_square: float
    least_change: float = 0.0
    is_tried_on_grains: bool = True


class Solution(NamedTuple):
    """The values (parameters,) and their covariance, which is 0 for those that are not `free`, bool (parameters,)."""

    values: Array
    covariance: Array
    free: Array


@dataclass(frozen=True)
class Pool:
    """The normal equations of each grain for the parameters of a whole scan. The first three are its centre.

    Attributes:
        matrices: (grains, parameters, parameters).
        sides: (grains, parameters).
        spreads: One standard deviation (parameters,) of what is usual for each, about 0. It may be infinite.
        stated_centre: The centre (3,) that was stated, if one was.
    """

    matrices: Array
    sides: Array
    spreads: Array
    stated_centre: Array | None

    @classmethod
    def of(
        cls,
        curvatures: Array,
        sides: Array,
        design: Array,
        members: Array,
        variances: Variances,
        spreads: Array,
        stated_centre: Array | None,
    ) -> "Pool":
        """Pool n patterns' equations. `design` (n, UNKNOWNS, parameters) gives their unknowns from the parameters."""

        def by_grain(values: Array) -> Array:
            return (members @ values.reshape(len(values), -1)).reshape(len(members), *values.shape[1:])

        both = np.concatenate([curvatures @ design, sides[..., None]], axis=2)
        of_grains = by_grain(both)
        shared = members.sum(axis=1) * variances.grain
        own_errors = _solved(by_grain(curvatures), of_grains) * (shared / (shared + variances.noise))[:, None, None]
        pooled = by_grain(design.swapaxes(1, 2) @ both) - of_grains[..., :-1].swapaxes(1, 2) @ own_errors
        pooled /= variances.noise
        return cls(pooled[..., :-1], pooled[..., -1], spreads, stated_centre)

    def solve(self, free: Array) -> Solution:
        """The likeliest values of the `free` parameters, bool (parameters,). The others are 0."""
        inner = np.ix_(free, free)
        matrix = (self.matrices.sum(axis=0) + np.diag(self.spreads**-2.0))[inner]
        side = self.sides.sum(axis=0)[free]
        inverse = _solved(matrix, np.eye(len(side)))
        if self.stated_centre is not None:
            miss = (inverse @ side)[CENTRE] - self.stated_centre
            distance = miss @ np.linalg.solve(inverse[CENTRE, CENTRE] + _STATED_ERROR**2 * np.eye(3), miss)
            precision = min((_STATED_FREEDOM + 3) / (_STATED_FREEDOM + distance), 1) / _STATED_ERROR**2
            matrix[CENTRE, CENTRE] += precision * np.eye(3)
            side[CENTRE] += precision * self.stated_centre
            inverse = _solved(matrix, np.eye(len(side)))
        values, covariance = np.zeros(len(free)), np.zeros((len(free), len(free)))
        values[free], covariance[inner] = inverse @ side, inverse
        return Solution(values, covariance, free)

    def choose(self, always: Array, terms: Sequence[Term]) -> Solution:
        """Fit the parameters that are `always` free, and the terms that hold. The weakest is left out in turn."""
        terms = list(terms)
        while True:
            free = always.copy()
            for term in terms:
                free[term.places] = True
            solution = self.solve(free)
            strengths = [chi_square_of(solution, term.places) / term.least_chi_square for term in terms]
            for number in np.argsort(strengths):
                term = terms[number]
                is_material = np.abs(solution.values[term.places]).max() > term.least_change
                if not (strengths[number] > 1 and is_material and self._predicts(free, term)):
                    del terms[number]
                    break
            else:
                return solution

    def _predicts(self, free: Array, term: Term) -> bool:
        """Whether a term brings each grain nearer, on the whole, to a fit of all the other grains."""
        if len(self.sides) < FEWEST_TO_LEAVE_OUT or not term.is_tried_on_grains:
            return True
        without = free.copy()
        without[term.places] = False
        return self._unseen_misfit(free) < self._unseen_misfit(without)

    def _unseen_misfit(self, free: Array) -> float:
        matrices, sides = self.matrices[:, free][:, :, free], self.sides[:, free, None]
        others = matrices.sum(axis=0) - matrices + np.diag(self.spreads[free] ** -2.0)
        values = _solved(others, sides.sum(axis=0) - sides)
        return float((values * (matrices @ values - 2 * sides)).sum())


def chi_square_of(solution: Solution, places: Array) -> float:
    """How far some free parameters lie from 0, as a χ²."""
    return float(chi_squares(solution.covariance[np.ix_(places, places)][None], solution.values[None, places])[0])
