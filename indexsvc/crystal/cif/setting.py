"""Which setting of which space group a CIF file means. A wrong one puts the atoms in the wrong places."""

import re
from contextlib import suppress

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.cif.document import Block
from indexsvc.crystal.phase import Lattice, lattice_fits
from indexsvc.errors import InputError

_OPERATIONS = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
_HALL = "_space_group_name_Hall", "_symmetry_space_group_name_Hall"
_SYMBOLS = "_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M"
_NUMBERS = "_space_group_IT_number", "_symmetry_Int_Tables_number"
_STEPS = 24  # gemmi counts in 24ths of an edge


def read_settings(data: Block, lattice: Lattice, override: str | None) -> tuple[list[str], Array]:
    """The tabulated settings that the file may mean, and where their origin lies in its coordinates.

    Listed operations cannot be misread, so they come before any symbol.
    """
    name, triplets = override or data.text(*_SYMBOLS, *_NUMBERS), data.values(*_OPERATIONS)
    origin = data.text("_space_group_IT_coordinate_system_code")
    named = _named(name, lattice, "" if override else origin)
    if not override and (len(triplets) > 1 or (triplets and not name)):
        group, shift = _tabulated(_operations(triplets))
        if named and named[0].number != group.number:
            raise InputError(
                f"Its symmetry operations are those of {group.xhm()}, but it names the group {name}. Complete the "
                f"list, or say which is right with --space-group."
            )
        return [group.xhm()], shift
    if not override and (hall := data.text(*_HALL)):
        with suppress(RuntimeError, ValueError):  # A garbled Hall symbol leaves the other one.
            group, shift = _tabulated(gemmi.symops_from_hall(hall))
            if not named or named[0].number == group.number:
                return [group.xhm()], shift
    if not named:
        cause = f"{name!r} is not a space group that is known here" if name else "It states no symmetry"
        raise InputError(f'{cause}. Give --space-group, such as "P b n m", or "P 1" if it lists every atom.')
    return [group.xhm() for group in named], np.zeros(3)


def _operations(triplets: list[str]) -> gemmi.GroupOps:
    try:
        return gemmi.GroupOps([gemmi.Op(triplet.lower()) for triplet in triplets])
    except (RuntimeError, ValueError) as error:
        raise InputError(f"Its symmetry operations cannot be read: {error}.") from error


def _named(name: str, lattice: Lattice, origin: str) -> list[gemmi.SpaceGroup]:
    """The settings that a symbol or a number can mean for this cell."""
    name = re.sub(r"[_()]", "", name).strip()
    if match := re.fullmatch(r"(.*?)\s*(?::\s*|\sO)([12])|(.*)\s([SZ])", name):  # S and Z are the ICSD's origins.
        name, origin = match[1] or match[3], match[2] or str("SZ".index(match[4]) + 1)
    if name.isdecimal():
        groups = [group for group in gemmi.spacegroup_table() if group.number == int(name)]
    else:
        groups = _by_symbol(name, lattice)
    groups = [group for group in groups if lattice_fits(lattice, group)] or groups[:1]
    return [group for group in groups if group.ext == origin] or groups


def _by_symbol(name: str, lattice: Lattice) -> list[gemmi.SpaceGroup]:
    # A full symbol, such as P 42/m 21/n 2/m, is shortened by leaving out its axes: all but the first, or all.
    parts = name.split()
    planes = [part.rpartition("/")[2] for part in parts]
    for spelling in filter(None, (name, " ".join(parts[:2] + planes[2:]), " ".join(planes))):
        found = gemmi.find_spacegroup_by_name(spelling, lattice[3], lattice[5])
        same = [group for group in gemmi.spacegroup_table() if found and group.hm == found.hm and group.ext in "12"]
        # A short monoclinic symbol leaves the axis open. It is b, unless the cell says otherwise.
        short = spelling.replace(" ", "")
        axes = [g for g in gemmi.spacegroup_table() if 2 < g.number < 16 and re.sub(" 1| ", "", g.hm) == short]
        if axes and not (found and lattice[3] == lattice[5] == 90):
            return axes
        if found:
            return same or [found]
    return []


def _tabulated(operations: gemmi.GroupOps) -> tuple[gemmi.SpaceGroup, Array]:
    if group := gemmi.find_spacegroup_by_ops(operations):
        return group, np.zeros(3)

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
            return group, origins[0] / _STEPS
    raise InputError(
        "Its symmetry operations are not those of a tabulated setting, at any origin. Check that the list is whole, "
        "or transform the structure to a conventional cell."
    )
