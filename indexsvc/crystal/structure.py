"""A crystal structure: a phase and its atoms."""

import functools
from collections import defaultdict
from dataclasses import dataclass

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.phase import Phase
from indexsvc.errors import InputError

MAX_SITES, MAX_ATOMS = 2000, 20_000
_HEAVIEST = 98  # The tables of scattering factors end at californium.
_ROUNDING, _NEAR = 0.0025, 0.1  # how far 0.333 puts a site's copies apart, in edges; and 0.33, in Å
FULL = 1.05  # the most that occupancies may add up to
_CLOSEST = 0.6  # Å, which is less than any bond
_B_RANGE = 0.01, 50


@dataclass(frozen=True)
class Site:
    """An atom of the asymmetric unit. Elements that share a place are separate sites.

    Attributes:
        element: Its symbol.
        position: Fractional coordinates.
        b_factor: The isotropic Debye-Waller B = 8π²U, in Å².
        occupancy: From 0 to 1.
    """

    element: str
    position: tuple[float, float, float]
    b_factor: float
    occupancy: float = 1.0

    def __post_init__(self) -> None:
        if not 1 <= self.atomic_number <= _HEAVIEST or len(self.element) > 2:
            raise InputError(f"{self.element!r} is not an element from H to Cf.")
        object.__setattr__(self, "element", gemmi.Element(self.element).name)
        object.__setattr__(self, "position", tuple(float(value) for value in self.position))
        if len(self.position) != 3 or not np.isfinite(self.position).all():
            raise InputError(f"The position of {self.element} must be three numbers, not {self.position}.")
        if not 0 < self.occupancy <= 1:
            raise InputError(f"The occupancy of {self} must be above 0 and at most 1, not {self.occupancy:g}.")
        if not _B_RANGE[0] <= self.b_factor <= _B_RANGE[1]:
            raise InputError(f"The B of {self} must be {_B_RANGE[0]} to {_B_RANGE[1]} Å², not {self.b_factor:g}.")

    @property
    def atomic_number(self) -> int:
        return int(gemmi.Element(self.element).atomic_number)

    def __str__(self) -> str:
        return f"{self.element} at ({', '.join(f'{value:.4g}' for value in self.position)})"


@dataclass(frozen=True)
class Structure:
    """A phase, which must have a lattice, and the sites that its space group repeats."""

    phase: Phase
    sites: tuple[Site, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "sites", tuple(self.sites))
        if self.phase.lattice is None or not self.sites:
            raise InputError(f"The structure of {self.phase.name} needs a lattice and at least one site.")
        if len(self.sites) > MAX_SITES or sum(map(len, self.orbits)) > MAX_ATOMS:
            raise InputError(f"{self.phase.name} is past the limit of {MAX_SITES:,} sites or {MAX_ATOMS:,} atoms.")
        self._check_distances()

    @functools.cached_property
    def orbits(self) -> list[Array]:
        """For each site, the fractional positions (n, 3) of its atoms in the cell."""
        operations = space_operations(self.phase)
        orbits = []
        for site in self.sites:
            steps = shortest_steps(operations @ [*site.position, 1] - site.position)
            near, slight = self._lengths(steps) < _NEAR, np.abs(steps).max(axis=1) < _ROUNDING
            # Copies that lie close together are one atom with rounded coordinates, unless they could share a place.
            same = slight if site.occupancy * near.sum() / slight.sum() <= FULL else near | slight
            copies = operations @ [*(site.position + steps[same].mean(axis=0)), 1] % 1
            repeated = np.tril(np.abs(shortest_steps(copies[:, None] - copies)).max(axis=2) < _ROUNDING / 2, -1).any(
                axis=1
            )
            orbits.append(copies[~repeated])
        return orbits

    @property
    def volume(self) -> float:
        """Of the cell, in Å³."""
        return float(np.linalg.det(self.phase.basis))

    @property
    def contents(self) -> dict[str, float]:
        """The atoms in a cell, by element."""
        counts: dict[str, float] = defaultdict(float)
        for site, orbit in zip(self.sites, self.orbits, strict=True):
            counts[site.element] += site.occupancy * len(orbit)
        return dict(counts)

    @property
    def formula(self) -> str:
        return " ".join(f"{element}{count:.4g}" for element, count in self.contents.items())

    @property
    def density(self) -> float:
        """In g/cm³."""
        return float(1.66054 * sum(gemmi.Element(name).weight * n for name, n in self.contents.items()) / self.volume)

    @property
    def summary(self) -> str:
        """The contents and the density, by which a user can tell that a structure was read rightly."""
        return f"{self.formula}, {self.density:.2f} g/cm³"

    def _lengths(self, steps: Array) -> Array:
        return np.linalg.norm(steps @ self.phase.basis.T, axis=-1)

    def _check_distances(self) -> None:
        """Atoms on top of each other mean a wrong origin, setting or unit, or a site that is listed twice."""
        if min(self.phase.cell[:3]) < 2 * _CLOSEST:
            raise InputError(f"The cell of {self.phase.name} is too small for atoms. Its edges must be in ångström.")
        atoms = np.concatenate(self.orbits)
        owners = np.repeat(np.arange(len(self.sites)), [len(orbit) for orbit in self.orbits])
        occupancies = np.array([site.occupancy for site in self.sites])[owners]
        for number, (site, orbit) in enumerate(zip(self.sites, self.orbits, strict=True)):
            distances = self._lengths(shortest_steps(atoms - orbit[0]))
            distances[np.searchsorted(owners, number)] = np.inf
            # Split sites may lie close together, if no two of them are filled at once.
            rivals = np.where(distances < _CLOSEST, occupancies, 0)
            total = site.occupancy + max(rivals.max(), rivals[distances < _CLOSEST / 2].sum())
            if total > FULL:
                raise InputError(
                    f"In {self.phase.name}, {site} overlaps an atom of {self.sites[owners[rivals.argmax()]]}, with "
                    f"occupancies that add up to {total:.2f}. Check the occupancies, that no site is listed twice, "
                    f"and that the coordinates are for the setting {self.phase.space_group}."
                )


def space_operations(phase: Phase) -> Array:
    """The space group as matrices (n, 3, 4) that act on fractional (x, y, z, 1)."""
    return np.array([op.float_seitz()[:3] for op in gemmi.SpaceGroup(phase.space_group).operations()])


def shortest_steps(steps: Array) -> Array:
    """Fractional steps, less whole cells."""
    return steps - np.rint(steps)
