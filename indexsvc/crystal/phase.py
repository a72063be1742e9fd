"""A crystalline phase, and the symmetry that follows from its space group."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal.rotations import quaternions_from_matrices
from indexsvc.errors import InputError

Lattice = tuple[float, float, float, float, float, float]  # a, b, c in Å and α, β, γ in degrees

_MAX_LATTICE_VALUE = 1e4  # No length in Å, and no angle in degrees, can be this large.
_METRIC_TOLERANCE = 1e-3  # How far rounding may move the metric tensor, as a fraction of the longest edge squared.

# A point group stands for its simplest space group, "P" + symbol, except where that would leave the setting open.
_POINT_GROUP_SETTINGS = {"32": "321", "3m": "3m1", "-3m": "-3m1", "m3": "m-3", "m3m": "m-3m"}


def lattice_fits(lattice: Sequence[float], group: gemmi.SpaceGroup) -> bool:
    """Whether a cell has the symmetry of a group's setting, to within the rounding of its numbers."""
    tolerance = _METRIC_TOLERANCE * max(lattice[:3]) ** 2
    return bool(gemmi.UnitCell(*lattice).is_compatible_with_spacegroup(group, eps=tolerance))


def lattice_of_metric(metric: Array, length_decimals: int = 5, angle_decimals: int = 4) -> Lattice:
    """The cell, in Å and degrees and rounded, whose edges have these dot products (3, 3), in Å²."""
    lengths = np.sqrt(np.diag(metric))
    cosines = metric / np.outer(lengths, lengths)
    a, b, c = lengths.round(length_decimals).tolist()
    alpha, beta, gamma = np.degrees(np.arccos(cosines[[1, 0, 0], [2, 2, 1]])).round(angle_decimals).tolist()
    return a, b, c, alpha, beta, gamma


def is_cell(lattice: Sequence[float]) -> bool:
    """Whether these are three lengths and three angles that enclose a volume."""
    if len(lattice) != 6 or not all(0 < value < _MAX_LATTICE_VALUE for value in lattice):
        return False
    return bool(gemmi.UnitCell(*lattice).volume > 0)


@dataclass(frozen=True)
class Phase:
    """A crystalline phase: a name, a space group and, if it is known, a lattice.

    The crystal frame has x along a and z along c*, as in EMsoft, kikuchipy and EDAX.

    Attributes:
        name: What results call it.
        space_group: The Hermann-Mauguin symbol with its setting, such as "F m -3 m" or "P 1 21/c 1". A short
            symbol such as "Fm-3m", or a number as text, is accepted and stored in this form.
        lattice: a, b, c in ångström and α, β, γ in degrees; None if unknown.

    Raises:
        InputError: The space group is unknown, or the lattice is not a cell or does not fit the space group.

    Example:
        >>> from indexsvc.crystal import Phase
        >>> nickel = Phase("Ni", "Fm-3m", (3.524, 3.524, 3.524, 90, 90, 90))
        >>> nickel.space_group, nickel.point_group, len(nickel.symmetry)
        ('F m -3 m', 'm-3m', 24)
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
        if not is_cell(lattice):
            raise InputError(f"The lattice of {self.name} must be three lengths and three angles, not {lattice}.")
        object.__setattr__(self, "lattice", lattice)
        if not lattice_fits(lattice, group):
            raise InputError(f"The lattice {lattice} of {self.name} does not fit space group {self.space_group}.")

    @classmethod
    def from_number(cls, name: str, number: int, lattice: Lattice | None = None) -> Self:
        """Make a phase from a space-group number.

        Args:
            name: What results call the phase.
            number: The space group's number in the International Tables, from 1 to 230.
            lattice: a, b, c in ångström and α, β, γ in degrees; None if unknown. It decides the monoclinic axis, and
                between hexagonal and rhombohedral axes.

        Returns:
            The phase in the first tabulated setting that the lattice fits.

        Raises:
            InputError: The number is out of range, or the lattice is not a cell or fits no setting.
        """
        if not 1 <= number <= 230:
            raise InputError(f"A space-group number is between 1 and 230, not {number}.")
        problems = []
        settings = [group for group in gemmi.spacegroup_table() if group.number == number]
        for setting in settings:
            try:
                return cls(name, setting.xhm(), lattice)
            except InputError as problem:
                problems.append(problem)
        raise problems[0]

    @classmethod
    def from_point_group(cls, name: str, symbol: str, lattice: Lattice | None = None) -> Self:
        """Make a phase from a point group.

        Args:
            name: What results call the phase.
            symbol: A point group such as "m-3m", "622" or "312". "2" has its axis along b, and "112" has it along c.
            lattice: a, b, c in ångström and α, β, γ in degrees; None if unknown.

        Returns:
            The phase with the simplest space group that has this point group: primitive, with no glides or screws.

        Raises:
            InputError: The symbol is not a point group, or the lattice is not a cell or does not fit it.
        """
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
        """The space group's number in the International Tables, from 1 to 230."""
        return int(self._group.number)

    @property
    def point_group(self) -> str:
        """The Hermann-Mauguin symbol of the point group, such as "-43m"."""
        return str(self._group.point_group_hm())

    @property
    def laue_class(self) -> str:
        """The symbol of the Laue class, which is the point group with inversion added, such as "m-3m"."""
        return str(self._group.laue_str())

    @property
    def is_centrosymmetric(self) -> bool:
        """Whether the crystal has a centre of inversion."""
        return bool(self._group.is_centrosymmetric())

    @property
    def is_chiral(self) -> bool:
        """Whether the crystal differs from its mirror image, as quartz does."""
        return bool(self._group.is_sohncke())

    def other_hand(self) -> Self:
        """The mirror image of a chiral crystal, on the same axes.

        Returns:
            The phase with "(other hand)" after its name, and with the opposite screw axes: P3₂21 for P3₁21.

        Raises:
            InputError: The crystal is not chiral.
        """
        if not self.is_chiral:
            raise InputError(f"{self.name}, {self.space_group}, is its own mirror image, so it has no other hand.")
        operations = self._group.operations()
        operations.change_basis_forward(self._group.change_of_hand_op())
        group = gemmi.find_spacegroup_by_ops(operations) or self._group
        return replace(self, name=f"{self.name} (other hand)", space_group=group.xhm())

    @property
    def cell(self) -> Lattice:
        """The lattice in Å and degrees or, if it is unknown, a stand-in with edges of 1 Å that fits the space group."""
        if self.lattice is not None:
            return self.lattice
        if self._group.ext == "R":  # On rhombohedral axes any three equal angles have the symmetry.
            return 1, 1, 1, 80, 80, 80
        if self._group.crystal_system_str() in ("trigonal", "hexagonal"):
            return 1, 1, 1, 90, 90, 120
        return 1, 1, 1, 90, 90, 90

    @functools.cached_property
    def basis(self) -> Array:
        """The matrix (3, 3) whose columns are the `cell`'s a, b and c in the crystal frame, in Å."""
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
        is_rotation = np.linalg.det(self.point_operations) > 0
        return _quaternions_by_angle(self.point_operations[is_rotation])

    @functools.cached_property
    def laue_symmetry(self) -> Array:
        """The rotations of the Laue class, as quaternions (m, 4): all that band positions alone can tell apart."""
        operations = self.point_operations
        if len(self.symmetry) < len(operations) and not self.is_centrosymmetric:
            # The Laue class has the inversion, which makes a rotation of each improper operation.
            return _quaternions_by_angle(operations * np.sign(np.linalg.det(operations))[:, None, None])
        return self.symmetry


def _quaternions_by_angle(matrices: Array) -> Array:
    """Rotation matrices as quaternions in order of rising angle, so that the identity is first."""
    quaternions = quaternions_from_matrices(matrices)
    order = np.argsort(-quaternions[:, 0].round(9), kind="stable")
    return np.ascontiguousarray(quaternions[order])
