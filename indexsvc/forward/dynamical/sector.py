"""The fundamental sector of the sphere, from which a point group gives the rest."""

import numpy as np

from indexsvc.arrays import Array, spans, unit
from indexsvc.crystal import Phase
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.projection import sample_hemispheres, touched_pixels

# The sector holds the directions that are nearer to this one than to its equivalents. It lies on no axis or mirror
# plane of any point group.
_REFERENCE_DIRECTION = unit(np.array([0.31, 0.13, 0.94]))
_BLOCK_DIRECTIONS = 1 << 16  # This many are folded at a time, to bound the memory.


class Sector:
    """The pixels that have to be simulated, for a phase's master pattern with `side` pixels across a hemisphere.

    Attributes:
        directions: The pixels' float32 unit vectors (n, 3) in the crystal frame.
    """

    def __init__(self, phase: Phase, side: int) -> None:
        directions = sphere_directions(side).reshape(-1, 3).astype(np.float32)
        operations = phase.point_operations
        equivalent_references = _REFERENCE_DIRECTION @ operations
        self._folded = np.empty_like(directions)  # each pixel's equivalent direction inside the sector
        for span in spans(len(directions), _BLOCK_DIRECTIONS):
            nearest = (directions[span] @ equivalent_references.T).argmax(axis=1)
            self._folded[span] = np.einsum("nij,nj->ni", operations[nearest], directions[span])
        # A threefold axis does not carry pixels onto pixels, so the rest of the sphere is interpolated from the sector.
        # That needs a rim of pixels around it.
        self._simulated = touched_pixels(side, self._folded)
        self.directions = directions[self._simulated.ravel()]

    def to_hemispheres(self, values: Array) -> Array:
        """Fill both hemispheres, as float32 (2, side, side), from the values (n,) along `directions`."""
        sector = np.zeros(self._simulated.shape, np.float32)
        sector[self._simulated] = values
        return sample_hemispheres(sector, self._folded).reshape(sector.shape)
