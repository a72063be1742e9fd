"""From each pattern's best entries to its phase and orientation."""

import math
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.crystal.kernels import row_of, within
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc_client.analysis.vmf import fit_vmf

ESTIMATORS = {"robust": 16, "plain": 10}  # and how many neighbours each uses by default
_REACH_SPACINGS, _FARTHEST_DEG = 2.3, 6.0


@dataclass(frozen=True)
class Estimates:
    """int32 phases (n,), quaternions (n, 4) and κ (n,). A pattern with no match has phase −1 and NaN."""

    phase: Array
    orientation: Array
    kappa: Array


def neighbour_count(estimator: str, count: int | None) -> int:
    """`count`, or the estimator's default."""
    if estimator not in ESTIMATORS:
        raise InputError(f"Unknown estimator {estimator!r}. Use one of: {', '.join(ESTIMATORS)}.")
    if count is not None and count < 1:
        raise InputError(f"An orientation needs at least one neighbour, not {count}.")
    return count or ESTIMATORS[estimator]


def estimate_orientations(
    ids: Array,
    scores: Array,
    table: Array,
    description: Description,
    estimator: str = "robust",
    count: int | None = None,
) -> Estimates:
    """Fit a von Mises-Fisher mixture to up to `count` of each pattern's neighbours, within the best one's phase.

    Args:
        ids, scores: (n, k), best first.
        table: The dictionary's orientations.
        estimator: "plain" is the paper's: the first `count`, weighted equally. "robust" takes only neighbours within
            2.3 grid spacings of the best, since the others belong to another grain or variant, and weights each by
            its score above that of the next in line.
    """
    if ids.shape != scores.shape or ids.max(initial=-1) >= min(len(table), description.entries):
        raise InputError("The IDs and scores do not belong to this dictionary.")
    count = min(neighbour_count(estimator, count), ids.shape[1])
    phases = description.phase_of(ids)
    ids = np.where(phases == phases[:, :1], ids, -1).astype(np.int32)
    result = Estimates(phases[:, 0].copy(), np.full((len(ids), 4), np.nan), np.full(len(ids), np.nan))
    for number, phase in enumerate(description.phases):
        rows = np.flatnonzero(result.phase == number)
        chosen = ids[rows, :count]
        weights = (chosen >= 0).astype(float)
        if estimator == "robust":
            reach = math.cos(math.radians(min(_REACH_SPACINGS * description.spacing_deg, _FARTHEST_DEG)) / 2)
            _weigh(ids[rows], scores[rows].astype(np.float32), table, phase.symmetry, reach, chosen, weights)
        result.orientation[rows], result.kappa[rows] = fit_vmf(table[chosen], phase.symmetry, weights)
    # Neighbours cannot show a spread finer than the grid's own: that of a point anywhere in one cell.
    np.minimum(result.kappa, 48 / math.radians(max(description.spacing_deg, 1e-3)) ** 2, out=result.kappa)
    return result


@kernel
def _weigh(
    ids: Array, scores: Array, table: Array, symmetry: Array, reach: float, chosen: Array, weights: Array
) -> None:
    for n in range(len(ids)):
        best = row_of(table, ids[n, 0])
        kept, cutoff = 0, scores[n, 0]
        for j in range(ids.shape[1]):
            if not np.isnan(scores[n, j]):
                cutoff = scores[n, j]
            if ids[n, j] < 0:
                continue
            candidate = row_of(table, ids[n, j])
            near = j == 0 or within(best, candidate, symmetry, reach)
            # An orientation on a face of the zone is in the dictionary twice, and must not count double.
            for i in range(kept if near else 0):
                twin = row_of(table, chosen[n, i])
                if abs(twin[0] - candidate[0]) < 1e-8 and within(twin, candidate, symmetry, 1 - 1e-12):
                    near = False
            if near:
                if kept == chosen.shape[1]:
                    break
                chosen[n, kept], weights[n, kept] = ids[n, j], scores[n, j]
                kept += 1
        for j in range(chosen.shape[1]):
            weights[n, j] = weights[n, j] - cutoff + 1e-9 if j < kept else 0.0
