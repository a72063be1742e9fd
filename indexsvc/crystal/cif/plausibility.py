"""Checking a structure against the rest of its file. A wrong origin, element or occupancy shows there."""

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.cif.chemistry import parse_formula
from indexsvc.crystal.cif.document import Block
from indexsvc.crystal.structure import Structure

_RELATIVE_TOLERANCE = 0.1  # How far the density, or the number of atoms in the cell, may be from the file's figure.
_COMPOSITION_TOLERANCE = 0.03  # How far an element's atomic fraction may be from that in the formula.
_MIN_DENSITY = 0.4  # g/cm³, below lithium
_MAX_DENSITY = 24  # g/cm³, above osmium
_MAX_OBLIQUITY_DEG = 0.02  # How far a twofold axis of the lattice may be from exact.
_TEST_REFLECTIONS = 400  # The number of random reflections on which a symmetry is tested.
_MAX_MILLER_INDEX = 9  # of those reflections
_AMPLITUDE_TOLERANCE = 5e-3  # Amplitudes are equal if they differ by less than this fraction of the largest.


def contradiction(structure: Structure, data: Block) -> str | None:
    """What speaks against a structure that is still in the file's cell, as the end of a sentence; None if nothing."""
    formula_text = data.text("_chemical_formula_sum")
    formula = parse_formula(formula_text)
    contents = structure.contents
    elements = sorted({*formula, *contents} - {"H", "D"})  # Hydrogen is often left out of the sites.
    in_formula = np.array([formula.get(element, 0) for element in elements])
    in_cell = np.array([contents.get(element, 0) for element in elements])
    comparable = in_formula.any() and in_cell.any()
    if comparable:
        fraction_errors = np.abs(in_formula / in_formula.sum() - in_cell / in_cell.sum())
        if fraction_errors.max() > _COMPOSITION_TOLERANCE:
            return f"its formula is {formula_text}"

    stated_density = data.number("_exptl_crystal_density_diffrn")
    if stated_density > 0:
        return f"its density is {stated_density:g}" if _differs(structure.density, stated_density) else None

    formula_units = data.number("_cell_formula_units_Z")
    if comparable and formula_units > 0:
        # pymatgen's formula is that of the whole cell, whatever its Z.
        possible_atom_counts = (formula_units * in_formula.sum(), in_formula.sum())
        if all(_differs(in_cell.sum(), count) for count in possible_atom_counts):
            return f"its formula is {formula_text} with Z = {formula_units:g}"

    if not _MIN_DENSITY < structure.density < _MAX_DENSITY:
        return "no solid has such a density"
    return None


def _differs(value: float, stated: float) -> bool:
    return abs(value / stated - 1) > _RELATIVE_TOLERANCE


def excess_symmetry(structure: Structure) -> int:
    """The factor by which the atoms' Laue symmetry exceeds their group's. It is above 1 in a file expanded to P 1.

    A rotation of the lattice is a symmetry of the atoms if it leaves the amplitudes of the reflections unchanged.
    """
    phase = structure.phase
    centring = gemmi.SpaceGroup(phase.space_group).centring_type()
    lattice_symmetry = gemmi.find_lattice_symmetry(gemmi.UnitCell(*phase.cell), centring, _MAX_OBLIQUITY_DEG)
    random_indices = np.random.default_rng(0).integers(
        -_MAX_MILLER_INDEX, _MAX_MILLER_INDEX + 1, (_TEST_REFLECTIONS, 3)
    )
    reflections = np.vstack([[0, 0, 0], random_indices])

    unrotated = _amplitudes(structure, reflections, np.eye(3))
    rotation_count = 0
    for operation in lattice_symmetry.sym_ops:
        rotated = _amplitudes(structure, reflections, np.array(operation.rot) / gemmi.Op.DEN)
        if np.abs(rotated - unrotated).max() < _AMPLITUDE_TOLERANCE * unrotated.max():
            rotation_count += 1
    return rotation_count // len(phase.laue_symmetry)


def _amplitudes(structure: Structure, reflections: Array, rotation: Array) -> Array:
    """The moduli of the structure factors of reflections (n, 3), for rotated point atoms that scatter as their Z."""
    structure_factors = np.zeros(len(reflections), complex)
    for site, orbit in zip(structure.sites, structure.orbits, strict=True):
        waves = np.exp(2j * np.pi * reflections @ rotation @ orbit.T).sum(axis=1)
        structure_factors += site.atomic_number * site.occupancy * waves
    return np.abs(structure_factors)
