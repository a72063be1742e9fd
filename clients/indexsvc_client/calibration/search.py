"""The global part of calibration: small, blurred dictionaries for trial pattern centres."""

import itertools
from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array, spans, unit
from indexsvc.crystal import sample_fundamental_zone
from indexsvc.forward import Detector, MasterPattern, Projector
from indexsvc.forward.gradients import blurred
from indexsvc_client.calibration.joint_fit import Level

BLUR_DEG = 1.3
_GRID = 34


def trial_centres(guess: tuple[float, float, float] | None) -> list[tuple[float, float, float]]:
    """Centres around a guess, or all over the range that cameras have.

    A rotation takes up most of an error in x or y, so those are tried in wide steps. It takes up none of an error in z.
    """
    if guess is None:
        return list(
            itertools.product((0.38, 0.5, 0.62), (0.1, 0.24, 0.38, 0.52, 0.66), (0.36 * 1.1 ** np.arange(14)).tolist())
        )
    x, y, z = guess
    return [
        (x + dx, y + dy, z * 1.08**step)
        for dx, dy in ((0, 0), *itertools.product((-0.06, 0.06), repeat=2))
        for step in range(-2, 3)
    ]


class CoarseSearch:
    """Indexes a level's patterns for any detector."""

    def __init__(self, master: MasterPattern, level: Level) -> None:
        self._master, self._level = blurred(master, BLUR_DEG), level
        self._orientations = sample_fundamental_zone(master.phase.laue_symmetry, _GRID)
        self._queries = unit(level.flatten(level.images)).astype(np.float32)

    def __call__(self, detector: Detector) -> tuple[Array, Array]:
        """Each pattern's best orientation (n, 4), and that score over the spread of all its scores."""
        mask = self._level.mask
        project = Projector(self._master, replace(detector, shape=(mask.shape[0], mask.shape[1])).directions()[mask])
        scores = np.empty((len(self._orientations), len(self._queries)), np.float32)
        for span in spans(len(scores), 4096):
            patterns = project(self._orientations[span])
            squares = np.einsum("np,np->n", patterns, patterns) - np.einsum("np->n", patterns) ** 2 / patterns.shape[1]
            scores[span] = (
                np.einsum("np,qp->nq", patterns, self._queries) / np.sqrt(np.maximum(squares, 1e-12))[:, None]
            )
        return self._orientations[scores.argmax(axis=0)], scores.max(axis=0) / scores.std(axis=0)
