"""What a joint fit says of the plane on which the pattern centre lies: whether it slopes, how surely, and its tilt.

Real patterns differ from simulated ones in ways that depend on the orientation, so the patterns of one grain pull the
centre the same way. Errors are therefore taken from how grains disagree. With few grains, a slope counts only if it
also shows within them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, misorientation_deg
from indexsvc.forward import Detector
from indexsvc_client.geometry.joint_fit import Fit, plane_design

#: A plane is fitted to no fewer patterns than this.
FEWEST_FOR_PLANE = 12
#: Orientations within this angle are of one grain.
_SAME_GRAIN_DEG = 4.0
#: From this many grains on, their disagreement gives the errors.
_MANY_GRAINS = 12
#: The plane slopes if its slopes have a χ² above this. Noise alone gives about 6, and passes this once in a thousand.
SLOPE_CHI_SQUARE = 23.0
#: The beam's travel determines the tilt if it gives it to within this standard deviation, in degrees.
_MAX_TILT_ERROR_DEG = 1.0


@dataclass(frozen=True)
class PlaneErrors:
    """The covariance (9, 9) of a centre and its two slopes, the step (9,) to their best values, and the slopes' χ²."""

    covariance: Array
    step: Array
    chi_square: float

    @property
    def slopes_are_real(self) -> bool:
        """Whether the patterns show that the centre moves."""
        return self.chi_square > SLOPE_CHI_SQUARE


def plane_errors(fit: Fit, positions: Array, grains: Array) -> PlaneErrors:
    """Judge the plane through the centres of a fit's patterns.

    Args:
        fit: A fit with or without slopes.
        positions: The patterns' places (n, 2), measured from the fit's origin.
        grains: The number (n,) of each one's grain, from 0.
    """
    design = plane_design(positions)
    matrices = np.einsum("nia,nij,njb->nab", design, fit.curvatures, design)
    gradients = np.einsum("nia,ni->na", design, fit.gradients)
    inverse = np.linalg.pinv(matrices.sum(axis=0), hermitian=True, rcond=1e-12)
    step = inverse @ gradients.sum(axis=0)
    unexplained = fit.gradients - np.einsum("nij,nj->ni", fit.curvatures, design @ step)

    in_grain = (grains == np.arange(grains.max() + 1)[:, None]).astype(float)
    has_many_grains = len(in_grain) >= _MANY_GRAINS
    variance = _unit_variance(fit.curvatures, unexplained, in_grain if has_many_grains else np.eye(len(grains)))
    slopes = fit.slopes.ravel() + step[3:]
    chi_square = _chi_square(slopes, variance * inverse[3:, 3:])
    if not has_many_grains:
        within, covariance = _slopes_within_grains(np.einsum("gn,nab->gab", in_grain, matrices), in_grain @ gradients)
        is_seen = np.linalg.pinv(covariance, hermitian=True, rcond=1e-12) @ covariance
        chi_square = min(chi_square, _chi_square(is_seen @ fit.slopes.ravel() + within, variance * covariance))
    return PlaneErrors(variance * inverse, step, chi_square)


def grain_numbers(
    orientations: Array, phase: Array, phases: Sequence[Phase], within_deg: float = _SAME_GRAIN_DEG
) -> Array:
    """A number (n,) for each orientation, from 0, that it shares with those that are like it."""
    grains = np.full(len(phase), -1)
    while (unknown := np.flatnonzero(grains < 0)).size:
        first = unknown[0]
        angles_deg = misorientation_deg(orientations[unknown], orientations[first], phases[phase[first]].symmetry)
        grains[unknown[(angles_deg < within_deg) & (phase[unknown] == phase[first])]] = grains.max() + 1
    return grains


def _chi_square(values: Array, covariance: Array) -> float:
    return float(values @ np.linalg.pinv(covariance, hermitian=True, rcond=1e-12) @ values)


def _unit_variance(curvatures: Array, gradients: Array, members: Array) -> float:
    """The variance of a gradient at unit curvature, from groups of patterns. `members` (groups, n) is 0 or 1."""
    group_gradients = members @ gradients
    inverses = np.linalg.pinv(np.einsum("gn,nij->gij", members, curvatures), hermitian=True)
    return float(np.einsum("gi,gij,gj->", group_gradients, inverses, group_gradients)) / max(3 * len(members) - 9, 1)


def _slopes_within_grains(matrices: Array, gradients: Array) -> tuple[Array, Array]:
    """The step (6,) of the slopes if each grain has a centre of its own, and its covariance for a unit variance."""
    own_centre = matrices[:, 3:, :3] @ np.linalg.pinv(matrices[:, :3, :3], hermitian=True)
    matrix = (matrices[:, 3:, 3:] - own_centre @ matrices[:, :3, 3:]).sum(axis=0)
    gradient = (gradients[:, 3:] - np.einsum("gai,gi->ga", own_centre, gradients[:, :3])).sum(axis=0)
    # What is left of a slope that no grain spans is rounding.
    covariance = np.linalg.pinv(matrix + 1e-9 * np.trace(matrices[:, 3:, 3:].sum(axis=0)) * np.eye(6), hermitian=True)
    return covariance @ gradient, covariance


def tilt_from_travel(detector: Detector, slopes: Array, covariance: Array) -> tuple[float, float] | None:
    """The change of the camera tilt that puts the source's travel into the sample's plane, and its standard deviation.

    Args:
        detector: The geometry.
        slopes: The centre's change (2, 3) for a column and for a row.
        covariance: The slopes' covariance (6, 6).

    Returns:
        Both in degrees. None if the beam travels too little up the sample to determine it.
    """
    to_travel = detector.to_sample() @ detector.point_shifts(np.eye(3)).T
    downhill, _, out_of_plane = (slopes @ to_travel.T).T
    leaving = np.kron(np.eye(2), to_travel[2])
    weights = np.linalg.pinv(leaving @ covariance @ leaving.T, hermitian=True, rcond=1e-12)
    precision = float(downhill @ weights @ downhill)
    if precision < math.radians(_MAX_TILT_ERROR_DEG) ** -2:
        return None
    return math.degrees(math.atan(downhill @ weights @ out_of_plane / precision)), math.degrees(precision**-0.5)
