"""The separate peaks in a pattern's list of best entries: other grains, phases, variants, or chance."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.crystal.kernels import row_of, within
from indexsvc.dictionary import Description

PEAKS = 4
_APART_DEG, _APART_SPACINGS = 5.0, 2.5
_BEYOND_DOUBT, _LEAST_LEAD, _BELOW_CHANCE = 13.0, 1.6, 1.05


def find_peaks(ids: Array, table: Array, description: Description) -> Array:
    """The places (n, PEAKS), in lists of IDs (n, k), of the best entry of each peak; −1 where there are fewer."""
    symmetries = np.tile(np.eye(4)[0], (len(description.phases), 24, 1))
    for padded, phase in zip(symmetries, description.phases, strict=True):
        padded[: len(phase.symmetry)] = phase.symmetry
    near = math.cos(math.radians(max(_APART_DEG, _APART_SPACINGS * description.spacing_deg)) / 2)
    places = np.full((len(ids), PEAKS), -1, np.int32)
    _find(np.ascontiguousarray(ids, dtype=np.int32), description.phase_of(ids), table, symmetries, near, places)
    return places


def peak_score(scores: Array, peaks: Array, number: int) -> Array:
    """The score of each list's peak of this number, counted from 0; NaN where it has none."""
    return np.where(peaks[:, number] >= 0, scores[np.arange(len(scores)), peaks[:, number]], np.float32(np.nan))


def stands_out(scores: Array, significance: Array, peaks: Array, chance: float) -> Array:
    """Whether each best match is more than the first of many alike.

    A phase that the dictionary lacks still has bands, and some of them fit at many orientations, each better than
    chance. Beside a true match, the fourth peak is noise, or far lower; the second and third may be other grains.
    """
    fourth = np.nan_to_num(peak_score(scores, peaks, -1))
    noise = significance * fourth <= (chance - _BELOW_CHANCE) * scores[:, 0]
    return (significance >= _BEYOND_DOUBT) | noise | (scores[:, 0] >= _LEAST_LEAD * fourth)


@kernel
def _find(ids: Array, phases: Array, table: Array, symmetries: Array, near: float, places: Array) -> None:
    for n in range(len(ids)):
        found = 0
        for j in range(ids.shape[1]):
            if ids[n, j] < 0 or found == places.shape[1]:
                break
            new = True
            for place in places[n, :found]:
                if phases[n, place] == phases[n, j] and within(
                    row_of(table, ids[n, place]), row_of(table, ids[n, j]), symmetries[phases[n, j]], near
                ):
                    new = False
                    break
            if new:
                places[n, found] = j
                found += 1
