"""The atom sites of a CIF file."""

import math
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.cif.chemistry import parse_formula, site_elements
from indexsvc.crystal.cif.document import Block, parse_number
from indexsvc.crystal.cif.occupancy import MOST_REPAIRED
from indexsvc.crystal.phase import Phase
from indexsvc.crystal.structure import MAX_B_FACTOR, MAX_SITES, MAX_TOTAL_OCCUPANCY, MIN_B_FACTOR, Site
from indexsvc.errors import InputError

_B_PER_U = 8 * math.pi**2  # B = 8π²U
#: The range of the median B of a solid's atoms, in Å², from tungsten when cold to a salt near its melting point.
_USUAL_B = (0.05, 10)
_MAX_LABELS_NAMED = 6  # in a warning
_COORDINATES = "fract_x", "fract_y", "fract_z"
_NUMERIC_COLUMNS = *_COORDINATES, "occupancy", "B_iso_or_equiv", "U_iso_or_equiv"


class Sites(NamedTuple):
    """A file's atoms, in its own coordinates."""

    sites: list[Site]
    labels_without_b: list[str]  # of the sites that were given the default
    repairs: list[str]  # a warning for each


def read_sites(data: Block, phase: Phase, default_b: float) -> Sites:
    """Read the atom sites. Empty sites and dummy atoms are left out.

    Args:
        data: The file's data block.
        phase: The phase, whose cell is needed for anisotropic thermal factors.
        default_b: B in Å² for the sites that have no thermal factor.

    Raises:
        InputError: There are too many sites, or one has a bad number or no clear element.
    """
    rows = data.rows("_atom_site_", *_NUMERIC_COLUMNS, "label", "type_symbol", "calc_flag")
    if len(rows) > MAX_SITES:
        raise InputError(f"It has {len(rows):,} sites, and the limit is {MAX_SITES:,}.")
    formula = parse_formula(data.text("_chemical_formula_sum"))
    labels = [row.get("label") or row.get("type_symbol", "") for row in rows]
    numbers = [_numbers(row, label) for row, label in zip(rows, labels, strict=True)]
    column = {name: np.array([row[name] for row in numbers]) for name in _NUMERIC_COLUMNS}
    positions = np.column_stack([column[name] for name in _COORDINATES])

    repairs: list[str] = []
    occupancies = _occupancies(column["occupancy"], positions, labels, repairs)
    is_atom = (occupancies > 0) & np.array([row.get("calc_flag") != "dum" for row in rows], bool)
    elements = {
        number: site_elements(rows[number].get("type_symbol", ""), labels[number], formula)
        for number in np.flatnonzero(is_atom).tolist()
    }
    is_heavy = np.array([not set(elements.get(number, "H")) <= {"H", "D"} for number in range(len(rows))], bool)
    anisotropic_b = _equivalent_b(data, phase)
    stated = {
        "B": column["B_iso_or_equiv"],
        "U": column["U_iso_or_equiv"] * _B_PER_U,
        "anisotropic": np.array([anisotropic_b.get(label, math.nan) for label in labels]),
    }
    b_factors = _b_factors(stated, is_heavy, repairs)

    too_large = is_atom & (b_factors > MAX_B_FACTOR)
    if too_large.any():
        usable = b_factors[is_atom & (b_factors <= MAX_B_FACTOR)]
        b_factors[too_large] = typical_b = float(np.median(usable)) if len(usable) else default_b
        repairs.append(
            f"The thermal factor of {labels_text(np.compress(too_large, labels).tolist())} is too large for a solid, "
            f"so B = {typical_b:.2g} Å² is used."
        )
    lacks_b = is_atom & np.isnan(b_factors)
    b_factors[lacks_b] = default_b
    sites = [
        Site(element, tuple(positions[number]), float(b_factors[number]), float(occupancies[number]) * fraction)
        for number, fractions in elements.items()
        for element, fraction in fractions.items()
    ]
    return Sites(sites, np.compress(lacks_b, labels).tolist(), repairs)


def labels_text(labels: list[str]) -> str:
    """The first few labels, for a warning."""
    return ", ".join(labels[:_MAX_LABELS_NAMED]) + (", ..." if len(labels) > _MAX_LABELS_NAMED else "")


def _occupancies(stated: Array, positions: Array, labels: list[str], repairs: list[str]) -> Array:
    """Each site's occupancy as a fraction. One that is missing is 1."""
    if (stated > MOST_REPAIRED).any():
        _, place = np.unique(positions.round(3), axis=0, return_inverse=True)
        if abs(np.bincount(place.ravel(), np.nan_to_num(stated)).max() / 100 - 1) < MAX_TOTAL_OCCUPANCY - 1:
            stated = stated / 100
            repairs.append("The occupancies add up to 100, so they are taken as percentages.")
    for is_odd, words in (
        (stated < 0, "negative, so that site is left out"),
        ((stated > MAX_TOTAL_OCCUPANCY) & (stated <= MOST_REPAIRED), "above 1, so it is taken as 1"),
    ):
        if is_odd.any():
            repairs.append(f"The occupancy of {labels_text(np.compress(is_odd, labels).tolist())} is {words}.")
    return np.where(np.isnan(stated) | ((stated > 1) & (stated <= MOST_REPAIRED)), 1, stated)


def _b_factors(stated: dict[str, Array], is_heavy: Array, repairs: list[str]) -> Array:
    """Each site's B in Å², from the first of the `stated` forms that has it; NaN if none does.

    Databases write 0 where they do not know. B and U differ 79-fold, so a column that holds the other one shows.
    """
    b_factors = np.full(len(is_heavy), np.nan)
    for form, values in stated.items():
        used = values[is_heavy & np.isnan(b_factors) & (values > 0)]
        typical = np.median(used) if len(used) else math.nan
        if form != "B" and _USUAL_B[1] < typical < _B_PER_U * _USUAL_B[1]:
            values = values / _B_PER_U
            repairs.append(
                f"The {form} thermal factors give B = {typical:.3g} Å², which would wipe out the bands. They are "
                f"taken to be B itself, about {typical / _B_PER_U:.2g} Å²."
            )
        elif form != "U" and _USUAL_B[0] / _B_PER_U < typical < _USUAL_B[0]:
            values = values * _B_PER_U
            repairs.append(
                f"The {form} thermal factors give B = {typical:.2g} Å², less than any solid has. They are taken to be "
                f"U, so B is about {typical * _B_PER_U:.2g} Å²."
            )
        b_factors = np.where(np.isnan(b_factors) & (values >= MIN_B_FACTOR), values, b_factors)
    return b_factors


def _numbers(row: dict[str, str], label: str) -> dict[str, float]:
    """A site's numeric columns. The coordinates must be there; the others are NaN if they are not."""
    numbers = {name: parse_number(row.get(name)) for name in _NUMERIC_COLUMNS}
    for name, value in numbers.items():
        if math.isnan(value) and (name in row or name in _COORDINATES):
            raise InputError(f"Site {label} needs a number for _atom_site_{name}, not {row.get(name, '?')}.")
    return numbers


def _equivalent_b(data: Block, phase: Phase) -> dict[str, float]:
    """The isotropic B in Å² of each anisotropic tensor, by label: a third of its trace on Cartesian axes."""
    metric = phase.basis.T @ phase.basis
    reciprocal_edges = np.sqrt(np.diag(np.linalg.inv(metric)))
    edge_products = np.outer(reciprocal_edges, reciprocal_edges)
    b_by_label = {}
    for kind, scale in (("beta", 4), ("B", edge_products), ("U", _B_PER_U * edge_products)):
        # The tensor is symmetric, and the file has only its upper triangle.
        names = [f"{kind}_{min(i, j)}{max(i, j)}" for i in (1, 2, 3) for j in (1, 2, 3)]
        for row in data.rows("_atom_site_aniso_", "label", *dict.fromkeys(names)):
            tensor = np.reshape([parse_number(row.get(name)) for name in names], (3, 3))
            if np.isfinite(tensor).all():
                b_by_label[row.get("label", "")] = float((scale * tensor * metric).sum() / 3)
    return b_by_label
