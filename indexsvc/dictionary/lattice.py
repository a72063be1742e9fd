"""The dictionary's structure in orientation space: links between neighbours, and cells of nearby entries."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc.crystal import sample_fundamental_zone
from indexsvc.crystal.sampling import grid_spacing_deg
from indexsvc.crystal.symmetry import OrientationTree

LINKS = 14


@dataclass(frozen=True)
class Cells:
    """Groups of nearby entries. Cell i holds `members[bounds[i]:bounds[i + 1]]`."""

    members: Array
    bounds: Array

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @staticmethod
    def join(parts: "list[Cells]") -> "Cells":
        """The cells of several phases, with IDs counted through."""
        firsts = np.cumsum([0] + [len(part.members) for part in parts])
        members = np.concatenate([part.members + first for part, first in zip(parts, firsts, strict=False)])
        bounds = np.concatenate([part.bounds[:-1] + first for part, first in zip(parts, firsts, strict=False)])
        return Cells(members.astype(np.int32), np.append(bounds, firsts[-1]))


def _even_grid(orientations: Array, symmetry: Array) -> float:
    """The cubochoric N that would give this many orientations."""
    return float(np.cbrt(len(orientations) * len(symmetry)) / 2)


def link_neighbours(orientations: Array, symmetry: Array) -> tuple[Array, float]:
    """Each entry's `LINKS` nearest (n, LINKS), across zone faces too, and the typical angle to the nearest six."""
    reach_deg = 2.5 * grid_spacing_deg(_even_grid(orientations, symmetry))
    found, angles = OrientationTree(orientations, symmetry, reach_deg).nearest(orientations, LINKS + 1)
    # The entry itself is among the nearest, but not always first: both faces of the zone are sampled.
    order = np.argsort(found == np.arange(len(found))[:, None], axis=1, kind="stable")[:, :LINKS]
    spacing_deg = np.median(angles[spread_sample(len(angles), 10_000), 1:7].mean(axis=1))
    return np.take_along_axis(found, order, axis=1).astype(np.int32), float(spacing_deg)


def group_into_cells(orientations: Array, symmetry: Array, edge: float) -> Cells:
    """Cells about `edge` entries across, around the points of a coarser grid."""
    grid = max(2, round(_even_grid(orientations, symmetry) / edge))
    centres = sample_fundamental_zone(symmetry, grid)
    cell, _ = OrientationTree(centres, symmetry, grid_spacing_deg(grid)).nearest(orientations, 1)
    members = np.argsort(cell[:, 0], kind="stable")
    bounds = np.flatnonzero(np.diff(cell[members, 0], prepend=-1, append=-1))
    return Cells(members, bounds)
