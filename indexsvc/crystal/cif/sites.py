"""The atom sites of a CIF file."""

import math

import numpy as np

from indexsvc.crystal.cif.chemistry import parse_formula, site_elements
from indexsvc.crystal.cif.document import Block, number
from indexsvc.crystal.phase import Phase
from indexsvc.crystal.structure import FULL, MAX_SITES, Site
from indexsvc.errors import InputError

_B_PER_U = 8 * math.pi**2
_NUMBERS = "fract_x", "fract_y", "fract_z", "occupancy", "B_iso_or_equiv", "U_iso_or_equiv"


def read_sites(data: Block, phase: Phase, usual_b: float) -> tuple[list[Site], list[str]]:
    """The sites in the file's coordinates, and the labels of those that were given `usual_b`."""
    rows = data.rows("_atom_site_", *_NUMBERS, "label", "type_symbol", "calc_flag")
    if len(rows) > MAX_SITES:
        raise InputError(f"It has {len(rows):,} sites, and the limit is {MAX_SITES:,}.")
    present, anisotropic = parse_formula(data.text("_chemical_formula_sum")), _equivalent_b(data, phase)
    sites, assumed = [], []
    for row in rows:
        label = row.get("label") or row.get("type_symbol", "")
        x, y, z, occupancy, b, u = values = [number(row.get(name)) for name in _NUMBERS]
        for name, value in zip(_NUMBERS, values, strict=True):
            if math.isnan(value) and (name in row or name.startswith("fract")):
                raise InputError(f"Site {label} needs a number for _atom_site_{name}, not {row.get(name, '?')}.")
        if occupancy == 0 or row.get("calc_flag") == "dum":
            continue
        # Databases write 0 where they do not know.
        stated = next((value for value in (b, u * _B_PER_U, anisotropic.get(label, 0)) if value >= 0.01), None)
        if stated is None:
            assumed.append(label)
        filled = 1 if math.isnan(occupancy) or 1 < occupancy <= FULL else occupancy
        for element, share in site_elements(row.get("type_symbol", ""), label, present).items():
            sites.append(Site(element, (x, y, z), stated or usual_b, filled * share))
    return sites, assumed


def _equivalent_b(data: Block, phase: Phase) -> dict[str, float]:
    """A third of the trace of each anisotropic tensor, by label."""
    metric, found = phase.basis.T @ phase.basis, {}
    reciprocal = np.sqrt(np.diag(np.linalg.inv(metric)))
    edges = np.outer(reciprocal, reciprocal)
    for kind, scale in (("beta", 4), ("B", edges), ("U", _B_PER_U * edges)):
        names = [f"{kind}_{min(i, j)}{max(i, j)}" for i in (1, 2, 3) for j in (1, 2, 3)]
        for row in data.rows("_atom_site_aniso_", "label", *dict.fromkeys(names)):
            tensor = np.reshape([number(row.get(name)) for name in names], (3, 3))
            if np.isfinite(tensor).all():
                found[row.get("label", "")] = float((scale * tensor * metric).sum() / 3)
    return found
