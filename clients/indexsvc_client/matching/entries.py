"""The orientations of a dictionary's entries, from a run's record of it. The dictionary itself is not needed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.crystal.rotations import conjugate, multiply
from indexsvc.crystal.sampling import sample_fundamental_zone
from indexsvc.dictionary.rings.build import ring_layout
from indexsvc.dictionary.rings.dictionary import about_axis
from indexsvc.dictionary.rings.sector import axis_orientations, sector_directions
from indexsvc.forward import Detector
from indexsvc.forward.cap import Cap
from indexsvc_client.preprocess.resampling import Resampler


class PhaseEntries:
    """The entries of one phase, which are sampled again as they were when the dictionary was built.

    Args:
        summary: The dictionary's `Description.summary`.
        number: The phase's number in it.
        phase: That phase.
        detector: The geometry with which the patterns were matched.
        mask: bool (rows, columns): the pixels that were matched.

    Attributes:
        are_known: False if the entries were imported, or were sampled in another way.
    """

    def __init__(self, summary: Mapping[str, Any], number: int, phase: Phase, detector: Detector, mask: Array) -> None:
        self._table = np.zeros((0, 4))
        self._turns = np.array([[1.0, 0, 0, 0]])
        if (grid := summary["grid"]) and "cap" in summary:
            cap = Cap(**summary["cap"])
            layout = ring_layout(grid, narrow=cap != ring_layout(grid).cap)
            self._table = axis_orientations(sector_directions(phase.symmetry, layout.direction_spacing_deg))
            self._turns = multiply(about_axis(layout.angles), conjugate(Resampler(cap, detector, mask).to_sample))
        elif grid:
            self._table = sample_fundamental_zone(phase.symmetry, grid)
        self.are_known = len(self._table) * len(self._turns) == summary["phases"][number]["entries"]

    def orientations(self, numbers: Array) -> Array:
        """The quaternions (n, 4) in the sample frame of entries (n,), which are counted from the phase's first."""
        first, turn = np.divmod(numbers, len(self._turns))
        return multiply(self._table[first], self._turns[turn])
