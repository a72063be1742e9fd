"""Repairing sites that hold more atoms than fit. An overlap that a wrong setting or origin could cause is left."""

from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.phase import Phase
from indexsvc.crystal.structure import MAX_ATOMS, MIN_DISTANCE, Site, distances, overlaps, site_orbits

#: Occupancies that add up to no more than this come from a refinement or an analysis, and not from a mistake.
MOST_REPAIRED = 1.5
#: Sites that are listed this close together, in cell edges, are meant to share a place.
_SAME_PLACE = 1e-3
#: One repair may show the need for another, but no more than this many times.
_PASSES = 4


def without_overlaps(phase: Phase, sites: list[Site]) -> tuple[list[Site], list[str]]:
    """The sites with their occupancies lowered, or hydrogen left out, and a warning for each repair."""
    warnings: list[str] = []
    for _ in range(_PASSES):
        orbits = site_orbits(phase, sites)
        if sum(map(len, orbits)) > MAX_ATOMS:
            break
        factors: dict[int, float] = {}
        for number, others, total in overlaps(phase, sites, orbits):
            if not factors.keys() & {number, *others}:
                repair, warning = _repair(phase, sites, orbits[number], number, others, total)
                factors |= repair
                warnings += [warning] if repair else []
        if not factors:
            break
        scaled = ((site, site.occupancy * factors.get(number, 1)) for number, site in enumerate(sites))
        sites = [replace(site, occupancy=occupancy) for site, occupancy in scaled if occupancy]
    return sites, warnings


def _repair(
    phase: Phase, sites: list[Site], orbit: Array, number: int, others: list[int], total: float
) -> tuple[dict[int, float], str]:
    """The factors for the occupancies of a site and those that it overlaps, by their numbers; and the warning."""
    site = sites[number]
    members = sorted({number, *others})
    hydrogen = [member for member in members if sites[member].atomic_number == 1]
    if 0 < len(hydrogen) < len(members):
        listed = " and ".join(str(sites[member]) for member in hydrogen)
        return dict.fromkeys(hydrogen, 0), f"{listed} overlaps a heavier atom, so it is left out."

    if members == [number]:
        copies = np.count_nonzero(distances(phase, orbit, orbit[0]) < MIN_DISTANCE)
        occupancy = site.occupancy / (copies if total > MOST_REPAIRED else total)
        return {number: occupancy / site.occupancy}, (
            f"Symmetry splits {site} into {copies} places that overlap, so each gets an occupancy of {occupancy:.3g}."
        )

    positions = np.array([sites[member].position for member in members])
    is_shared = np.ptp(positions, axis=0).max() < _SAME_PLACE
    if total > MOST_REPAIRED and not is_shared and not hydrogen:
        return {}, ""
    elements = " and ".join(dict.fromkeys(sites[member].element for member in members if member != number))
    return dict.fromkeys(members, 1 / total), (
        f"The occupancies of {site} and of {elements} there add up to {total:.2f}, so they are scaled to add up to 1."
    )
