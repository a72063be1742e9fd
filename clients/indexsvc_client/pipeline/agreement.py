"""How closely the answers of an approximate search follow those of exact search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, misorientation_deg, quaternions_from_euler

SAME_DEG = 0.5
_Z_95 = 1.959964


def share_interval(count: int, total: int) -> tuple[float, float]:
    """Wilson's 95% interval. SciPy has it too, but scipy.stats would add a third to the time that a run takes to
    start."""
    middle, half = count + _Z_95**2 / 2, _Z_95 * (count * (total - count) / total + _Z_95**2 / 4) ** 0.5
    return max(0.0, (middle - half) / (total + _Z_95**2)), min(1.0, (middle + half) / (total + _Z_95**2))


def orientation_change_deg(found: Mapping[str, Array], exact: Mapping[str, Array], phases: Sequence[Phase]) -> Array:
    """The angle between the two answers for each point; NaN unless both give the same phase."""
    change = np.full(len(exact["phase"]), np.nan)
    for number, phase in enumerate(phases):
        both = (found["phase"] == number) & (exact["phase"] == number)
        first, second = (quaternions_from_euler(side["euler_rad"][both]) for side in (found, exact))
        change[both] = misorientation_deg(first, second, phase.symmetry)
    return change


def same_answer(found: Mapping[str, Array], exact: Mapping[str, Array], phases: Sequence[Phase]) -> Array:
    """Whether neither indexes a point, or both give one phase and orientations within `SAME_DEG`."""
    return ((found["phase"] < 0) & (exact["phase"] < 0)) | (orientation_change_deg(found, exact, phases) <= SAME_DEG)


def agreement(found: Mapping[str, Array], exact: Mapping[str, Array], phases: Sequence[Phase]) -> dict[str, Any]:
    """Plain figures for two sets of columns. Recall is over the points that exact search indexes: the neighbours of the
    others are noise. It is None if there are none."""
    same, indexed = same_answer(found, exact, phases), exact["phase"] >= 0
    ours, theirs = found["neighbor_ids"][indexed], exact["neighbor_ids"][indexed]
    change = orientation_change_deg(found, exact, phases)
    change = change[np.isfinite(change)]
    kept = [np.isin(true, given).mean() for given, true in zip(ours, theirs, strict=True)]
    return {
        "points": len(same),
        "same_answer": float(same.mean()),
        "same_answer_interval": list(share_interval(int(same.sum()), len(same))),
        "same_phase": float(np.mean(found["phase"] == exact["phase"])),
        "recall_at_1": float(np.mean(ours[:, 0] == theirs[:, 0])) if kept else None,
        "recall_at_k": float(np.mean(kept)) if kept else None,
        "median_change_deg": float(np.median(change)) if len(change) else None,
        "p99_change_deg": float(np.percentile(change, 99)) if len(change) else None,
    }
