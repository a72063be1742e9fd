"""Orientations under crystal symmetry. `symmetry` is always a group of quaternions (m, 4), such as `Phase.symmetry`."""

import numpy as np
from scipy.spatial import KDTree

from indexsvc.arrays import Array, spans
from indexsvc.compiled import thread_count
from indexsvc.crystal.rotations import angle_deg, conjugate, multiply, with_positive_scalar

_BLOCK = 1 << 16


def _nearest_operation(quaternions: Array, symmetry: Array) -> Array:
    """For each q, the operation s that makes s q the smallest rotation."""
    flat = quaternions.reshape(-1, 4)
    choice = np.empty(len(flat), np.intp)
    for span in spans(len(flat), _BLOCK):
        choice[span] = np.abs(np.einsum("ni,mi->nm", flat[span], conjugate(symmetry))).argmax(axis=1)
    return symmetry[choice].reshape(quaternions.shape)


def to_fundamental_zone(quaternions: Array, symmetry: Array) -> Array:
    """The equivalent of each orientation (..., 4) that has the smallest rotation angle."""
    return with_positive_scalar(multiply(_nearest_operation(quaternions, symmetry), quaternions))


def nearest_equivalent(quaternions: Array, reference: Array, symmetry: Array) -> Array:
    """The equivalent of each orientation that is nearest to `reference` on the quaternion sphere."""
    return multiply(to_fundamental_zone(multiply(quaternions, conjugate(reference)), symmetry), reference)


def misorientation_deg(first: Array, second: Array, symmetry: Array) -> Array:
    """The smallest rotation angle between orientations (..., 4), broadcast."""
    return angle_deg(to_fundamental_zone(multiply(first, conjugate(second)), symmetry)[..., 0])


class OrientationTree:
    """Finds the nearest of a set of orientations, across the faces of the fundamental zone too."""

    def __init__(self, orientations: Array, symmetry: Array, reach_deg: float) -> None:
        """Neighbours across a face are certain to be found if they are within `reach_deg`."""
        self._symmetry = symmetry
        inside = to_fundamental_zone(orientations, symmetry)
        # A copy within the reach of the zone is at most twice the reach farther from the identity than its original.
        least = np.cos(np.minimum(np.arccos(np.minimum(inside[:, 0], 1)) + np.radians(reach_deg), np.pi))
        copies, sources = [], []
        for operation in np.concatenate([symmetry, -symmetry]):
            near = np.flatnonzero(np.einsum("ni,i->n", inside, conjugate(operation)) >= least)
            copies.append(multiply(operation, inside[near]))
            sources.append(near)
        self._source = np.concatenate(sources)
        self._tree = KDTree(np.concatenate(copies), balanced_tree=False)

    def nearest(self, orientations: Array, count: int) -> tuple[Array, Array]:
        """Indices (n, count) of the nearest, nearest first, and their angles in degrees. The last pads a short list."""
        ranks = np.minimum(np.arange(1, count + 1), len(self._source))
        inside = to_fundamental_zone(orientations, self._symmetry)
        chords, found = self._tree.query(inside, k=ranks, workers=thread_count())
        return self._source[found], np.degrees(4 * np.arcsin(np.minimum(chords / 2, 1)))
