"""Which setting of which space group a CIF file means. A wrong one puts the atoms in the wrong places."""

import re

import gemmi
import numpy as np
from gemmi import cif

from indexsvc.arrays import Array
from indexsvc.crystal.phase import Lattice
from indexsvc.crystal.structure import Structure
from indexsvc.errors import InputError

_OPERATIONS = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
_HALL = "_space_group_name_Hall", "_symmetry_space_group_name_Hall"
_SYMBOLS = "_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M"
_NUMBERS = "_space_group_IT_number", "_symmetry_Int_Tables_number"
_STEPS = 24  # gemmi counts in 24ths of an edge


def read_setting(data: cif.Block, lattice: Lattice, override: str | None) -> tuple[str, Array]:
    """A tabulated setting's symbol, and where its origin lies in the file's coordinates.

    Listed operations cannot be misread, so they come before any symbol.
    """

    def values(tags: tuple[str, ...]) -> list[str]:
        found = ([cif.as_string(value) for value in data.find_values(tag) if not cif.is_null(value)] for tag in tags)
        return next(filter(None, found), [])

    if override:
        return _named(override, lattice), np.zeros(3)
    triplets, halls, names = values(_OPERATIONS), values(_HALL), values(_SYMBOLS) or values(_NUMBERS)
    if len(triplets) > 1 or (triplets and not (halls or names)):
        try:
            return _tabulated(gemmi.GroupOps([gemmi.Op(triplet.lower()) for triplet in triplets]))
        except (RuntimeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"Its symmetry operations cannot be read: {error}.") from error
    if halls and halls[0].strip():
        return _tabulated(gemmi.symops_from_hall(halls[0]))
    if not names:
        raise InputError(
            'It states no symmetry. Give --space-group, such as "F m -3 m", or "P 1" if it lists every atom.'
        )
    return _named(names[0], lattice), np.zeros(3)


def _named(name: str, lattice: Lattice) -> str:
    """The one setting that a symbol or a number can mean for this cell."""
    name = re.sub(r"[_()]", "", name).strip()
    name = re.sub(r" ([SZ])$", lambda match: ":1" if match[1] == "S" else ":2", name)  # the ICSD's origins
    group = gemmi.find_spacegroup_by_name(name, lattice[3], lattice[5])
    if group is None or name == "0":
        raise InputError(f'{name!r} is not a space group. Give --space-group, such as "P b n m".')
    cell = gemmi.UnitCell(*lattice)
    related = [other for other in gemmi.spacegroup_table() if other.number == group.number]
    fitting = [other for other in related if cell.is_compatible_with_spacegroup(other, 1e-3 * max(lattice[:3]) ** 2)]
    if name.isdecimal():
        choices = fitting
    elif group.ext in "12" and ":" not in name:
        choices = [other for other in related if other.hm == group.hm]
    elif group.crystal_system_str() == "monoclinic" and group not in fitting:  # A short symbol leaves the axis open.
        choices = [other for other in fitting if other.hm.replace(" 1", "") == group.hm.replace(" 1", "")]
    else:
        choices = []
    if len(choices) > 1:
        symbols = " or ".join(f'"{choice.xhm()}"' for choice in choices[:9])
        raise InputError(
            f"Space group {name} has several settings or origins, which put the atoms in different places, and the "
            f"file does not say which. Give --space-group {symbols}."
        )
    return str((choices or [group])[0].xhm())


def _tabulated(operations: gemmi.GroupOps) -> tuple[str, Array]:
    if group := gemmi.find_spacegroup_by_ops(operations):
        return group.xhm(), np.zeros(3)

    def translations(ops: gemmi.GroupOps) -> dict[str, list[int]]:
        return {str(op.rot): op.tran for op in ops.sym_ops}

    ours, centring = translations(operations), np.array(operations.cen_ops)
    shifts = np.indices((_STEPS,) * 3).reshape(3, -1).T
    for group in gemmi.spacegroup_table():
        theirs = translations(group.operations())
        if theirs.keys() != ours.keys() or sorted(group.operations().cen_ops) != sorted(operations.cen_ops):
            continue
        origins = shifts
        for op in operations.sym_ops:  # Seen from an origin s, the translation t becomes t + (R − 1) s.
            gap = origins @ (np.array(op.rot) // _STEPS - np.eye(3, dtype=int)).T + op.tran - theirs[str(op.rot)]
            origins = origins[((gap[:, None] - centring) % _STEPS == 0).all(axis=2).any(axis=1)]
        if len(origins):
            return group.xhm(), origins[0] / _STEPS
    raise InputError(
        "Its symmetry operations are not those of a tabulated setting, at any origin. Check that the list is whole, "
        "or transform the structure to a conventional cell."
    )


def unstated_rotations(structure: Structure) -> int:
    """By what factor the atoms' Laue symmetry exceeds their group's, as in a file that was expanded to P 1; or 0."""
    phase = structure.phase
    group = gemmi.SpaceGroup(phase.space_group)
    lattice = gemmi.find_lattice_symmetry(gemmi.UnitCell(*phase.cell), group.centring_type(), 0.02)
    planes = np.indices((9, 9, 5)).reshape(3, -1).T - [4, 4, 0]

    def amplitudes(rotation: Array) -> Array:
        waves = (np.exp(2j * np.pi * planes @ rotation @ orbit.T).sum(axis=1) for orbit in structure.orbits)
        return np.abs(sum(s.atomic_number * s.occupancy * w for s, w in zip(structure.sites, waves, strict=True)))

    plain = amplitudes(np.eye(3))
    held = sum(
        np.abs(amplitudes(np.array(op.rot) / _STEPS) - plain).max() < 2e-3 * plain.max() for op in lattice.sym_ops
    )
    factor = int(held) // len(phase.laue_symmetry)
    return factor if factor > 1 else 0
