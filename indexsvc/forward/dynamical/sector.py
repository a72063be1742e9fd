"""The asymmetric part of the sphere, from which a point group gives the rest."""

import numpy as np

from indexsvc.arrays import Array, spans, unit
from indexsvc.crystal import Phase
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.projection import sample_hemispheres, touched_pixels

_INSIDE = unit(np.array([0.31, 0.13, 0.94]))  # on no axis or mirror of any point group


class Sector:
    """The pixels of a master pattern that have to be simulated.

    Attributes:
        directions: Theirs, (n, 3).
    """

    def __init__(self, phase: Phase, side: int) -> None:
        everywhere, operations = sphere_directions(side).reshape(-1, 3).astype(np.float32), phase.point_operations
        self._folded = np.empty_like(everywhere)
        for span in spans(len(everywhere), 1 << 16):
            nearest = (everywhere[span] @ (_INSIDE @ operations).T).argmax(axis=1)
            self._folded[span] = np.einsum("nij,nj->ni", operations[nearest], everywhere[span])
        # A threefold axis does not carry pixels onto pixels, so the rest is interpolated, and needs a rim.
        self._needed = touched_pixels(side, self._folded)
        self.directions = everywhere[self._needed.ravel()]

    def spread(self, values: Array) -> Array:
        """Both hemispheres (2, side, side), from the values along `directions`."""
        partial = np.zeros(self._needed.shape, np.float32)
        partial[self._needed] = values
        return sample_hemispheres(partial, self._folded).reshape(partial.shape)
