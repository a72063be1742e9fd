"""From each pattern's best entries to its phase and orientation."""

import math
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.crystal import misorientation_deg
from indexsvc.crystal.kernels import row_of, within
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc_client.orientation.vmf import fit_mixture

#: The orientation estimators that `Settings.estimator` may name, and how many neighbours each uses by default.
#:
#: - "robust" takes only neighbours near the best one, since the others belong to another grain or variant. It weights
#:   each by its score above that of the next in line.
#: - "plain" is that of Chen et al. (2015): the best neighbours, weighted equally.
_USUAL_COUNTS = {"robust": 16, "plain": 10}
#: The names of the orientation estimators, for `Settings.estimator`.
ESTIMATORS = tuple(_USUAL_COUNTS)

#: The robust estimator takes neighbours within this many grid spacings of the best one.
_REACH_SPACINGS = 2.3
#: However coarse the grid, it takes none that is farther away than this.
_MAX_REACH_DEG = 6.0
#: κ times the squared grid spacing, in radians, for points that are spread evenly over one cell of the grid.
_CELL_KAPPA = 48
#: The least grid spacing that κ is capped for. It prevents a division by zero.
_MIN_SPACING_DEG = 1e-3
#: Added to each robust weight, so that a neighbour whose score equals the cut-off still counts.
_MIN_WEIGHT = 1e-9


@dataclass(frozen=True)
class Estimates:
    """The phase and orientation of each of n patterns.

    Attributes:
        phase: int32 (n,), the number of the best entry's phase. −1 for a pattern with no match.
        orientation: Quaternions (n, 4), in the fundamental zone. NaN for a pattern with no match.
        kappa: The concentration κ (n,) of the neighbours about that orientation. NaN for a pattern with no match.
    """

    phase: Array
    orientation: Array
    kappa: Array


def neighbour_count(estimator: str, count: int | None) -> int:
    """How many neighbours an estimator uses: `count`, or its default if that is None.

    Raises:
        InputError: The estimator is unknown, or `count` is below 1.
    """
    if estimator not in ESTIMATORS:
        raise InputError(f"Unknown estimator {estimator!r}. Use one of: {', '.join(ESTIMATORS)}.")
    if count is None:
        return _USUAL_COUNTS[estimator]
    if count < 1:
        raise InputError(f"An orientation needs at least one neighbour, not {count}.")
    return count


def estimate_orientations(
    ids: Array,
    scores: Array,
    table: Array,
    description: Description,
    estimator: str = "robust",
    count: int | None = None,
    *,
    capped: bool = True,
) -> Estimates:
    """Fit a von Mises-Fisher mixture to each pattern's neighbours, within the best one's phase.

    Args:
        ids: Dictionary IDs (n, k), best first. −1 is no match.
        scores: The matches' scores (n, k).
        table: The dictionary's orientations, as quaternions (entries, 4).
        description: The dictionary's description.
        estimator: One of `ESTIMATORS`.
        count: The most neighbours to use. The default is the estimator's.
        capped: Cap κ at what the dictionary's grid can resolve. The paper does not.

    Returns:
        Each pattern's phase, orientation and κ.

    Raises:
        InputError: The IDs are not this dictionary's, the estimator is unknown, or `count` is below 1.
    """
    if ids.shape != scores.shape or ids.max(initial=-1) >= min(len(table), description.entries):
        raise InputError("The IDs and scores do not belong to this dictionary.")
    count = min(neighbour_count(estimator, count), ids.shape[1])
    phases = description.phase_of(ids)
    ids = np.where(phases == phases[:, :1], ids, -1).astype(np.int32)
    reach_deg = min(_REACH_SPACINGS * description.spacing_deg, _MAX_REACH_DEG)
    least_dot = math.cos(math.radians(reach_deg) / 2)

    best_phase = phases[:, 0].copy()
    orientation = np.full((len(ids), 4), np.nan)
    kappa = np.full(len(ids), np.nan)
    for number, phase in enumerate(description.phases):
        rows = np.flatnonzero(best_phase == number)
        chosen = ids[rows, :count]
        weights = (chosen >= 0).astype(float)
        if estimator == "robust":
            _choose_near(ids[rows], scores[rows].astype(np.float32), table, phase.symmetry, least_dot, chosen, weights)
        orientation[rows], kappa[rows] = fit_mixture(table[chosen], phase.symmetry, weights)

    if capped:  # Neighbours cannot show a spread finer than the grid's own: that of a point anywhere in one cell.
        spacing_rad = math.radians(max(description.spacing_deg, _MIN_SPACING_DEG))
        np.minimum(kappa, _CELL_KAPPA / spacing_rad**2, out=kappa)
    return Estimates(best_phase, orientation, kappa)


def angle_from_deg(estimates: Estimates, phase: Array, orientation: Array, description: Description) -> Array:
    """The misorientation (n,) of each estimate to a phase (n,) and quaternion (n, 4). NaN unless the phases agree."""
    angle_deg = np.full(len(phase), np.nan)
    for number, crystal in enumerate(description.phases):
        both = (estimates.phase == number) & (phase == number)
        angle_deg[both] = misorientation_deg(estimates.orientation[both], orientation[both], crystal.symmetry)
    return angle_deg


@kernel
def _choose_near(
    ids: Array, scores: Array, table: Array, symmetry: Array, least_dot: float, chosen: Array, weights: Array
) -> None:
    """Fill `chosen` and `weights` (n, count) with the robust estimator's neighbours. Spare places get a weight of 0.

    A neighbour is near if its quaternion has a dot product of at least `least_dot` with the best one's. The cut-off
    score is that of the first near neighbour for which there is no room, or else the last score of the list.
    """
    for n in range(len(ids)):
        best = row_of(table, ids[n, 0])
        kept = 0
        cutoff = scores[n, 0]
        for j in range(ids.shape[1]):
            if not np.isnan(scores[n, j]):
                cutoff = scores[n, j]
            if ids[n, j] < 0:
                continue
            candidate = row_of(table, ids[n, j])
            if j > 0 and not within(best, candidate, symmetry, least_dot):
                continue
            # An orientation on a face of the fundamental zone is in the dictionary twice, and must count only once.
            repeated = False
            for i in range(kept):
                earlier = row_of(table, chosen[n, i])
                if abs(earlier[0] - candidate[0]) < 1e-8 and within(earlier, candidate, symmetry, 1 - 1e-12):
                    repeated = True
            if repeated:
                continue
            if kept == chosen.shape[1]:
                break
            chosen[n, kept] = ids[n, j]
            weights[n, kept] = scores[n, j]
            kept += 1
        for j in range(chosen.shape[1]):
            weights[n, j] = weights[n, j] - cutoff + _MIN_WEIGHT if j < kept else 0.0
