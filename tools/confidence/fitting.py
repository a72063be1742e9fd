"""The constants that suit the evidence best."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from indexsvc.arrays import Array
from indexsvc_client.orientation.peaks import RejectionConstants, stands_out
from indexsvc_client.orientation.uncertainty import (
    FITTED_BOUND,
    BoundConstants,
    departed_bound_deg,
    grid_bound_deg,
    may_be_truth,
)
from tools.confidence.evidence import Contest, Evidence

_COVERAGE = 0.95
_WRONG_PEAK_DEG = 5.0  # An estimate with a larger error is on the wrong peak.
_TINY_ERROR_DEG = 1e-6  # keeps a logarithm finite
_FORMULA_CONSTANTS = ("grid_fraction", "sharp_peak_power", "narrow_view_power", "noise_deg")

# The values that are tried
_DEPARTURE_COSINES = np.linspace(0, 1, 21)
_GRID_LOSSES = np.linspace(0, 6, 61)
_SURE_SIGNIFICANCES = np.linspace(9, 20, 12)
_MIN_LEADS = np.linspace(1.2, 2.4, 13)
_NOISE_MARGINS = np.linspace(0.45, 1.65, 13)


def fit_bound(evidence: Sequence[Evidence], start: BoundConstants = FITTED_BOUND) -> BoundConstants:
    """Fit the formula of the bound, then the widening for other estimators, then that for competing solutions."""

    def with_formula(values: Array) -> BoundConstants:
        return replace(start, **dict(zip(_FORMULA_CONSTANTS, values.tolist(), strict=True)))

    first = np.array([getattr(start, name) for name in _FORMULA_CONSTANTS])
    best = minimize(lambda values: formula_loss(evidence, with_formula(values)), first, method="Nelder-Mead")
    fitted = with_formula(best.x)
    trials = [replace(fitted, departure_cosine=cosine) for cosine in _DEPARTURE_COSINES.tolist()]
    fitted = min(trials, key=lambda trial: departure_loss(evidence, trial))
    trials = [replace(fitted, grid_loss=loss) for loss in _GRID_LOSSES.tolist()]
    return min(trials, key=lambda trial: competitor_loss(evidence, trial))


def fit_rejection(evidence: Sequence[Evidence]) -> RejectionConstants:
    """The thresholds with the least `rejection_loss`."""
    trials = [
        RejectionConstants(sure_significance=float(sure), min_lead=float(lead), noise_margin=float(margin))
        for sure, lead, margin in itertools.product(_SURE_SIGNIFICANCES, _MIN_LEADS, _NOISE_MARGINS)
    ]
    return min(trials, key=lambda trial: rejection_loss(evidence, trial))


def formula_loss(evidence: Sequence[Evidence], constants: BoundConstants) -> float:
    """How far the bound is from the 95th percentile of the usual estimate's errors on the right peak."""
    losses = []
    for case in evidence:
        right = case.error_deg < _WRONG_PEAK_DEG
        losses.append(_percentile_loss(case.error_deg[right], _usual_bound_deg(case, constants)[right]))
    return float(np.mean(losses))


def departure_loss(evidence: Sequence[Evidence], constants: BoundConstants) -> float:
    """How far from 95% the coverage is of the other estimator, on the dictionary, that is covered least."""
    coverages = []
    for case in evidence:
        right = case.error_deg < _WRONG_PEAK_DEG
        bound_deg = departed_bound_deg(_usual_bound_deg(case, constants), case.departure_deg, constants)
        coverages.append(np.mean(case.other_error_deg[:, right] <= bound_deg[:, right], axis=1))
    return float(abs(np.min(coverages) - _COVERAGE))


def competitor_loss(evidence: Sequence[Evidence], constants: BoundConstants) -> float:
    """This is least if the bound reaches a competing solution wherever the best peak is wrong one time in twenty."""
    losses = []
    for case in evidence:
        own = case.own
        widened = may_be_truth(own.peak_scores, own.peak_size, own.hits.significance, case.chance, constants).any(1)
        missed = (case.error_deg >= _WRONG_PEAK_DEG) & ~widened
        needless = (case.error_deg < _WRONG_PEAK_DEG) & widened
        losses.append(_COVERAGE * missed.mean() + (1 - _COVERAGE) * needless.mean())
    return float(np.mean(losses))


def rejection_loss(evidence: Sequence[Evidence], constants: RejectionConstants) -> float:
    """The fraction of foreign patterns that are indexed, plus that of the dictionary's own that are not."""
    return sum(rejection_errors(evidence, constants))


def rejection_errors(evidence: Sequence[Evidence], constants: RejectionConstants) -> tuple[float, float]:
    """The fraction of foreign patterns that are indexed, and the fraction of the dictionary's own that are not.

    The second includes overlapping patterns, and those too weak to beat chance.
    """

    def accepted(contest: Contest, chance: float) -> Array:
        is_clear = stands_out(contest.best, contest.fourth, contest.significance, chance, constants)
        return is_clear & (contest.significance >= chance)

    foreign_indexed = []
    own_lost = []
    for case in evidence:
        own = [accepted(contest, case.chance) for contest in (Contest.of(case.own), *case.overlapping)]
        own_lost.append(1 - np.concatenate(own).mean())
        foreign_indexed.append(accepted(case.foreign, case.chance).mean())
    return float(np.mean(foreign_indexed)), float(np.mean(own_lost))


def _usual_bound_deg(case: Evidence, constants: BoundConstants) -> Array:
    return grid_bound_deg(case.own.peak_scores[:, 0], case.own.peak_size, case.pixels, case.description, constants)


def _percentile_loss(error_deg: Array, bound_deg: Array) -> float:
    """The loss of quantile regression, on logarithms so that small and large bounds count alike."""
    excess = np.log(np.maximum(error_deg, _TINY_ERROR_DEG) / bound_deg)
    return float(np.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess).mean())
