"""The separate peaks in a pattern's list of best entries: other grains, phases, variants, or chance."""

import math
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.crystal.kernels import row_of, within
from indexsvc.dictionary import Description

#: Peaks are found among this many best matches, whatever k is. The fitted constants hold for this number.
JUDGED_MATCHES = 40
#: How many peaks are found for each pattern.
PEAKS = 4
#: Entries of one phase belong to separate peaks if they are farther apart than both this angle and this many grid
#: spacings.
_APART_DEG = 5.0
_APART_SPACINGS = 2.5
#: The most rotations that a point group has.
_MAX_OPERATIONS = 24


@dataclass(frozen=True, kw_only=True)
class RejectionConstants:
    """The constants of `stands_out`. `python -m tools.confidence fit` fits them."""

    #: A match of at least this significance is accepted, whatever the other peaks score.
    sure_significance: float = 13.0
    #: A match is accepted if it scores at least this many times as high as the fourth peak.
    min_lead: float = 1.6
    #: The fourth peak is noise if its significance is at least this far below the chance level.
    noise_margin: float = 1.05


FITTED_REJECTION = RejectionConstants()


def find_peaks(ids: Array, table: Array, description: Description) -> Array:
    """Find the best entry of each separate peak in each pattern's list of matches.

    Args:
        ids: Dictionary IDs (n, k), best first. −1 is no match.
        table: The dictionary's orientations, as quaternions (entries, 4).
        description: The dictionary's description.

    Returns:
        int32 (n, PEAKS): the columns of `ids` that hold those entries, best first. −1 where a list has fewer peaks.
    """
    peaks = np.full((len(ids), PEAKS), -1, np.int32)
    ids = np.ascontiguousarray(ids, dtype=np.int32)
    _find(ids, description.phase_of(ids), table, _symmetries(description), _least_dot(description), peaks)
    return peaks


def best_peak_size(ids: Array, table: Array, description: Description) -> Array:
    """How many (n,) of each pattern's matches lie on its best peak. The arguments are those of `find_peaks`."""
    sizes = np.zeros(len(ids), np.int32)
    ids = np.ascontiguousarray(ids, dtype=np.int32)
    _count(ids, description.phase_of(ids), table, _symmetries(description), _least_dot(description), sizes)
    return sizes


def peak_score(scores: Array, peaks: Array, number: int) -> Array:
    """The score (n,) of each pattern's peak of this number, counted from 0. NaN where it has no such peak.

    `scores` (n, k) are from the search, and `peaks` from `find_peaks`.
    """
    columns = peaks[:, number]
    return np.where(columns >= 0, scores[np.arange(len(scores)), columns], np.float32(np.nan))


def stands_out(
    best: Array, fourth: Array, significance: Array, chance: float, constants: RejectionConstants = FITTED_REJECTION
) -> Array:
    """Reject a match whose fourth peak scores nearly as high: the phase is probably missing from the dictionary.

    A missing phase still has bands, and some of them fit at many orientations, each better than chance. Beside a true
    match, the fourth peak is noise, or far lower. The second and third are not tested, since they may be other grains.

    Args:
        best: The score (n,) of each best match.
        fourth: The score (n,) of each fourth peak. NaN is none.
        significance: The significance (n,) of each best match: its score over the spread of the pattern's scores.
        chance: The significance that a match must have to beat chance.
        constants: The thresholds.

    Returns:
        bool (n,), True for the matches to keep.
    """
    fourth = np.nan_to_num(fourth)
    sure = significance >= constants.sure_significance
    # The fourth peak's significance is significance × fourth / best.
    fourth_is_noise = significance * fourth <= (chance - constants.noise_margin) * best
    far_ahead = best >= constants.min_lead * fourth
    return sure | fourth_is_noise | far_ahead


def _symmetries(description: Description) -> Array:
    """Each phase's rotations, padded with the identity so that one array holds them all."""
    identity = np.array([1.0, 0.0, 0.0, 0.0])
    symmetries = np.tile(identity, (len(description.phases), _MAX_OPERATIONS, 1))
    for padded, phase in zip(symmetries, description.phases, strict=True):
        padded[: len(phase.symmetry)] = phase.symmetry
    return symmetries


def _least_dot(description: Description) -> float:
    """The least dot product between the quaternion of a peak's best entry and that of another on the same peak."""
    apart_deg = max(_APART_DEG, _APART_SPACINGS * description.spacing_deg)
    return math.cos(math.radians(apart_deg) / 2)


@kernel
def _count(ids: Array, phases: Array, table: Array, symmetries: Array, least_dot: float, sizes: Array) -> None:
    """Count the entries of each list that are near its first."""
    for n in range(len(ids)):
        phase = phases[n, 0]
        if phase < 0:
            continue
        best = row_of(table, ids[n, 0])
        for j in range(ids.shape[1]):
            if phases[n, j] == phase and within(best, row_of(table, ids[n, j]), symmetries[phase], least_dot):
                sizes[n] += 1


@kernel
def _find(ids: Array, phases: Array, table: Array, symmetries: Array, least_dot: float, peaks: Array) -> None:
    """Go down each list, and start a new peak at each entry that is near no earlier peak of its phase."""
    for n in range(len(ids)):
        found = 0
        for j in range(ids.shape[1]):
            if ids[n, j] < 0 or found == peaks.shape[1]:
                break
            phase = phases[n, j]
            entry = row_of(table, ids[n, j])
            is_new = True
            for peak in peaks[n, :found]:
                same_phase = phases[n, peak] == phase
                if same_phase and within(row_of(table, ids[n, peak]), entry, symmetries[phase], least_dot):
                    is_new = False
                    break
            if is_new:
                peaks[n, found] = j
                found += 1
