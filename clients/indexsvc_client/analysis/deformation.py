"""The misorientations inside grains, each with the part of it that noise alone would give."""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.crystal import misorientation_deg, quaternions_from_euler
from indexsvc.errors import InputError
from indexsvc_client.result.result import IndexResult, precision_of

#: The mean length of a Gaussian error over its 95% bound. It is 0.57 if all three axes are alike, and 0.41 for one.
_MEAN_PER_BOUND = 0.52
_BLOCK = 1 << 16  # points at a time, to bound the memory


class LocalMisorientation(NamedTuple):
    """An angle for each point of a map, and its noise floor. Both are NaN where there is none.

    Attributes:
        angle_deg: float32 (points,): the angle, in degrees.
        floor_deg: float32 (points,): the mean angle that a perfect crystal would show, given `precision_deg`. Only an
            angle well above it is deformation. It is too high without refinement or with NLPAR, where adjacent points
            have much of their error in common.
    """

    angle_deg: Array
    floor_deg: Array


def kernel_average_misorientation(result: IndexResult, max_angle_deg: float | None = None) -> LocalMisorientation:
    """Find each point's mean misorientation to the adjacent points of its phase (KAM).

    Adjacent points are the eight around it, or six on a hexagonal grid.

    Args:
        result: An indexed map.
        max_angle_deg: Larger misorientations are boundaries, and are left out. The default is the run's grain angle.

    Returns:
        The angles and their noise floor. A point with no such neighbour has NaN.

    Raises:
        InputError: `max_angle_deg` is not above 0.

    Example:
        >>> from indexsvc_client import kernel_average_misorientation, load_result
        >>> kam = kernel_average_misorientation(load_result("result.h5"))
        >>> deformed = kam.angle_deg > 2 * kam.floor_deg
    """
    if max_angle_deg is None:
        max_angle_deg = result.run_record.settings.grain_angle_deg
    if not max_angle_deg > 0:
        raise InputError(f"The largest angle must be above 0°, not {max_angle_deg}.")
    neighbours = result.grid.neighbours()
    orientations = result.orientations
    variance = np.square(precision_of(result))
    counts, angles, floors = np.zeros((3, len(result)))
    for others in neighbours.T[: neighbours.shape[1] // 2]:  # The other half are the same pairs, reversed.
        points = np.flatnonzero((others >= 0) & (result.phase == result.phase[others]) & result.indexed)
        angle_deg = _angles_deg(result, points, orientations, orientations[others[points]])
        points = points[angle_deg <= max_angle_deg]
        floor_deg = _MEAN_PER_BOUND * np.sqrt(variance[points] + variance[others[points]])
        for end in (points, others[points]):
            counts[end] += 1
            angles[end] += angle_deg[angle_deg <= max_angle_deg]
            floors[end] += floor_deg
    counts[counts == 0] = np.nan
    return LocalMisorientation((angles / counts).astype(np.float32), (floors / counts).astype(np.float32))


def grain_reference_deviation(result: IndexResult) -> LocalMisorientation:
    """Find each point's misorientation to the mean orientation of its grain (GROD).

    Args:
        result: An indexed map.

    Returns:
        The angles and their noise floor. A point that is in no grain has NaN.

    Example:
        >>> from indexsvc_client import grain_reference_deviation, load_result
        >>> grain_reference_deviation(load_result("result.h5")).angle_deg.shape
        (9,)
    """
    points = np.flatnonzero(result.grain_id >= 0)
    grain = result.grain_id[points]
    angle_deg, floor_deg = np.full((2, len(result)), np.nan, np.float32)
    means = quaternions_from_euler(result.grains.euler_rad)
    angle_deg[points] = _angles_deg(result, points, result.orientations, means[grain])
    # A point's own error is part of its grain's mean.
    floor_deg[points] = _MEAN_PER_BOUND * precision_of(result)[points] * np.sqrt(1 - 1 / result.grains.points[grain])
    return LocalMisorientation(angle_deg, floor_deg)


def _angles_deg(result: IndexResult, points: Array, orientations: Array, others: Array) -> Array:
    """The misorientation (n,) of each of these points to another quaternion (n, 4)."""
    angles_deg = np.empty(len(points))
    for number, phase in enumerate(result.phases):
        places = np.flatnonzero(result.phase[points] == number)
        for span in spans(len(places), _BLOCK):
            own = places[span]
            angles_deg[own] = misorientation_deg(orientations[points[own]], others[own], phase.symmetry)
    return angles_deg
