"""How much of some patterns' bands a phase explains.

What its simulation leaves of them is noise, flaws of the screen and other grains; and if the phase is wrong, bands.
Only those bands are the same wherever the crystal is seen along an equivalent direction. So the residuals are folded
into one sector of the crystal, and only what different views have in common there is counted.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, matrices_from_quaternions

#: The width of the cells in which views are compared, in pixels.
_CELL_PX = 0.8
#: Any direction that lies on no element of symmetry. The sector is the part of the sphere that is nearest to it.
_INSIDE = np.array([0.21, 0.37, 0.9])
#: With fewer pairs of pixels than this, nothing can be said.
_FEWEST_PAIRS = 300
_CELL_STRIDE = 4096


def explained_fraction(
    phase: Phase, directions: Array, pixel_deg: float, orientations: Array, patterns: Array, residuals: Array
) -> float:
    """The fraction of the bands' power that is gone from the residuals; NaN if too few views overlap.

    Args:
        phase: The crystal.
        directions: Unit vectors (pixels, 3) in the sample frame.
        pixel_deg: The angle between adjacent ones.
        orientations: Quaternions (n, 4).
        patterns: The high-passed patterns (n, pixels).
        residuals: What the simulations leave of them (n, pixels).
    """
    operations = matrices_from_quaternions(phase.laue_symmetry)
    operations = np.concatenate([operations, -operations])
    seen = directions @ matrices_from_quaternions(orientations).swapaxes(1, 2)
    operation = (seen @ (_INSIDE @ operations).T).argmax(axis=2)
    folded = np.einsum("npij,npj->npi", operations[operation], seen)
    places = np.rint(folded / np.radians(_CELL_PX * pixel_deg)).astype(np.int64) @ _CELL_STRIDE ** np.arange(3)
    cell = np.unique(places.ravel(), return_inverse=True)[1]
    view = (np.arange(len(seen))[:, None] * len(operations) + operation).ravel()
    cell_in_view = np.unique(cell * (view.max() + 1) + view, return_inverse=True)[1]

    def common(values: Array) -> float:
        """The sum of the products of the values that lie in one cell, but in different views."""
        return float(np.square(np.bincount(cell, values)).sum() - np.square(np.bincount(cell_in_view, values)).sum())

    whole = common(patterns.ravel())
    if common(np.ones(len(cell))) < 2 * _FEWEST_PAIRS or whole <= 0:
        return np.nan
    return float(np.clip(1 - common(residuals.ravel()) / whole, 0, 1))
