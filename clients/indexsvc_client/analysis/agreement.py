"""How closely the answers of an approximate search follow those of exact search."""

from collections.abc import Mapping, Sequence

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, misorientation_deg, quaternions_from_euler
from indexsvc_client.result.record import Agreement

_SAME_DEG = 0.5  # Two orientations this close are the same answer.
_Z_95 = 1.959964  # standard deviations that hold 95% of a Gaussian


def compare_answers(
    found: Mapping[str, Array], exact: Mapping[str, Array], phases: Sequence[Phase]
) -> tuple[Agreement, Array]:
    """Hold one search's answers against those of exact search for the same points.

    Args:
        found: The columns "phase", "euler_rad" and "neighbor_ids" of an `IndexResult`.
        exact: The same columns from exact search.
        phases: The dictionary's phases.

    Returns:
        The figures, and bool (points,): where the two give the same answer.
    """
    change_deg = _orientation_change_deg(found, exact, phases)
    same = ((found["phase"] < 0) & (exact["phase"] < 0)) | (change_deg <= _SAME_DEG)
    change_deg = change_deg[np.isfinite(change_deg)]

    indexed = exact["phase"] >= 0
    found_ids = found["neighbor_ids"][indexed]
    true_ids = exact["neighbor_ids"][indexed]
    recalls = [np.isin(true, given).mean() for given, true in zip(found_ids, true_ids, strict=True)]
    figures = Agreement(
        points=len(same),
        same_answer=float(same.mean()),
        same_answer_interval=list(fraction_interval(int(same.sum()), len(same))),
        same_phase=float(np.mean(found["phase"] == exact["phase"])),
        recall_at_1=float(np.mean(found_ids[:, 0] == true_ids[:, 0])) if recalls else None,
        recall_at_k=float(np.mean(recalls)) if recalls else None,
        median_change_deg=float(np.median(change_deg)) if len(change_deg) else None,
        p99_change_deg=float(np.percentile(change_deg, 99)) if len(change_deg) else None,
    )
    return figures, same


def fraction_interval(count: int, total: int) -> tuple[float, float]:
    """Wilson's 95% confidence interval for the fraction `count` / `total`.

    SciPy has it too, but importing scipy.stats would add half a second to a short run.
    """
    middle = count + _Z_95**2 / 2
    half_width = _Z_95 * (count * (total - count) / total + _Z_95**2 / 4) ** 0.5
    scale = total + _Z_95**2
    return max(0.0, (middle - half_width) / scale), min(1.0, (middle + half_width) / scale)


def _orientation_change_deg(found: Mapping[str, Array], exact: Mapping[str, Array], phases: Sequence[Phase]) -> Array:
    """The angle between the two answers for each point; NaN unless both give the same phase."""
    change_deg = np.full(len(exact["phase"]), np.nan)
    for number, phase in enumerate(phases):
        both = (found["phase"] == number) & (exact["phase"] == number)
        first = quaternions_from_euler(found["euler_rad"][both])
        second = quaternions_from_euler(exact["euler_rad"][both])
        change_deg[both] = misorientation_deg(first, second, phase.symmetry)
    return change_deg
