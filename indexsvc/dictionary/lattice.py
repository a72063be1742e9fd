"""The dictionary's structure in orientation space: links between neighbours, and cells of nearby entries.

The lattice here is the grid of sampled orientations, and the cells are regions of it. Neither is the crystal's.
"""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc.crystal import sample_fundamental_zone
from indexsvc.crystal.sampling import grid_spacing_deg
from indexsvc.crystal.symmetry import OrientationTree

LINKS = 14  # how many of its nearest orientations each entry is linked to

_LINK_REACH = 2.5  # in grid spacings: how far beyond the faces of the fundamental zone neighbours are sought
_SPACING_NEIGHBOURS = 6  # The spacing is the mean misorientation to this many nearest neighbours.
_SPACING_SAMPLE = 10_000  # It is the median over this many entries.
_MIN_CELL_GRID = 2  # the smallest cubochoric N for the centres of cells


@dataclass(frozen=True)
class Cells:
    """Groups of entries that are close in orientation. Cell i holds `members[bounds[i]:bounds[i + 1]]`.

    Attributes:
        members: Integers (entries,): every entry's ID, cell after cell.
        bounds: Integers (cells + 1,): where each cell starts in `members`, and where the last one ends.
    """

    members: Array
    bounds: Array

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @staticmethod
    def join(parts: "list[Cells]") -> "Cells":
        """Combine the cells of several phases.

        Args:
            parts: The cells of each phase, with IDs that start from 0 in each.

        Returns:
            All the cells, with IDs that continue from one phase to the next.
        """
        starts = np.cumsum([0] + [len(part.members) for part in parts])
        members = np.concatenate([part.members + start for part, start in zip(parts, starts, strict=False)])
        bounds = np.concatenate([part.bounds[:-1] + start for part, start in zip(parts, starts, strict=False)])
        return Cells(members.astype(np.int32), np.append(bounds, starts[-1]))


def _equivalent_grid(orientations: Array, symmetry: Array) -> float:
    """The cubochoric N that would give this many orientations. Imported ones need not lie on any grid."""
    return float(np.cbrt(len(orientations) * len(symmetry)) / 2)


def link_neighbours(orientations: Array, symmetry: Array) -> tuple[Array, float]:
    """Find each orientation's nearest neighbours, also across the faces of the fundamental zone.

    Args:
        orientations: Unit quaternions (n, 4) of one phase.
        symmetry: The phase's proper rotations, as quaternions (operations, 4).

    Returns:
        The neighbours' rows, int32 (n, `LINKS`), nearest first; and the typical misorientation to the nearest six, in
        degrees.
    """
    reach_deg = _LINK_REACH * grid_spacing_deg(_equivalent_grid(orientations, symmetry))
    nearest, angles_deg = OrientationTree(orientations, symmetry, reach_deg).nearest(orientations, LINKS + 1)

    # The entry itself is among the nearest, but not always first, because opposite faces of the zone are both sampled.
    # A stable sort moves it to the end, where it is cut off.
    own_rows = np.arange(len(nearest))[:, None]
    others = np.argsort(nearest == own_rows, axis=1, kind="stable")[:, :LINKS]
    links = np.take_along_axis(nearest, others, axis=1).astype(np.int32)

    sample = spread_sample(len(angles_deg), _SPACING_SAMPLE)
    spacing_deg = np.median(angles_deg[sample, 1 : _SPACING_NEIGHBOURS + 1].mean(axis=1))
    return links, float(spacing_deg)


def group_into_cells(orientations: Array, symmetry: Array, edge: float) -> Cells:
    """Group orientations by the nearest point of a coarser cubochoric grid.

    Args:
        orientations: Unit quaternions (n, 4) of one phase.
        symmetry: The phase's proper rotations, as quaternions (operations, 4).
        edge: About how many entries a cell is across.

    Returns:
        The cells that are not empty.
    """
    grid = max(_MIN_CELL_GRID, round(_equivalent_grid(orientations, symmetry) / edge))
    centres = sample_fundamental_zone(symmetry, grid)
    nearest, _ = OrientationTree(centres, symmetry, grid_spacing_deg(grid)).nearest(orientations, 1)
    cell_of_entry = nearest[:, 0]
    members = np.argsort(cell_of_entry, kind="stable")
    bounds = np.flatnonzero(np.diff(cell_of_entry[members], prepend=-1, append=-1))
    return Cells(members, bounds)
