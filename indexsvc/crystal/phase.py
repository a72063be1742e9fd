"""A crystalline phase, and the symmetry that follows from its space group."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.rotations import quaternions_from_matrices
from indexsvc.errors import InputError

Lattice = tuple[float, float, float, float, float, float]

# A point group stands for its simplest space group, "P" + symbol, except where that would leave the setting open.
_POINT_GROUP_SETTINGS = {"32": "321", "3m": "3m1", "-3m": "-3m1", "m3": "m-3", "m3m": "m-3m"}


def lattice_fits(lattice: Sequence[float], group: gemmi.SpaceGroup) -> bool:
    """Whether a cell has the symmetry of a group's setting, to within the rounding of its numbers."""
    return bool(gemmi.UnitCell(*lattice).is_compatible_with_spacegroup(group, eps=1e-3 * max(lattice[:3]) ** 2))


@dataclass(frozen=True)
class Phase:
    """A phase. The crystal frame has x along a and z along c*, as in EMsoft, kikuchipy and EDAX.

    Attributes:
        name: What results call it.
        space_group: The Hermann-Mauguin symbol with its setting, such as "F m -3 m" or "P 1 21/c 1".
        lattice: a, b, c in ångström and α, β, γ in degrees; None if unknown.
    """

    name: str
    space_group: str
    lattice: Lattice | None = None

    def __post_init__(self) -> None:
        group = gemmi.find_spacegroup_by_name(self.space_group)
        if group is None:
            raise InputError(f"{self.space_group!r} is not a space group. Give a symbol such as Fm-3m, or a number.")
        object.__setattr__(self, "space_group", group.xhm())
        if self.lattice is None:
            return
        lattice = tuple(float(value) for value in self.lattice)
        if (
            len(lattice) != 6
            or not all(0 < value < 1e4 for value in lattice)
            or not gemmi.UnitCell(*lattice).volume > 0
        ):
            raise InputError(f"The lattice of {self.name} must be three lengths and three angles, not {lattice}.")
        object.__setattr__(self, "lattice", lattice)
        if not lattice_fits(lattice, group):
            raise InputError(f"The lattice {lattice} of {self.name} does not fit space group {self.space_group}.")

    @classmethod
    def from_number(cls, name: str, number: int, lattice: Lattice | None = None) -> Self:
        """A phase from a space-group number. The lattice tells the monoclinic axis and the rhombohedral setting."""
        if not 1 <= number <= 230:
            raise InputError(f"A space-group number is between 1 and 230, not {number}.")
        problems = []
        for setting in (group for group in gemmi.spacegroup_table() if group.number == number):
            try:
                return cls(name, setting.xhm(), lattice)
            except InputError as problem:
                problems.append(problem)
        raise problems[0]

    @classmethod
    def from_point_group(cls, name: str, symbol: str, lattice: Lattice | None = None) -> Self:
        """A phase from a point group such as m-3m, 622 or 312. "2" has its axis along b; "112" has it along c."""
        setting = _POINT_GROUP_SETTINGS.get(symbol, symbol)
        group = gemmi.find_spacegroup_by_name(f"P{setting}")
        if group is None or not group.is_symmorphic():
            raise InputError(f"{symbol!r} is not a point group. Give a symbol such as m-3m, 6/mmm or 321.")
        return cls(name, group.xhm(), lattice)

    @property
    def _group(self) -> gemmi.SpaceGroup:
        return gemmi.find_spacegroup_by_name(self.space_group)

    @property
    def space_group_number(self) -> int:
        return int(self._group.number)

    @property
    def point_group(self) -> str:
        return str(self._group.point_group_hm())

    @property
    def laue_class(self) -> str:
        return str(self._group.laue_str())

    @property
    def is_centrosymmetric(self) -> bool:
        return bool(self._group.is_centrosymmetric())

    @property
    def cell(self) -> Lattice:
        """The lattice, or if it is unknown a stand-in with edges of 1 Å."""
        hexagonal = self._group.crystal_system_str() in ("trigonal", "hexagonal")
        return self.lattice or (
            1,
            1,
            1,
            *((80, 80, 80) if self._group.ext == "R" else (90, 90, 120 if hexagonal else 90)),
        )

    @functools.cached_property
    def basis(self) -> Array:
        """The matrix whose columns are the `cell`'s a, b and c in the crystal frame."""
        return np.array(gemmi.UnitCell(*self.cell).orth.mat.tolist())

    @functools.cached_property
    def point_operations(self) -> Array:
        """The point group, mirrors and inversion included, as matrices (n, 3, 3) in the crystal frame."""
        fractional = np.array([operation.rot for operation in self._group.operations().sym_ops]) / gemmi.Op.DEN
        left, _, right = np.linalg.svd(self.basis @ fractional @ np.linalg.inv(self.basis))
        return left @ right  # exactly orthogonal, even if the lattice was rounded

    @functools.cached_property
    def symmetry(self) -> Array:
        """The rotations that leave the crystal's patterns unchanged, as quaternions (m, 4); the identity is first.

        Dynamical patterns show a missing inversion centre, so these are the point group's own rotations and not those
        of its Laue class: 12 for gallium arsenide, not 24.
        """
        return _rotations(self.point_operations[np.linalg.det(self.point_operations) > 0])

    @functools.cached_property
    def laue_symmetry(self) -> Array:
        """The rotations of the Laue class, as quaternions (m, 4): all that band positions alone can tell apart."""
        operations = self.point_operations
        if len(self.symmetry) < len(operations) and not self.is_centrosymmetric:
            return _rotations(operations * np.sign(np.linalg.det(operations))[:, None, None])
        return self.symmetry


def _rotations(matrices: Array) -> Array:
    quaternions = quaternions_from_matrices(matrices)
    return np.ascontiguousarray(quaternions[np.argsort(-quaternions[:, 0].round(9), kind="stable")])
