"""Finding the seams of a stitched map, at which the beam starts afresh and the pattern centre jumps back."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.geometry.pooling import chi_squares

#: A field has at least this many points along a side, and a map at most this many fields.
_SMALLEST_FIELD = 4
_MOST_FIELDS = 32
#: A size that divides the map evenly is preferred unless another gains this much more χ².
_EVEN_BONUS = 6.0


def likeliest_field_size(positions: Array, map_size: Array, curvatures: Array, sides: Array) -> Array:
    """The columns and rows (2,) of the equal fields whose seams best explain the patterns' centres; 0 if none can.

    Args:
        positions: The patterns' columns and rows (n, 2).
        map_size: The map's columns and rows (2,).
        curvatures: The matrices (n, 3, 3) of the patterns' equations for their centres.
        sides: The right sides (n, 3).
    """
    centres = np.linalg.solve(curvatures.mean(axis=0), sides.T).T
    weights = np.einsum("nii->n", curvatures) / np.trace(curvatures.mean(axis=0))
    root = np.sqrt(weights)[:, None]
    plane = np.linalg.qr(root * np.column_stack([np.ones(len(positions)), positions]))[0]

    def off_plane(values: Array) -> Array:
        return values - plane @ (plane.T @ values)

    # Each pattern's gradient, were the centre on the plane that fits best.
    gradients = sides - np.einsum("nij,nj->ni", curvatures, plane @ (plane.T @ (centres / root)) / root)
    best = np.zeros(2, int)
    for axis, extent in enumerate(map_size.tolist()):
        sizes = np.arange(max(_SMALLEST_FIELD, extent // _MOST_FIELDS), extent - _SMALLEST_FIELD + 1)
        sizes = sizes[:: 1 + len(sizes) // 4096]
        if len(sizes):
            steps = off_plane(root * np.floor(positions[:, axis, None] / sizes)) / root
            matrices = (steps.T**2 @ curvatures.reshape(-1, 9)).reshape(-1, 3, 3)
            gains = chi_squares(matrices + 1e-6 * curvatures.mean(axis=0), steps.T @ gradients)
            best[axis] = sizes[np.argmax(gains + _EVEN_BONUS * (extent % sizes == 0))]
    return best
