"""Grains: connected points of one phase, each within an angle of the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, spans, unit
from indexsvc.compiled import kernel
from indexsvc.crystal import Phase, euler_from_quaternions, quaternions_from_euler, to_fundamental_zone
from indexsvc.crystal.kernels import row_of, within
from indexsvc.crystal.rotations import angle_deg
from indexsvc.crystal.symmetry import nearest_equivalent
from indexsvc.errors import InputError


@dataclass(frozen=True)
class Grains:
    """One row for each grain; its ID is the row.

    Attributes:
        points: How many it has.
        euler_rad: Its mean orientation.
        spread_deg: The mean angle of its points from that.
    """

    phase: Array
    points: Array
    euler_rad: Array
    spread_deg: Array

    def __len__(self) -> int:
        return len(self.phase)


def check_grain_settings(angle: float, least_points: int) -> None:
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
    """Each point's grain ID, and the grains. IDs follow the scan order of the grains' first points.

    A point that is not indexed, or is in a grain of fewer than `least_points`, has the ID −1.

    Args:
        neighbours: From `MapGrid.neighbours`. On a square grid, points that meet only at a corner are not joined.
        angle: The largest misorientation, in degrees, between adjacent points of a grain.
    """
    check_grain_settings(angle, least_points)
    orientations = np.empty((len(phase), 4))
    for span in spans(len(phase), 1 << 14):
        orientations[span] = quaternions_from_euler(euler_rad[span])
    sides = np.array([1, 3] if neighbours.shape[1] == 8 else [0, 1, 2])  # The others are the same pairs reversed.
    root = np.arange(len(phase), dtype=np.int32)
    for number, crystal in enumerate(phases):
        _join(
            orientations, phase == number, neighbours, sides, crystal.symmetry, math.cos(math.radians(angle) / 2), root
        )
    sizes = np.bincount(root[phase >= 0], minlength=len(root))
    firsts = np.flatnonzero(sizes >= least_points)
    grain_id = np.where(sizes[root] >= least_points, np.searchsorted(firsts, root), -1).astype(np.int32)

    means, spread = orientations[firsts], np.zeros(len(firsts))
    for _ in range(3):  # Each pass starts from a better centre. The last one's angles are from the settled mean.
        sums, spread[:] = np.zeros_like(means), 0
        for span in spans(len(phase), 1 << 14):
            for number, crystal in enumerate(phases):
                points = span.start + np.flatnonzero((phase[span] == number) & (grain_id[span] >= 0))
                centres = means[grain_id[points]]
                near = nearest_equivalent(orientations[points], centres, crystal.symmetry)
                np.add.at(sums, grain_id[points], near)
                np.add.at(spread, grain_id[points], angle_deg(np.einsum("ni,ni->n", near, centres)))
        means = unit(sums)
    for number, crystal in enumerate(phases):
        means[phase[firsts] == number] = to_fundamental_zone(means[phase[firsts] == number], crystal.symmetry)
    points = sizes[firsts].astype(np.int32)
    return grain_id, Grains(phase[firsts], points, euler_from_quaternions(means), (spread / points).astype(np.float32))


@kernel
def _root_of(root: Array, point: int) -> int:
    while root[point] != point:
        root[point] = root[root[point]]
        point = root[point]
    return point


@kernel
def _join(
    orientations: Array, member: Array, neighbours: Array, sides: Array, symmetry: Array, least_dot: float, root: Array
) -> None:
    """Union-find, in which a set's root is its first point."""
    for point in range(len(root)):
        for side in sides:
            other = neighbours[point, side]
            if (
                other >= 0
                and member[point]
                and member[other]
                and within(row_of(orientations, point), row_of(orientations, other), symmetry, least_dot)
            ):
                mine, theirs = _root_of(root, point), _root_of(root, other)
                root[max(mine, theirs)] = min(mine, theirs)
    for point in range(len(root)):
        root[point] = root[root[point]]
