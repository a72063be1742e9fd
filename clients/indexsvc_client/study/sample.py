"""A sample of a map in which points keep their neighbours, as similarity and classes need."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.analysis.grid import MapGrid, position_keys

_PATCHES = 8


def sample_patches(grid: MapGrid, count: int) -> Array:
    """The ascending numbers of `count` points, or all, in several square patches at random places."""
    if count >= len(grid):
        return np.arange(len(grid))
    area = max(16, count // _PATCHES)
    height = min(math.isqrt(area), grid.shape[0])
    patch = np.unique(position_keys(grid.row // height, grid.col // (area // height)), return_inverse=True)[1]
    turn = np.random.default_rng(0).permutation(patch.max() + 1)
    return np.sort(np.argsort(turn[patch], kind="stable")[:count])
