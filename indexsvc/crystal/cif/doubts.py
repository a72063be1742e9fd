"""Holding a structure against what else its file says. A wrong origin, element or occupancy shows there."""

from collections.abc import Iterator

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.cif.chemistry import parse_formula
from indexsvc.crystal.cif.document import Block
from indexsvc.crystal.structure import Structure

_TOLERANCE = 0.1
_DENSITIES = 0.4, 24  # g/cm³, which span lithium and osmium


def doubts(structure: Structure, data: Block) -> Iterator[str]:
    """Warnings, for a structure that is still in the file's cell."""
    if contradiction := _contradiction(structure, data):
        yield (
            f"The sites of {structure.phase.name} fill its cell with {structure.summary}, "
            f"but {contradiction}. Check the setting, the elements and the occupancies."
        )
    if factor := _unstated_rotations(structure):
        yield (
            f"The atoms of {structure.phase.name} have {factor} times the symmetry of its group, "
            f"{structure.phase.space_group}. Equal orientations will be told apart at random, and all the work takes "
            f"that much longer. Use a CIF with the full symmetry, or give it to indexsvc master --space-group."
        )


def _contradiction(structure: Structure, data: Block) -> str | None:
    text, units = data.text("_chemical_formula_sum"), data.number("_cell_formula_units_Z")
    stated, density = parse_formula(text), data.number("_exptl_crystal_density_diffrn")
    elements = sorted({*stated, *structure.contents} - {"H", "D"})  # Hydrogen is often left out of the sites.
    theirs, ours = (np.array([counts.get(name, 0) for name in elements]) for counts in (stated, structure.contents))
    compared = theirs.any() and ours.any()
    if compared and np.abs(theirs / theirs.sum() - ours / ours.sum()).max() > 0.03:
        return f"its formula is {text}"
    if density > 0:
        return f"its density is {density:g}" if abs(structure.density / density - 1) > _TOLERANCE else None
    # pymatgen's formula is that of the whole cell, whatever its Z.
    if compared and units > 0 and all(abs(ours.sum() / (n * theirs.sum()) - 1) > _TOLERANCE for n in (units, 1)):
        return f"its formula is {text} with Z = {units:g}"
    return None if _DENSITIES[0] < structure.density < _DENSITIES[1] else "no solid has such a density"


def _unstated_rotations(structure: Structure) -> int:
    """By what factor the atoms' Laue symmetry exceeds their group's, as in a file that was expanded to P 1; or 0."""
    phase = structure.phase
    group = gemmi.SpaceGroup(phase.space_group)
    lattice = gemmi.find_lattice_symmetry(gemmi.UnitCell(*phase.cell), group.centring_type(), 0.02)
    planes = np.vstack([[0, 0, 0], np.random.default_rng(0).integers(-9, 10, (400, 3))])

    def amplitudes(rotation: Array) -> Array:
        waves = (np.exp(2j * np.pi * planes @ rotation @ orbit.T).sum(axis=1) for orbit in structure.orbits)
        return np.abs(sum(s.atomic_number * s.occupancy * w for s, w in zip(structure.sites, waves, strict=True)))

    plain = amplitudes(np.eye(3))
    held = sum(
        np.abs(amplitudes(np.array(op.rot) / gemmi.Op.DEN) - plain).max() < 5e-3 * plain.max() for op in lattice.sym_ops
    )
    factor = int(held) // len(phase.laue_symmetry)
    return factor if factor > 1 else 0
