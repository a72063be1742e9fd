"""Orientations under crystal symmetry. `symmetry` is always a group of quaternions (m, 4), such as `Phase.symmetry`."""

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.compiled import thread_count
from indexsvc.crystal.rotations import angle_deg, conjugate, multiply, with_positive_scalar

_BLOCK_SIZE = 1 << 16  # The orientations that are compared with every operation at once, which bounds the memory.
#: No crystal has a rotation of less than 60°, so an orientation within 29° of another is its nearest equivalent.
_OWN_NEAREST_DOT = np.cos(np.radians(29 / 2))


def _nearest_operation(quaternions: Array, symmetry: Array) -> Array:
    """For each q, the operation s that makes s q the smallest rotation."""
    flat = quaternions.reshape(-1, 4)
    choice = np.empty(len(flat), np.intp)
    for span in spans(len(flat), _BLOCK_SIZE):
        choice[span] = np.abs(np.einsum("ni,mi->nm", flat[span], conjugate(symmetry))).argmax(axis=1)
    return symmetry[choice].reshape(quaternions.shape)


def to_fundamental_zone(quaternions: Array, symmetry: Array) -> Array:
    """Replace each orientation by its symmetric equivalent with the smallest rotation angle.

    Args:
        quaternions: Orientations, as an array of unit quaternions (..., 4).
        symmetry: The rotations of the crystal, as quaternions (m, 4), such as `Phase.symmetry`.

    Returns:
        Unit quaternions with w ≥ 0, float64 (..., 4).
    """
    return with_positive_scalar(multiply(_nearest_operation(quaternions, symmetry), quaternions))


def nearest_equivalent(quaternions: Array, reference: Array, symmetry: Array) -> Array:
    """The equivalent of each orientation (..., 4) that is nearest to `reference` (..., 4) on the quaternion sphere."""
    quaternions, reference = np.broadcast_arrays(quaternions, reference)
    dots = np.einsum("...i,...i->...", quaternions, reference)
    nearest = quaternions * np.where(dots < 0, -1.0, 1.0)[..., None]
    far = ~(np.abs(dots) > _OWN_NEAREST_DOT)
    misorientations = to_fundamental_zone(multiply(quaternions[far], conjugate(reference[far])), symmetry)
    nearest[far] = multiply(misorientations, reference[far])
    return nearest


def misorientation_deg(first: Array, second: Array, symmetry: Array) -> Array:
    """The misorientation angle: the smallest rotation between two orientations of one phase, under its symmetry.

    Args:
        first: Orientations, as an array of unit quaternions (..., 4).
        second: Other orientations (..., 4), which are broadcast against `first`.
        symmetry: The rotations of the crystal, as quaternions (m, 4), such as `Phase.symmetry`.

    Returns:
        Angles in degrees, float64 (...). NaN where either orientation is NaN.

    Example:
        In a cubic crystal, a rotation by 80° about [001] is equivalent to one by 10°.

        >>> import numpy as np
        >>> from indexsvc.crystal import Phase, misorientation_deg, quaternions_from_euler
        >>> first, second = quaternions_from_euler(np.radians([[0, 0, 0], [80, 0, 0]]))
        >>> print(misorientation_deg(first, second, Phase("Ni", "Fm-3m").symmetry).round(3))
        10.0
    """
    misorientations = to_fundamental_zone(multiply(first, conjugate(second)), symmetry)
    return angle_deg(misorientations[..., 0])


class OrientationTree:
    """Finds the nearest of a set of orientations, across the faces of the fundamental zone too.

    Args:
        orientations: The set to search, as unit quaternions (n, 4).
        symmetry: The rotations of the crystal, as quaternions (m, 4).
        reach_deg: Neighbours across a face are certain to be found if they are within this angle.
    """

    def __init__(self, orientations: Array, symmetry: Array, reach_deg: float) -> None:
        from scipy.spatial import KDTree  # slow to import

        self._symmetry = symmetry
        inside = to_fundamental_zone(orientations, symmetry)
        # A copy within the reach of the zone is at most twice the reach farther from the identity than its original.
        half_angles = np.arccos(np.minimum(inside[:, 0], 1))
        least_w = np.cos(np.minimum(half_angles + np.radians(reach_deg), np.pi))
        copies = []
        sources = []
        for operation in np.concatenate([symmetry, -symmetry]):
            near = np.flatnonzero(np.einsum("ni,i->n", inside, conjugate(operation)) >= least_w)
            copies.append(multiply(operation, inside[near]))
            sources.append(near)
        self._source = np.concatenate(sources)
        self._tree = KDTree(np.concatenate(copies), balanced_tree=False)

    def nearest(self, orientations: Array, count: int) -> tuple[Array, Array]:
        """Find the `count` nearest members of the set for each of `orientations` (n, 4).

        Returns:
            Their indices (n, count), nearest first, and their misorientation angles in degrees (n, count). If the tree
            holds too few, the last is repeated.
        """
        ranks = np.minimum(np.arange(1, count + 1), len(self._source))
        inside = to_fundamental_zone(orientations, self._symmetry)
        chords, found = self._tree.query(inside, k=ranks, workers=thread_count())
        return self._source[found], np.degrees(4 * np.arcsin(np.minimum(chords / 2, 1)))
