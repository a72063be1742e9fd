"""A check that imported patterns, their orientations and their detector belong together.

If they do, every pixel is a sample of one master pattern, so pixels that look along the same crystal direction agree.
Flipped images, inverted rotations or the wrong angle unit break that, and would give wrong orientations silently.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from indexsvc.arrays import Array, unit
from indexsvc.crystal import Phase, matrices_from_quaternions
from indexsvc.forward import Detector

SAMPLE_PATTERNS = 256  # how many of a dictionary's patterns are compared
MIN_CORRELATION = 0.5  # Below this, the patterns do not fit their orientations and detector.

_MIN_PATTERNS = 8
_MIN_PIXEL_PAIRS = 200
_PIXELS_PER_PATTERN = 1500  # A large pattern is thinned to between this many pixels and twice as many.
_SIGMAS_PER_SIDE = 10  # The high-pass filter's σ is the pattern's longer side over this.
_SAME_DIRECTION_DEG = 0.3  # Two pixels are a pair if their crystal directions are this close.


def overlap_correlation(
    patterns: Array, orientations: Array, phase: Phase, detector: Detector, mask: Array
) -> float | None:
    """The correlation between pixels of different patterns that look along equivalent crystal directions.

    Args:
        patterns: Finite floats (n, rows, columns).
        orientations: Unit quaternions (n, 4).
        phase: Gives the symmetry.
        detector: Gives each pixel's direction in the sample frame.
        mask: The detector mask, bool (rows, columns).

    Returns:
        From −1 to 1; None if the patterns overlap too little to tell.
    """
    if len(patterns) < _MIN_PATTERNS:
        return None
    bands = _band_contrast(patterns, mask, max(detector.shape) / _SIGMAS_PER_SIDE)
    stride = max(1, bands.shape[1] // _PIXELS_PER_PATTERN)
    bands = bands[:, ::stride]
    sample_directions = detector.directions()[mask][::stride]
    crystal_directions = np.einsum("nij,pj->npi", matrices_from_quaternions(orientations), sample_directions)

    # Each pixel of the odd patterns looks for a partner among the pixels of the even ones. It is first rotated by one
    # of the symmetry operations, so that a wrong symmetry lowers the correlation too.
    even_directions = crystal_directions[0::2].reshape(-1, 3)
    odd_directions = crystal_directions[1::2].reshape(-1, 3)
    symmetry = matrices_from_quaternions(phase.symmetry)
    operation = np.arange(len(odd_directions)) % len(symmetry)
    rotated = np.einsum("nij,nj->ni", symmetry[operation], odd_directions)
    from scipy.spatial import KDTree  # slow to import

    tree = KDTree(even_directions, balanced_tree=False)
    distance, partner = tree.query(rotated, distance_upper_bound=np.radians(_SAME_DIRECTION_DEG))
    paired = np.isfinite(distance)
    if paired.sum() < _MIN_PIXEL_PAIRS:
        return None

    even_values = bands[0::2].ravel()[partner[paired]]
    odd_values = bands[1::2].ravel()[paired]
    return float(np.corrcoef(even_values, odd_values)[0, 1])


def _band_contrast(patterns: Array, mask: Array, sigma_px: float) -> Array:
    """Unit vectors (n, matched pixels) of the patterns without their static and their smooth backgrounds."""
    bands = patterns - patterns.mean(axis=0)
    bands = bands - gaussian_filter(bands, sigma_px, axes=(1, 2))
    return unit(bands[:, mask])
