"""Warnings of what an export cannot hold, and of what its readers are known to get wrong. docs/exports.md has them."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from indexsvc.crystal import Phase
from indexsvc.crystal.rotations import angle_deg
from indexsvc_client.io.vendor_maps.export_axes import ExportedPhase, unique_axis
from indexsvc_client.io.vendor_maps.model import frame_rotations
from indexsvc_client.io.vendor_maps.orix_writer import orix_point_group

_log = logging.getLogger(__name__)

#: The endings of orix's own HDF5 files.
ORIX_SUFFIXES = (".h5", ".hdf5")

#: Crystal frames that differ by less than this are not worth a warning.
_NEGLIGIBLE_DEG = 0.05
#: φ1 of the rotation (φ1, 180°, 0°) by which MTEX usually takes each format's sample frame to the map's.
_USUAL_CORRECTION_DEG = {".ang": 270, ".ctf": 180}
_FOR_ORIX = "For orix, export an .ang."


def warn_of_new_axes(phases: Sequence[ExportedPhase]) -> None:
    """Warn of each phase whose Miller indices mean something else in the export."""
    for exported in phases:
        if exported.new_axes:
            _log.warning(
                "Other programs would misplace the symmetry axes of %s (%s), so it is exported on the axes %s. "
                "Its Euler angles and Miller indices there refer to that cell.",
                exported.original.name,
                exported.original.space_group,
                exported.new_axes,
            )


def warn_of_limits(phases: Sequence[ExportedPhase], suffix: str) -> None:
    """Warn of each phase that a file with this ending, such as ".ang", will not bring whole to every reader."""
    for exported in phases:
        for limit in _limits(exported, suffix):
            _log.warning("%s", limit)


def warn_of_scan_rotation(rotation_deg: float, suffix: str) -> None:
    """Warn that an .ang or a .ctf cannot state a scan rotation, if there is one.

    The advice gives angles, and not the number of EDAX's setting, because MTEX's .ang reader exchanges 3 and 4.
    """
    if rotation_deg:
        _log.warning(
            "The %s format cannot state that the scan is rotated by %g°. The angles are right, but on the map other "
            "programs will draw crystal directions wrongly by that much. In MTEX, import it with the Euler correction "
            "(%g°, 180°, 0°).",
            suffix,
            rotation_deg,
            (_USUAL_CORRECTION_DEG[suffix] - rotation_deg) % 360,
        )


def _limits(exported: ExportedPhase, suffix: str) -> Iterator[str]:
    if suffix in ORIX_SUFFIXES:
        return _orix_limits(exported)
    return _h5oina_limits(exported) if suffix == ".h5oina" else _laue_limits(exported, suffix)


def _orix_limits(exported: ExportedPhase) -> Iterator[str]:
    phase = exported.phase
    stand_in = orix_point_group(phase)
    if stand_in is None or phase.point_group in ("2", "m", "32"):  # orix has each of these in every setting.
        return
    if phase.is_centrosymmetric:
        loss = "which lacks only the inversion. Misorientations and colours are right."
    else:
        loss = "which takes opposite polarities as equal. The angles keep the polarity."
    yield f"orix cannot load the point group of {phase.name} ({phase.space_group}), so it gets {stand_in}, {loss}"


def _h5oina_limits(exported: ExportedPhase) -> Iterator[str]:
    original = exported.original
    if exported.space_group_number != original.space_group_number:
        polarity = " The angles keep the polarity, but readers will take opposite polarities as equal."
        yield (
            f"Given the number of {original.space_group}, readers would misplace the symmetry axes of {original.name}, "
            f"so the .h5oina states {exported.phase.space_group}.{'' if original.is_centrosymmetric else polarity}"
        )


def _laue_limits(exported: ExportedPhase, suffix: str) -> Iterator[str]:
    """The limits of the formats that state only a Laue class."""
    original = exported.original
    phase = exported.phase
    if len(original.symmetry) < len(original.laue_symmetry):
        yield (
            f"The {suffix} format gives {original.name} its Laue class {original.laue_class}, and not its point group "
            f"{original.point_group}. The angles keep the polarity, but readers will take opposite polarities as equal."
        )

    offset_deg = _frame_offset_deg(phase)
    if suffix in (".ang", ".oh5"):
        if phase.laue_class == "2/m" and offset_deg > _NEGLIGIBLE_DEG:
            yield (
                f"MTEX reads a monoclinic {suffix} with x along a*, not a, which turns the crystal directions of "
                f"{phase.name} by {offset_deg:.1f}°. For MTEX, export a .ctf."
            )
    elif phase.laue_class == "m-3":
        yield f"orix 0.15 cannot read a .ctf with a phase of Laue class m-3, such as {phase.name}. {_FOR_ORIX}"
    elif phase.laue_class == "-3m" or unique_axis(phase) == "b":
        yield (
            f"orix 0.15 misplaces the twofold axes of {phase.name} in any .ctf, and so gets wrong colours and "
            f"misorientations. {_FOR_ORIX}"
        )
    elif offset_deg > _NEGLIGIBLE_DEG:
        yield (
            f"orix 0.15 reads a .ctf with x along a, not a*, which turns the crystal directions of {phase.name} by "
            f"{offset_deg:.1f}°. {_FOR_ORIX}"
        )


def _frame_offset_deg(phase: Phase) -> float:
    """The angle between the crystal frame with x along a and z along c*, and that with x along a* and z along c."""
    crystal, _ = frame_rotations("oxford", phase)
    return float(angle_deg(np.asarray(crystal[0])))
