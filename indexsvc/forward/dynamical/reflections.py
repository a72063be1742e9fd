"""The Fourier coefficients of a crystal: of its potential, its absorption, and its sources of backscatter."""

from collections import defaultdict
from dataclasses import dataclass

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Structure
from indexsvc.forward.dynamical.scattering import absorptive_factor, debye_waller, elastic_factor

_FACTOR_SAMPLES = 8192  # The atoms' factors are smooth, so they are evaluated at this many lengths and looked up.


@dataclass(frozen=True, eq=False)
class Reflections:
    """The reflections that may be excited, shortest first, and flat tables over every difference of two of them.

    A function of position is Σ coefficient × exp(2πi g·r). The coefficient of g − h lies `offsets[g] − offsets[h]` from
    the middle of its table.

    Attributes:
        vectors: float32 reciprocal lattice vectors (3, n), in 1/Å in the crystal frame. The first is zero.
        offsets: int32 (n,), each reflection's place in the tables, counted from their middle.
        elastic: The complex64 table of structure factors from `elastic_factor`, divided by the cell's volume in Å³.
        absorptive: The table of structure factors from `absorptive_factor`, with the type and scale of `elastic`.
        sources: The table of the atoms, weighted by Z² as in Rutherford's law and smeared by their thermal vibration.
            It is scaled so that their mean over the cell is 1.
    """

    vectors: Array
    offsets: Array
    elastic: Array
    absorptive: Array
    sources: Array


def reflection_count(structure: Structure, min_spacing: float) -> int:
    """About how many reflections have planes more than `min_spacing` Å apart, without listing them."""
    return round(4 / 3 * np.pi / min_spacing**3 * structure.volume / len(_centring_vectors(structure)))


def table_size(structure: Structure, min_spacing: float) -> float:
    """How many coefficients each table of `list_reflections` would hold."""
    largest_indices = np.floor(np.array(structure.phase.cell[:3]) / min_spacing)
    return float(np.prod(4 * largest_indices + 1))


def list_reflections(structure: Structure, min_spacing: float) -> Reflections:
    """List the reflections whose planes are more than `min_spacing` Å apart, and tabulate their coefficients."""
    # The difference of two reflections has up to twice the largest Miller index of one.
    largest_indices = [int(edge / min_spacing) for edge in structure.phase.cell[:3]]
    axes = [np.arange(-2 * largest, 2 * largest + 1) for largest in largest_indices]
    hkl = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1, dtype=np.int16).reshape(-1, 3)
    reciprocal_basis = np.linalg.inv(structure.phase.basis)
    lengths = np.linalg.norm(hkl @ reciprocal_basis, axis=1)
    elastic, absorptive, sources = _coefficient_tables(structure, axes, lengths, longest=2 / min_spacing)

    listed = np.flatnonzero(lengths * min_spacing <= 1 - 1e-9)
    # This mean is 1 for a reflection that the lattice's centring allows, and 0 for one that it forbids.
    centring_factor = np.cos(2 * np.pi * hkl[listed] @ _centring_vectors(structure).T).mean(axis=1)
    listed = listed[centring_factor > 0.5]
    listed = listed[np.argsort(lengths[listed], kind="stable")]
    middle = len(hkl) // 2
    return Reflections(
        vectors=np.ascontiguousarray((hkl[listed] @ reciprocal_basis).T, np.float32),
        offsets=(listed - middle).astype(np.int32),
        elastic=elastic,
        absorptive=absorptive,
        sources=sources / sources[middle],
    )


def _centring_vectors(structure: Structure) -> Array:
    """The lattice points (n, 3) of the cell, in fractional coordinates."""
    return np.array(gemmi.SpaceGroup(structure.phase.space_group).operations().cen_ops) / gemmi.Op.DEN


def _coefficient_tables(structure: Structure, axes: list[Array], lengths: Array, longest: float) -> Array:
    """The elastic, absorptive and source coefficients (3, n) on the grid of Miller indices that `axes` span."""
    q = np.linspace(0, longest, _FACTOR_SAMPLES)
    nearest_q = np.minimum(np.rint(lengths / q[1]), len(q) - 1).astype(np.int32)
    tables = np.zeros((3, len(lengths)), np.complex64)
    for (element, b_factor), atoms in _atoms_by_kind(structure).items():
        phase_sums = _phase_sums(atoms, axes)
        damping = debye_waller(b_factor, q)
        factors = (
            elastic_factor(element, q) * damping / structure.volume,
            absorptive_factor(element, b_factor, q) / structure.volume,
            gemmi.Element(element).atomic_number ** 2 * damping,
        )
        for table, factor in zip(tables, factors, strict=True):
            table += factor.astype(np.float32)[nearest_q] * phase_sums
    return tables


def _atoms_by_kind(structure: Structure) -> dict[tuple[str, float], list[tuple[float, ...]]]:
    """Each atom's (x, y, z, occupancy), grouped by its element and by its B factor to two significant figures."""
    kinds: dict[tuple[str, float], list[tuple[float, ...]]] = defaultdict(list)
    for site, orbit in zip(structure.sites, structure.orbits, strict=True):
        b_factor = float(f"{site.b_factor:.2g}")
        kinds[site.element, b_factor] += [(*position, site.occupancy) for position in orbit]
    return kinds


def _phase_sums(atoms: list[tuple[float, ...]], axes: list[Array]) -> Array:
    """Σ occupancy × exp(−2πi (hx + ky + lz)) over the atoms, for every h, k and l of `axes`, as a flat table."""
    x, y, z, occupancies = np.transpose(atoms)
    h_phases = np.exp(-2j * np.pi * np.outer(axes[0], x))
    k_phases = np.exp(-2j * np.pi * np.outer(axes[1], y))
    l_phases = np.exp(-2j * np.pi * np.outer(axes[2], z))
    sums = np.stack([(h_phase * occupancies * k_phases) @ l_phases.T for h_phase in h_phases])
    return sums.ravel().astype(np.complex64)
