"""Deciding between solutions that score almost alike, such as the two polarities of gallium arsenide.

The high-pass filter moves each score by a little, which can be more than they differ. So the two are compared by what
each leaves of the pattern, where the filter treats both alike.
"""

from collections.abc import Callable

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.orientation.candidates import Candidates
from indexsvc_client.orientation.refinement import Refiner
from indexsvc_client.orientation.subtraction import Subtraction, subtract
from indexsvc_client.preprocess.preparation import Preparer

#: A contest is close if the log-odds are below this, or if the loser has this fraction of the winner's score.
_CLOSE_LOG_ODDS = 12.0
_CLOSE_SCORE = 0.96


def settle_close_contests(
    candidates: Candidates,
    refiner: Refiner,
    prepare: Preparer,
    contrast: Callable[[Array], Array],
    pc_shifts: Array | None,
    blur_deg: Array | float,
) -> None:
    """Correct, in place, the score of each refined candidate that is close to its pattern's best.

    Args:
        candidates: The candidates of n patterns.
        refiner: Simulates the candidates' patterns.
        prepare: The filter.
        contrast: From the numbers of some of the patterns, their `Preparer.contrast`.
        pc_shifts: As for `Refiner`.
        blur_deg: The blur (n,) of each pattern.
    """
    best = candidates.best()
    best_score = candidates.score[best]
    competing = candidates.competing_scores(refiner.phases)
    is_close = (candidates.log_odds(competing) < _CLOSE_LOG_ODDS) | (competing > _CLOSE_SCORE * best_score[:, None])
    rows, columns = np.nonzero(is_close & candidates.may_win)
    if not len(rows):
        return
    measured = contrast(rows)
    shifts = None if pc_shifts is None else pc_shifts[rows]
    blurs_deg = np.broadcast_to(blur_deg, len(best_score))[rows]

    def without(at: tuple[Array, Array]) -> Subtraction:
        simulated = refiner.simulate(candidates.phase[at], candidates.orientation[at], shifts, blurs_deg, finely=True)
        return subtract(prepare, measured, [simulated])

    first = without((rows, best[1][rows]))
    second = without((rows, columns))
    # This is the difference between the sums of the squared residuals, as a part of the whole pattern's.
    gain = np.einsum("nrc,nrc->n", first.residual + second.residual, second.parts[:, 0] - first.parts[:, 0])
    whole = first.parts[:, 0] + first.residual
    gain /= np.einsum("nrc,nrc->n", whole, whole)
    candidates.score[rows, columns] = np.sqrt(np.clip(np.square(best_score[rows]) + gain, 0, 1))
