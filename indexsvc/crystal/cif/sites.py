"""The atom sites of a CIF file."""

import math

import numpy as np

from indexsvc.crystal.cif.chemistry import parse_formula, site_elements
from indexsvc.crystal.cif.document import Block, parse_number
from indexsvc.crystal.phase import Phase
from indexsvc.crystal.structure import MAX_SITES, MAX_TOTAL_OCCUPANCY, MIN_B_FACTOR, Site
from indexsvc.errors import InputError

_B_PER_U = 8 * math.pi**2  # B = 8π²U
_COORDINATES = "fract_x", "fract_y", "fract_z"
_NUMERIC_COLUMNS = *_COORDINATES, "occupancy", "B_iso_or_equiv", "U_iso_or_equiv"


def read_sites(data: Block, phase: Phase, default_b: float) -> tuple[list[Site], list[str]]:
    """Read the atom sites. Empty sites and dummy atoms are left out.

    Args:
        data: The file's data block.
        phase: The phase, whose cell is needed for anisotropic thermal factors.
        default_b: B in Å² for the sites that have no thermal factor.

    Returns:
        The sites in the file's coordinates, and the labels of those that were given `default_b`.

    Raises:
        InputError: There are too many sites, or one has a bad number or no clear element.
    """
    rows = data.rows("_atom_site_", *_NUMERIC_COLUMNS, "label", "type_symbol", "calc_flag")
    if len(rows) > MAX_SITES:
        raise InputError(f"It has {len(rows):,} sites, and the limit is {MAX_SITES:,}.")
    formula = parse_formula(data.text("_chemical_formula_sum"))
    anisotropic_b = _equivalent_b(data, phase)
    sites = []
    labels_without_b = []
    for row in rows:
        symbol = row.get("type_symbol", "")
        label = row.get("label") or symbol
        numbers = _numbers(row, label)
        occupancy = numbers["occupancy"]
        if occupancy == 0 or row.get("calc_flag") == "dum":
            continue
        if math.isnan(occupancy) or 1 < occupancy <= MAX_TOTAL_OCCUPANCY:
            occupancy = 1
        b_factor = _stated_b(numbers, anisotropic_b.get(label, 0))
        if b_factor is None:
            b_factor = default_b
            labels_without_b.append(label)
        x, y, z = (numbers[name] for name in _COORDINATES)
        for element, fraction in site_elements(symbol, label, formula).items():
            sites.append(Site(element, (x, y, z), b_factor, occupancy * fraction))
    return sites, labels_without_b


def _numbers(row: dict[str, str], label: str) -> dict[str, float]:
    """A site's numeric columns. The coordinates must be there; the others are NaN if they are not."""
    numbers = {name: parse_number(row.get(name)) for name in _NUMERIC_COLUMNS}
    for name, value in numbers.items():
        if math.isnan(value) and (name in row or name in _COORDINATES):
            raise InputError(f"Site {label} needs a number for _atom_site_{name}, not {row.get(name, '?')}.")
    return numbers


def _stated_b(numbers: dict[str, float], anisotropic_b: float) -> float | None:
    """A site's B in Å², from the first form in which the file gives it. Databases write 0 where they do not know."""
    for b_factor in (numbers["B_iso_or_equiv"], numbers["U_iso_or_equiv"] * _B_PER_U, anisotropic_b):
        if b_factor >= MIN_B_FACTOR:
            return b_factor
    return None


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
