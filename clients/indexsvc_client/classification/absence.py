"""The probability that an indexed point is something else: a phase that was not given, or a match by chance.

One pattern often cannot tell. So a grain's points are judged together, and their prior comes from the other grains:
from the points that match about as well, and from all of the phase.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, logit

from indexsvc.arrays import Array
from indexsvc.search.request import chance_level

#: A pattern is as likely to be of its phase as of another if that explains this much of its band profiles. Real
#: grains of the right phase have 0.87 to 1, and related lattices 0.5 to 0.86.
_LEAST_EXPLAINED = 0.885
#: The usual values lie this far to either side of that, and scatter by this much without any noise.
_HALF_GAP = 0.09
_SCATTER = 0.04
#: The fraction of a phase's points that is expected to be of another, before any is seen.
_USUAL_SHARE = 0.1
#: However pure its grain or its phase, a point's prior stays this far from 0 and 1. A grain's may be less sure of 0.
_LEAST_PRIOR = 0.01
_ROUNDS = 12
#: Points are of a kind if their figures agree to within about this factor.
_KIND_FACTOR = 1.5

#: The search accepts this many patterns of an unrelated crystal for each that it rejects, and this many of noise.
_PASSED_BANDS = 0.12
_PASSED_NOISE = 0.004
#: A rejected pattern had bands if its quality is above this.
_QUALITY_OF_BANDS = 0.025
#: Points are counted in steps of significance this wide, from the chance level, and with the steps beside their own.
_STEP = 0.5
_STEPS = 40
#: The odds against a match at the chance level, and the significance over which they fall by a factor of e.
_ODDS_AT_CHANCE = 0.15
_FALL = 0.8
_MOST_CHANCE = 0.95


def other_phase_probability(points: Mapping[str, Array]) -> Array:
    """The probability (points,) that a pattern's bands are those of a phase that was not given.

    Args:
        points: The columns of refined points. Their "grain_id" is used if it is there.

    Returns:
        NaN where a point has no `explained`.
    """
    probability = np.full(len(points["phase"]), np.nan)
    judged = np.flatnonzero((points["phase"] >= 0) & np.isfinite(points["explained"] + points["explained_error"]))
    explained, phase = points["explained"][judged], points["phase"][judged].astype(int)
    noise = np.square(points["explained_error"][judged], dtype=float) + 1e-6
    grain = points["grain_id"][judged] if "grain_id" in points else np.full(len(judged), -1)
    grain = np.unique(np.where(grain >= 0, grain, -1 - judged), return_inverse=True)[1]
    kind = _kinds(phase, *(points[name][judged] for name in ("significance", "refined_score", "pattern_quality")))

    # A grain's points share the simulation's error, so together they are no surer than one pattern with no noise.
    weights = 1 / (noise + _SCATTER**2)
    mean = np.bincount(grain, weights * explained) / np.bincount(grain, weights)
    own, of_grain = _log_odds(explained, noise), _log_odds(mean, 1 / np.bincount(grain, 1 / noise))[grain]
    log_odds = np.clip(of_grain, own + logit(_LEAST_PRIOR), own - logit(_LEAST_PRIOR))
    least_prior = np.minimum(_LEAST_PRIOR * np.bincount(grain)[grain], _USUAL_SHARE)
    levels = [(groups, np.unique(groups * len(grain) + grain, return_inverse=True)[1]) for groups in (phase, kind)]
    others = [_sum_of_others(None, *level) for level in levels]

    posterior = expit(log_odds)
    for _ in range(_ROUNDS):
        prior: Array | float = _USUAL_SHARE
        for level, count in zip(levels, others, strict=True):  # The prior so far counts as one more point.
            prior = (_sum_of_others(posterior, *level) + prior) / (count + 1)
        posterior = expit(log_odds + logit(np.clip(prior, least_prior, 1 - _LEAST_PRIOR)))
    probability[judged] = posterior
    return probability


def _log_odds(explained: Array, noise_variance: Array) -> Array:
    """How much likelier each `explained` is for another phase than for the right one, as a logarithm."""
    return 2 * _HALF_GAP * (_LEAST_EXPLAINED - explained) / (_SCATTER**2 + noise_variance)


def _kinds(phase: Array, significance: Array, score: Array, quality: Array) -> Array:
    """A number (n,) that points of one phase share if they match about as well, and leave about as much unmatched."""
    with np.errstate(invalid="ignore", divide="ignore"):
        figures = significance, quality / np.square(score)
        steps = [np.log(np.fmin(np.fmax(figure, 0.5), 30)) // np.log(_KIND_FACTOR) for figure in figures]
    return np.ravel_multi_index((phase, *(step.astype(int) + 2 for step in steps)), (phase.max(initial=0) + 1, 16, 16))


def _sum_of_others(values: Array | None, groups: Array, parts: Array) -> Array:
    """The sum (n,) of the values in each one's group but outside its own part of that. With None, their number."""
    return np.bincount(groups, values)[groups] - np.bincount(parts, values)[parts]


def chance_probability(points: Mapping[str, Array], entries: int) -> Array:
    """The probability (points,) that an indexed point is noise or an unrelated crystal, which matched by chance.

    The search rejects most of those. So the rejected points tell how many to expect among the accepted ones of the
    same significance. A point is as credible as the best of its grain.

    Args:
        points: The columns "phase", "significance", "pattern_quality" and "grain_id".
        entries: The size of the dictionary.
    """
    above_chance = points["significance"] - chance_level(entries)
    is_indexed = points["phase"] >= 0
    grain = points["grain_id"]
    best_of_grain = np.full(grain.max(initial=-1) + 2, -np.inf)
    np.fmax.at(best_of_grain, grain[grain >= 0], above_chance[grain >= 0])
    credit = np.nan_to_num(np.fmax(above_chance, best_of_grain[grain]), neginf=0)

    def step_of(values: Array) -> Array:
        return np.clip(values // _STEP, 0, _STEPS - 1).astype(int)

    is_searched = np.isfinite(above_chance)
    is_rejected = is_searched & ~is_indexed
    passed = np.where(points["pattern_quality"][is_rejected] > _QUALITY_OF_BANDS, _PASSED_BANDS, _PASSED_NOISE)
    expected = np.bincount(step_of(above_chance[is_rejected]), passed, _STEPS)
    accepted = np.bincount(step_of(above_chance[is_searched & is_indexed]), minlength=_STEPS)
    expected, accepted = (np.convolve(counts, [1, 1, 1], "same") for counts in (expected, accepted))
    share = np.minimum(expected / (accepted + 1), _MOST_CHANCE)[step_of(credit)]
    return np.maximum(share, expit(np.log(_ODDS_AT_CHANCE) - credit / _FALL))
