"""Classes on a map that holds some of the vendor's points, which have no matches for the decision tree to compare."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.classification.decision_tree import PixelClass


def with_vendor_classes(
    pixel_class: Array, is_vendors: Array, indexed: Array, grain_id: Array, neighbours: Array
) -> Array:
    """Classify the vendor's points, and the normal points beside them, by their grains.

    Such a point is on a boundary if an adjacent point is in another grain, and is otherwise in a grain's interior.

    Args:
        pixel_class: uint8 (points,): the decision tree's classes, with the vendor's points taken as holes.
        is_vendors: bool (points,).
        indexed: bool (points,).
        grain_id: (points,), with −1 for no grain.
        neighbours: From `MapGrid.neighbours`.

    Returns:
        uint8 (points,): each point's `PixelClass`.
    """
    taken = is_vendors & indexed
    beside_taken = np.zeros(len(taken), bool)
    beside_other_grain = np.zeros(len(taken), bool)
    for others in neighbours.T:
        present = others >= 0
        beside_taken |= present & taken[others]
        beside_other_grain |= present & (grain_id[others] >= 0) & (grain_id[others] != grain_id)

    is_normal = np.isin(pixel_class, (PixelClass.GRAIN_INTERIOR, PixelClass.GRAIN_BOUNDARY))
    by_grains = np.where(beside_other_grain, PixelClass.GRAIN_BOUNDARY, PixelClass.GRAIN_INTERIOR)
    return np.where(taken | (is_normal & beside_taken), by_grains, pixel_class).astype(np.uint8)
