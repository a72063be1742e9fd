"""Grains: connected points of one phase, each within an angle of the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from indexsvc.arrays import Array, spans, unit
from indexsvc.compiled import kernel
from indexsvc.crystal import Phase, euler_from_quaternions, quaternions_from_euler, to_fundamental_zone
from indexsvc.crystal.kernels import row_of, within
from indexsvc.crystal.rotations import angle_deg
from indexsvc.crystal.symmetry import nearest_equivalent
from indexsvc.errors import InputError

_BLOCK = 1 << 14  # points at a time, to bound the memory
_MEAN_PASSES = 3
# The columns of `MapGrid.neighbours` that lie before a point and have a side in common with it. The others are corners,
# or the same pairs reversed.
_SQUARE_SIDES = [1, 3]
_HEXAGONAL_SIDES = [0, 1, 2]


@dataclass(frozen=True)
class Grains:
    """The grains of a map, with one row for each. A grain's ID is its row.

    Attributes:
        phase: int32 (grains,): the number of its phase.
        points: int32 (grains,): how many points it has.
        euler_rad: (grains, 3): its mean orientation, as Bunge angles in radians.
        spread_deg: float32 (grains,): the mean misorientation of its points from that, in degrees.
    """

    phase: Array
    points: Array
    euler_rad: Array
    spread_deg: Array

    @classmethod
    def none(cls) -> Self:
        """The grains of a map that has none."""
        return cls(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 3)), np.zeros(0, np.float32))

    def __len__(self) -> int:
        return len(self.phase)


def check_grain_settings(angle: float, least_points: int) -> None:
    """Refuse an angle, in degrees, or a size that cannot define grains."""
    if not (0 < angle <= 60 and least_points >= 1):
        raise InputError(
            f"A grain takes an angle of up to 60° and at least one point, not {angle}° and {least_points}."
        )


def segment_grains(
    euler_rad: Array,
    phase: Array,
    phases: Sequence[Phase],
    neighbours: Array,
    angle: float = 5.0,
    least_points: int = 1,
) -> tuple[Array, Grains]:
    """Group the points of a map into grains.

    Args:
        euler_rad: Bunge angles (points, 3), in radians.
        phase: (points,): each point's place in `phases`, or −1 if it is not indexed.
        phases: The phases.
        neighbours: From `MapGrid.neighbours`. On a square grid, points that meet only at a corner are not joined.
        angle: The largest misorientation, in degrees, between adjacent points of a grain.
        least_points: The size of the smallest grain.

    Returns:
        Each point's grain ID, as int32 (points,), and the grains. IDs follow the scan order of the grains' first
        points. A point that is not indexed, or is in too small a grain, has the ID −1.
    """
    check_grain_settings(angle, least_points)
    orientations = np.empty((len(phase), 4))
    for span in spans(len(phase), _BLOCK):
        orientations[span] = quaternions_from_euler(euler_rad[span])

    first_point = _first_connected_point(orientations, phase, phases, neighbours, angle)
    sizes = np.bincount(first_point[phase >= 0], minlength=len(phase))
    firsts = np.flatnonzero(sizes >= least_points)
    grain_id = np.where(sizes[first_point] >= least_points, np.searchsorted(firsts, first_point), -1).astype(np.int32)

    means, summed_deg = _mean_orientations(orientations, phase, phases, grain_id, firsts)
    points = sizes[firsts].astype(np.int32)
    spread_deg = (summed_deg / points).astype(np.float32)
    return grain_id, Grains(phase[firsts], points, euler_from_quaternions(means), spread_deg)


def _first_connected_point(
    orientations: Array, phase: Array, phases: Sequence[Phase], neighbours: Array, angle: float
) -> Array:
    """For each point, the lowest number among the points that a path of small misorientations joins it to."""
    from scipy.sparse import csgraph, csr_array  # slow to import, and needed only at the end of a scan

    adjacent = neighbours.take(_SQUARE_SIDES if neighbours.shape[1] == 8 else _HEXAGONAL_SIDES, axis=1)
    joined = np.zeros(adjacent.shape, bool)
    least_dot = math.cos(math.radians(angle) / 2)
    for number, crystal in enumerate(phases):
        _mark_joined(orientations, phase == number, adjacent, crystal.symmetry, least_dot, joined)

    row_starts = np.zeros(len(phase) + 1, np.int32)
    np.cumsum(joined.sum(axis=1), out=row_starts[1:])
    graph = csr_array((np.ones(row_starts[-1]), adjacent[joined], row_starts), shape=(len(phase), len(phase)))
    _, component = csgraph.connected_components(graph, directed=False)
    _, first_of_component = np.unique(component, return_index=True)
    return first_of_component[component]


@kernel
def _mark_joined(
    orientations: Array, in_phase: Array, adjacent: Array, symmetry: Array, least_dot: float, joined: Array
) -> None:
    for point in range(len(adjacent)):
        for side in range(adjacent.shape[1]):
            other = adjacent[point, side]
            if other >= 0 and in_phase[point] and in_phase[other]:
                own = row_of(orientations, point)
                joined[point, side] = within(own, row_of(orientations, other), symmetry, least_dot)


def _mean_orientations(
    orientations: Array, phase: Array, phases: Sequence[Phase], grain_id: Array, firsts: Array
) -> tuple[Array, Array]:
    """Each grain's mean quaternion, and the sum of its points' misorientations from it in degrees.

    The mean starts at the grain's first point. Each pass starts from a better one, so the last pass measures its angles
    from a mean that has settled.
    """
    means = orientations[firsts]
    for _ in range(_MEAN_PASSES):
        sums = np.zeros_like(means)
        summed_deg = np.zeros(len(firsts))
        for span in spans(len(phase), _BLOCK):
            for number, crystal in enumerate(phases):
                points = span.start + np.flatnonzero((phase[span] == number) & (grain_id[span] >= 0))
                centres = means[grain_id[points]]
                near = nearest_equivalent(orientations[points], centres, crystal.symmetry)
                np.add.at(sums, grain_id[points], near)
                np.add.at(summed_deg, grain_id[points], angle_deg(np.einsum("ni,ni->n", near, centres)))
        means = unit(sums)
    for number, crystal in enumerate(phases):
        of_phase = phase[firsts] == number
        means[of_phase] = to_fundamental_zone(means[of_phase], crystal.symmetry)
    return means, summed_deg
