"""Measuring whether a master pattern has the symmetry of its phase."""

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.crystal.rotations import quaternions_from_vectors
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.projection import Projector

_SAMPLED_DIRECTIONS = 4096


def symmetry_correlation(master: MasterPattern) -> float:
    """The lowest correlation of a master pattern with a copy that is rotated by one of its phase's rotations."""
    return _lowest_correlation(master, master.phase.symmetry)


def one_pixel_correlation(master: MasterPattern) -> float:
    """The lowest correlation of a master pattern with a copy that is rotated by one pixel about x, y or z.

    It is near 1 if the grid resolves the bands, and falls as the grid gets coarser. Interpolation displaces a feature
    by less than a pixel, so a true symmetry correlates better than this, even for a pattern of pure noise.
    """
    pixel_rad = np.pi / (master.hemispheres.shape[1] - 1)
    rotation_vectors = np.vstack([np.zeros(3), pixel_rad * np.eye(3)])
    return _lowest_correlation(master, quaternions_from_vectors(rotation_vectors))


def _lowest_correlation(master: MasterPattern, rotations: Array) -> float:
    """`rotations` are quaternions (n, 4), of which the first is the identity."""
    directions = unit(np.random.default_rng(0).normal(size=(_SAMPLED_DIRECTIONS, 3)))
    copies = Projector(master, directions)(rotations)
    copies = unit(copies - copies.mean(axis=1, keepdims=True))
    return float((copies @ copies[0]).min())
