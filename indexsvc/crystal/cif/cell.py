"""A CIF file's cell, and the repair of one that just misses the symmetry of its space group."""

import math

import gemmi
import numpy as np

from indexsvc.crystal.cif.document import Block
from indexsvc.crystal.phase import Lattice, is_cell, lattice_fits, lattice_of_metric
from indexsvc.errors import InputError

_TAGS = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
#: A cell is averaged over its symmetry if no length or angle changes by more than this fraction.
_MOST_AVERAGED = 0.01


def read_lattice(data: Block) -> Lattice:
    """The cell in Å and degrees. An angle that is left out is 90°, as the CIF dictionary says."""
    values = []
    for tag in _TAGS:
        value = data.number(f"_cell_{tag}")
        if math.isnan(value) and (tag.startswith("length") or data.text(f"_cell_{tag}")):
            raise InputError(f"It needs a number for _cell_{tag}.")
        values.append(90 if math.isnan(value) else value)
    a, b, c, alpha, beta, gamma = values
    return a, b, c, alpha, beta, gamma


def fitted_lattice(lattice: Lattice, symbol: str) -> Lattice:
    """The cell with the symmetry of a setting. It is unchanged if it has that already, or is far from having it."""
    group = gemmi.SpaceGroup(symbol)
    if not is_cell(lattice) or lattice_fits(lattice, group):
        return lattice
    a, b, c, alpha, beta, gamma = lattice
    is_hexagonal = group.crystal_system_str() in ("trigonal", "hexagonal") and group.ext != "R"
    stated = (a, b, c, alpha, beta, 120 if is_hexagonal and gamma == 90 else gamma)  # 90° is only the default.
    basis = np.array(gemmi.UnitCell(*stated).orth.mat.tolist())
    rotated = basis @ (np.array([operation.rot for operation in group.operations().sym_ops]) / gemmi.Op.DEN)
    averaged = lattice_of_metric((rotated.transpose(0, 2, 1) @ rotated).mean(axis=0))
    return averaged if np.allclose(averaged, stated, rtol=_MOST_AVERAGED, atol=0) else lattice


def cell_text(lattice: Lattice) -> str:
    """A cell as a message gives it."""
    lengths, angles = (", ".join(f"{value:.5g}" for value in part) for part in (lattice[:3], lattice[3:]))
    return f"{lengths} Å and {angles}°"
