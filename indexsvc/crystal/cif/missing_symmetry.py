"""Finding the symmetry that a file does not state, as of a cell from a DFT code that lists every atom in P 1."""

import warnings
from dataclasses import replace
from typing import Any

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.phase import Phase, lattice_of_metric
from indexsvc.crystal.structure import Site, Structure, distances, space_operations
from indexsvc.errors import InputError

#: Atoms that an operation brings this close, in Å, are equal. It is too little to show in a pattern.
_TOLERANCE = 0.01
#: Finding the symmetry must leave the density as it was, to within this fraction.
_DENSITY_TOLERANCE = 0.01


def with_full_symmetry(structure: Structure) -> tuple[Structure, bool] | None:
    """The structure in the space group that its atoms have, and whether that has the same axes; None if spglib fails.

    The axes are kept if the group has a tabulated setting on them. Otherwise the cell is the conventional one.
    """
    positions, kinds, occupants = _places(structure)
    found = _search(structure.phase.basis.T, positions, kinds)
    if found is None:
        return None
    operations = gemmi.symops_from_hall(found.hall)
    metric = found.std_lattice @ found.std_lattice.T
    to_standard = np.rint(found.transformation_matrix)
    on_same_axes = None
    if np.allclose(to_standard, found.transformation_matrix, atol=1e-6) and round(np.linalg.det(to_standard)) == 1:
        on_same_axes = _setting_on(operations, to_standard)
    if on_same_axes is None:
        to_standard = np.eye(3)
    group = on_same_axes or gemmi.find_spacegroup_by_ops(operations)
    if group is None:
        return None
    try:
        phase = Phase(structure.phase.name, group.xhm(), lattice_of_metric(to_standard.T @ metric @ to_standard))
        places = _distinct(phase, found.std_positions @ np.linalg.inv(to_standard).T, found.std_types)
        sites = (replace(site, position=tuple(position)) for position, kind in places for site in occupants[kind])
        full = Structure(phase, tuple(sites))
    except InputError:
        return None
    return (full, on_same_axes is not None) if abs(full.density / structure.density - 1) < _DENSITY_TOLERANCE else None


def _places(structure: Structure) -> tuple[Array, list[int], list[list[Site]]]:
    """The cell's places (n, 3), the kind of each, and the sites that share a place of each kind."""
    atoms = np.concatenate(structure.orbits)
    sites = [site for site, orbit in zip(structure.sites, structure.orbits, strict=True) for _ in orbit]
    is_taken = np.zeros(len(atoms), bool)
    positions, kinds = [], []
    occupants: dict[tuple[tuple[int, float], ...], list[Site]] = {}
    for number, position in enumerate(atoms):
        if not is_taken[number]:
            sharing = np.flatnonzero(distances(structure.phase, atoms, position) < 2 * _TOLERANCE)
            is_taken[sharing] = True
            key = tuple(sorted((sites[atom].atomic_number, round(sites[atom].occupancy, 3)) for atom in sharing))
            occupants.setdefault(key, [sites[atom] for atom in sharing])
            positions.append(position)
            kinds.append(list(occupants).index(key))
    return np.array(positions), kinds, list(occupants.values())


def _search(lattice: Array, positions: Array, kinds: list[int]) -> Any:
    import spglib  # Few files need it.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib is changing from returning None to raising.
        try:
            return spglib.get_symmetry_dataset((lattice, positions, kinds), symprec=_TOLERANCE)
        except Exception:
            return None


def _setting_on(standard: gemmi.GroupOps, to_standard: Array) -> gemmi.SpaceGroup | None:
    """The tabulated setting of a group on other axes of the same cell, if there is one."""
    change = gemmi.Op("x,y,z")
    change.rot = (gemmi.Op.DEN * to_standard).astype(int).tolist()
    return gemmi.find_spacegroup_by_ops(gemmi.GroupOps([change.inverse() * each * change for each in standard]))


def _distinct(phase: Phase, positions: Array, kinds: Array) -> list[tuple[Array, int]]:
    """One position of each orbit, with its kind."""
    operations = space_operations(phase)
    covered = np.empty((0, 3))
    places = []
    for position, kind in zip(positions, kinds.tolist(), strict=True):
        if not (distances(phase, covered, position) < _TOLERANCE).any():
            places.append((position.round(6) % 1, kind))
            covered = np.concatenate([covered, operations @ [*position, 1]])
    return places
