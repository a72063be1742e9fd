"""The Fourier coefficients of a crystal: of its potential, its absorption, and its sources of backscatter."""

from collections import defaultdict
from dataclasses import dataclass

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Structure
from indexsvc.forward.dynamical.scattering import absorptive_factor, debye_waller, elastic_factor


@dataclass(frozen=True, eq=False)
class Reflections:
    """The reflections that may be excited, shortest first, and flat tables over every difference of two of them.

    A function of position is Σ coefficient × exp(2πi g·r). That of g − h is at `offsets[g] − offsets[h]` from the
    middle of its table.

    Attributes:
        vectors: (3, n), in 1/Å in the crystal frame. The first is zero.
        elastic, absorptive: Structure factors over the cell's volume, in the units of `elastic_factor` and
            `absorptive_factor`.
        sources: The atoms, weighted by Z² as in Rutherford's law and smeared by their vibration; 1 on average.
    """

    vectors: Array
    offsets: Array
    elastic: Array
    absorptive: Array
    sources: Array


def _centring(structure: Structure) -> Array:
    return np.array(gemmi.SpaceGroup(structure.phase.space_group).operations().cen_ops) / gemmi.Op.DEN


def reflection_count(structure: Structure, min_spacing: float) -> int:
    """About how many reflections there are, without listing them."""
    return round(4 / 3 * np.pi / min_spacing**3 * structure.volume / len(_centring(structure)))


def table_size(structure: Structure, min_spacing: float) -> float:
    """How many coefficients each table holds."""
    return float(np.prod(4 * np.floor(np.array(structure.phase.cell[:3]) / min_spacing) + 1))


def list_reflections(structure: Structure, min_spacing: float) -> Reflections:
    axes = [np.arange(-2 * n, 2 * n + 1) for n in (int(edge / min_spacing) for edge in structure.phase.cell[:3])]
    indices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1, dtype=np.int16).reshape(-1, 3)
    to_cartesian = np.linalg.inv(structure.phase.basis)
    lengths = np.linalg.norm(indices @ to_cartesian, axis=1)
    # The atoms' factors are smooth, so they are evaluated on a short list of lengths and looked up.
    steps = np.linspace(0, 2 / min_spacing, 8192)
    step = np.minimum(np.rint(lengths / steps[1]), len(steps) - 1).astype(np.int32)

    kinds: dict[tuple[str, float], list[tuple[float, ...]]] = defaultdict(list)
    for site, orbit in zip(structure.sites, structure.orbits, strict=True):
        kinds[site.element, float(f"{site.b_factor:.2g}")] += [(*position, site.occupancy) for position in orbit]
    tables = np.zeros((3, len(indices)), np.complex64)
    for (element, b_factor), atoms in kinds.items():
        *coordinates, occupancies = np.transpose(atoms)
        h, k, l = (np.exp(-2j * np.pi * np.outer(a, x)) for a, x in zip(axes, coordinates, strict=True))  # noqa: E741
        phases = np.stack([(row * occupancies * k) @ l.T for row in h]).ravel().astype(np.complex64)
        smear = debye_waller(b_factor, steps)
        factors = (
            elastic_factor(element, steps) * smear / structure.volume,
            absorptive_factor(element, b_factor, steps) / structure.volume,
            gemmi.Element(element).atomic_number ** 2 * smear,
        )
        for table, factor in zip(tables, factors, strict=True):
            table += factor.astype(np.float32)[step] * phases

    middle, listed = len(indices) // 2, np.flatnonzero(lengths * min_spacing <= 1 - 1e-9)
    listed = listed[np.cos(2 * np.pi * indices[listed] @ _centring(structure).T).mean(axis=1) > 0.5]
    listed = listed[np.argsort(lengths[listed], kind="stable")]
    vectors = np.ascontiguousarray((indices[listed] @ to_cartesian).T, np.float32)
    return Reflections(vectors, (listed - middle).astype(np.int32), tables[0], tables[1], tables[2] / tables[2, middle])
