"""A sample of a map in which points keep their neighbours, as similarity and classes need."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.grid.map_grid import MapGrid, position_keys

_PATCHES = 8
_SMALLEST_PATCH = 16  # points


def sample_patches(grid: MapGrid, count: int) -> Array:
    """The ascending numbers of `count` points, or of all, in several square patches at random places."""
    if count >= len(grid):
        return np.arange(len(grid))
    area = max(_SMALLEST_PATCH, count // _PATCHES)
    height = min(math.isqrt(area), grid.shape[0])
    width = area // height
    _, patch = np.unique(position_keys(grid.row // height, grid.col // width), return_inverse=True)
    rank_of_patch = np.random.default_rng(0).permutation(patch.max() + 1)
    return np.sort(np.argsort(rank_of_patch[patch], kind="stable")[:count])
