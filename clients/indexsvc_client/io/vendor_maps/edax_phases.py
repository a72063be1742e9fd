"""Which points of an EDAX map are indexed, and as which phase. The programs that write its formats differ in both."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.io.vendor_maps.model import has_orientation

#: The fit of a point that is not indexed, in degrees.
_NO_FIT_DEG = 180
#: EMSphInx's phase number for a point that is not indexed.
_NO_PHASE = 255


def phases_by_header(
    source: str, names: dict[int, str], column: Array, euler_rad: Array, confidence: Array | None, fit_deg: Array | None
) -> tuple[Array, list[str]]:
    """Number each point's phase as the file's header does, with a warning if that takes a guess.

    Args:
        source: The file's name, for the warnings.
        names: The header's phases, by their numbers.
        column: The phase numbers that the points have (points,).
        euler_rad: Their Euler angles (points, 3).
        confidence: Their confidence indices (points,), if the file has them.
        fit_deg: Their fits (points,), if the file has them.

    Returns:
        The numbers (points,), with −1 where a point is not indexed, and the warnings.
    """
    is_oriented = has_orientation(euler_rad) & (column >= 0) & ((column != _NO_PHASE) | (_NO_PHASE in names))
    looks_indexed = euler_rad.any(axis=1)
    if confidence is not None:
        is_oriented &= ~(confidence < 0) & (looks_indexed | (confidence != 0))
        looks_indexed &= confidence > 0
    if fit_deg is not None:  # Another program may have something else in that column.
        is_oriented &= ~((fit_deg == _NO_FIT_DEG) & ~looks_indexed)
    column = np.where(is_oriented, column, -1).astype(np.int32)

    if len(names) <= 1 and column.max() <= 0:
        # A lone phase is numbered 0 in the table, whatever its number in the header.
        return np.where(column == 0, next(iter(names), 1), -1), []
    if len(names) > 1 and 0 in names:
        return column, []

    # EDAX also marks a point that is not indexed by phase 0, with angles or a confidence index of zero.
    from_one = np.where(column > 0, column, -1)
    indexed_zeros = np.count_nonzero(looks_indexed & (column == 0))
    if not indexed_zeros:
        return from_one, []
    if column.max() >= len(names):
        return from_one, [f"{source} has {indexed_zeros:,} points with an orientation but phase 0. They are left out."]
    numbers = np.array(sorted(names), np.int32)
    from_zero = np.where(column >= 0, numbers[np.maximum(column, 0)], -1)
    return from_zero, [f"{source} numbers its points' phases from 0, so 0 was taken as {names[numbers[0]]}."]
