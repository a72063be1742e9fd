"""A check that imported patterns, their orientations and their detector belong together.

If they do, every pixel is a sample of one master pattern, so pixels that look along the same crystal direction agree.
Flipped images, inverted rotations or the wrong angle unit break that, and would give wrong orientations silently.
"""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from indexsvc.arrays import Array, unit
from indexsvc.crystal import Phase, matrices_from_quaternions
from indexsvc.forward import Detector

SAMPLE = 256
CONSISTENT = 0.5


def agreement(patterns: Array, orientations: Array, phase: Phase, detector: Detector, mask: Array) -> float | None:
    """The correlation between pixels of different patterns (n, rows, columns) that share a crystal direction.

    None if the patterns overlap too little to tell.
    """
    if len(patterns) < 8:
        return None
    bands = patterns - patterns.mean(axis=0)
    bands = unit((bands - gaussian_filter(bands, max(detector.shape) / 10, axes=(1, 2)))[:, mask])
    stride = max(1, bands.shape[1] // 1500)
    bands, seen = bands[:, ::stride], detector.directions()[mask][::stride]
    directions = np.einsum("nij,pj->npi", matrices_from_quaternions(orientations), seen)
    tree = KDTree(directions[0::2].reshape(-1, 3), balanced_tree=False)
    turns = matrices_from_quaternions(phase.symmetry)
    probes = directions[1::2].reshape(-1, 3)
    turned = np.einsum("nij,nj->ni", turns[np.arange(len(probes)) % len(turns)], probes)
    distance, match = tree.query(turned, distance_upper_bound=np.radians(0.3))
    close = np.isfinite(distance)
    if close.sum() < 200:
        return None
    return float(np.corrcoef(bands[0::2].ravel()[match[close]], bands[1::2].ravel()[close])[0, 1])
