"""The axes on which a phase is exported.

Other programs are told a Laue class and a cell, and assume where in that cell the symmetry axes lie. A phase whose
axes lie elsewhere is given another cell of the same lattice, in which the assumption holds.
"""

import re
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, euler_from_quaternions, quaternions_from_euler
from indexsvc.crystal.phase import Lattice, lattice_of_metric
from indexsvc.crystal.rotations import conjugate, multiply, quaternions_from_matrices

_FROM_RHOMBOHEDRAL = "a-b, b-c, a+b+c"  # the obverse hexagonal cell
_FROM_A_UNIQUE = "c, a, b"
_FROM_C_UNIQUE = "b, c, a"
_FROM_312 = "a-b, a+2b, c"  # the triple hexagonal cell, in which 312 is 321 and 31m is 3m1
#: Each of those changes as a matrix, whose rows are the new a, b and c in terms of the old.
_NEW_AXES = {
    _FROM_RHOMBOHEDRAL: ((1, -1, 0), (0, 1, -1), (1, 1, 1)),
    _FROM_A_UNIQUE: ((0, 0, 1), (1, 0, 0), (0, 1, 0)),
    _FROM_C_UNIQUE: ((0, 1, 0), (0, 0, 1), (1, 0, 0)),
    _FROM_312: ((1, -1, 0), (1, 2, 0), (0, 0, 1)),
}

_TWOFOLD_X = (1, -1, -1)
_TWOFOLD_Z = (-1, -1, 1)
_MIRROR_X = (-1, 1, 1)
#: The point groups above monoclinic that have several settings. Each has the diagonal of an operation that only the
#: usual setting has: mm2, -42m, 321, 3m1, -3m1 and -6m2.
_USUAL_OPERATIONS = {
    "mm2": _TWOFOLD_Z,
    "-42m": _TWOFOLD_X,
    "32": _TWOFOLD_X,
    "3m": _MIRROR_X,
    "-3m": _TWOFOLD_X,
    "-62m": _MIRROR_X,
}

#: MTEX takes the monoclinic axis from the angle that is not 90°, so that angle is written at least this far from it.
_MIN_OBLIQUITY_DEG = 0.001
#: How far the component of a unit quaternion may be from 1, for a rotation about that axis alone.
_AXIS_TOLERANCE = 1e-2
#: A computed cell is rounded to this many decimals, so that edges which should be equal print alike.
_CELL_DECIMALS = 8

#: What `axes_note` writes. The groups are the phase's number and the three angles in degrees.
_AXES_NOTE = re.compile(
    r"indexsvc put phase (\d{1,3}) on the axes .{1,30} by the Euler angles" + r" (-?\d{1,3}[.,]\d+)" * 3, re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class ExportedPhase:
    """A phase as another program is told of it.

    Attributes:
        original: The phase that was indexed.
        phase: The crystal on the exported axes. Its Laue class and cell are right, but its space group may be a
            stand-in.
        space_group_number: The number of its space group, or 0 if no number stands for it on these axes.
        new_axes: The exported a, b and c in terms of the original ones, such as "c, a, b"; empty if they are the same.
    """

    original: Phase
    phase: Phase
    space_group_number: int
    new_axes: str = ""

    @property
    def rotation(self) -> Array:
        """The quaternion (4,) that takes an orientation q of `original` to the orientation rotation · q of `phase`."""
        if not self.new_axes:
            return np.array([1.0, 0, 0, 0])
        axes_in_original_frame = self.original.basis @ np.transpose(_NEW_AXES[self.new_axes])
        return quaternions_from_matrices(self.phase.basis @ np.linalg.inv(axes_in_original_frame))

    @property
    def header_cell(self) -> Lattice:
        """The cell for a file's header, in Å and degrees. It has the symmetry exactly, or MTEX would refuse it."""
        cell = list(_cell_of(_symmetric_metric(self.phase)))
        axis = unique_axis(self.phase)
        if axis:
            position = 3 + "abc".index(axis)
            if abs(cell[position] - 90) < _MIN_OBLIQUITY_DEG:
                cell[position] = 90 + _MIN_OBLIQUITY_DEG
        a, b, c, alpha, beta, gamma = cell
        return a, b, c, alpha, beta, gamma


def unique_axis(phase: Phase) -> str | None:
    """The axis of a monoclinic phase, "a", "b" or "c"; None for any other phase."""
    if phase.laue_class != "2/m":
        return None
    twofold_axis = phase.laue_symmetry[1, 1:]
    return "abc"[int(np.argmax(np.abs(twofold_axis)))]


def is_in_usual_setting(phase: Phase) -> bool:
    """Whether a phase's symmetry axes lie where orix and MTEX put them, if they are told its space group's number.

    The phase is on the usual axes. A monoclinic one counts as usual, since readers differ on those.
    """
    if phase.point_group not in _USUAL_OPERATIONS:
        return True
    differences = np.abs(phase.point_operations - np.diag(_USUAL_OPERATIONS[phase.point_group]))
    return bool(differences.max(axis=(1, 2)).min() < _AXIS_TOLERANCE)


def on_usual_axes(phase: Phase) -> ExportedPhase:
    """A phase on hexagonal axes in place of rhombohedral ones, and with b in place of a as its monoclinic axis."""
    if phase.space_group.endswith(":R"):
        new_axes = _FROM_RHOMBOHEDRAL
    elif unique_axis(phase) == "a":
        new_axes = _FROM_A_UNIQUE
    else:
        return ExportedPhase(phase, phase, phase.space_group_number)
    return _on_new_axes(phase, new_axes)


def on_space_group_axes(phase: Phase) -> ExportedPhase:
    """A phase for a file that states its space group's number: as `on_usual_axes`, with b as every monoclinic axis.

    If the number would still misplace the symmetry axes, the simplest space group of its Laue class stands in.
    """
    usual = _on_new_axes(phase, _FROM_C_UNIQUE) if unique_axis(phase) == "c" else on_usual_axes(phase)
    if is_in_usual_setting(usual.phase):
        return usual
    on_file = on_file_axes(phase)
    stand_in = Phase.from_point_group(phase.name, phase.laue_class, on_file.phase.lattice)
    return ExportedPhase(phase, stand_in, stand_in.space_group_number, on_file.new_axes)


def _on_new_axes(phase: Phase, new_axes: str) -> ExportedPhase:
    usual = Phase.from_number(phase.name, phase.space_group_number, _new_cell(phase, new_axes))
    return ExportedPhase(phase, usual, phase.space_group_number, new_axes)


def on_file_axes(phase: Phase) -> ExportedPhase:
    """A phase for `.ang` and `.ctf`: as `on_usual_axes`, and with a twofold axis along a if its Laue class is -3m."""
    usual = on_usual_axes(phase)
    has_twofold_along_a = np.abs(usual.phase.laue_symmetry[:, 1]).max() > 1 - _AXIS_TOLERANCE
    if phase.laue_class != "-3m" or has_twofold_along_a:
        return usual
    return ExportedPhase(phase, Phase.from_point_group(phase.name, "-3m", _new_cell(phase, _FROM_312)), 0, _FROM_312)


def euler_on_exported_axes(euler_rad: Array, phase_of_point: Array, phases: list[ExportedPhase]) -> Array:
    """A copy of Euler angles (points, 3), in which those of each phase with new axes refer to these."""
    converted = euler_rad.astype(np.float64)
    for number, exported in enumerate(phases):
        if exported.new_axes:
            members = phase_of_point == number
            original = quaternions_from_euler(euler_rad[members])
            converted[members] = euler_from_quaternions(multiply(exported.rotation, original))
    return converted


def axes_note(number: int, exported: ExportedPhase, rotation: Array) -> str:
    """A header's record of a phase's new axes, and of the `rotation` (4,) that they make in the file's own frame."""
    if not exported.new_axes:
        return ""
    angles = " ".join(f"{angle:.4f}" for angle in np.degrees(euler_from_quaternions(rotation)))
    return f"indexsvc put phase {number} on the axes {exported.new_axes} by the Euler angles {angles}"


def euler_on_original_axes(euler_rad: Array, phase_of_point: Array, header: str) -> Array:
    """Undo the changes of axes that an export's header records, so that the map compares with the result it came from.

    Args:
        euler_rad: The file's Euler angles (points, 3). They are not changed.
        phase_of_point: The file's phase numbers (points,), from 1.
        header: The text before the file's table.

    Returns:
        The angles (points, 3), still in the vendor's frame, but on the axes with which each phase was indexed.
    """
    for number, *angles in _AXES_NOTE.findall(header):
        rotation = quaternions_from_euler(np.radians([float(angle.replace(",", ".")) for angle in angles]))
        members = phase_of_point == int(number)
        exported = quaternions_from_euler(euler_rad[members])
        euler_rad = euler_rad.copy()
        euler_rad[members] = euler_from_quaternions(multiply(conjugate(rotation), exported))
    return euler_rad


def _symmetric_metric(phase: Phase) -> Array:
    """The metric tensor (3, 3), averaged over the point group to take out the rounding of the lattice constants."""
    operations = np.rint(np.linalg.inv(phase.basis) @ phase.point_operations @ phase.basis)
    bases = phase.basis @ operations
    return np.asarray(np.mean(bases.transpose(0, 2, 1) @ bases, axis=0))


def _new_cell(phase: Phase, new_axes: str) -> Lattice:
    change = np.array(_NEW_AXES[new_axes])
    return _cell_of(change @ _symmetric_metric(phase) @ change.T)


def _cell_of(metric: Array) -> Lattice:
    return lattice_of_metric(metric, _CELL_DECIMALS, _CELL_DECIMALS)
