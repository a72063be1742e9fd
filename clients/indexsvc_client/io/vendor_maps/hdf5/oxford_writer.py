"""A map in the layout of Oxford's `.h5oina` files, as specified by oinanoanalysis/h5oina."""

import posixpath
from typing import Any

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.files import hdf5_value
from indexsvc_client.io.vendor_maps import ctf_writer, writing
from indexsvc_client.io.vendor_maps.export_axes import ExportedPhase, axes_note
from indexsvc_client.io.vendor_maps.hdf5.common import DATA, HEADER
from indexsvc_client.io.vendor_maps.hdf5.copying import NewMap, own_columns
from indexsvc_client.io.vendor_maps.phase_palette import PHASE_PALETTE

# The format's error codes.
_NOT_ANALYSED = 0
_SUCCESS = 1
_NO_SOLUTION = 2

#: The first words of the names of the columns that do not depend on the indexing.
_MEASURED = (
    *("X", "Y", "Beam Position", "LAM Field", "Pattern Center", "Detector Distance"),
    *("Band Contrast", "Band Slope", "Pattern Quality", "Unprocessed Virtual", "Processed Virtual"),
)
#: AZtec's cleaned map, which MTEX reads in preference to the scan's own, and its pictures of maps.
_STALE = ("Data Processing", "Layered Image")


def h5oina_map(group: h5py.Group, phases: list[ExportedPhase], points: dict[str, Array], kv: float | None) -> NewMap:
    """The datasets that put a map into an `.h5oina`, with its orientations converted to Oxford's frame.

    Args:
        group: The scan's group in the original file.
        phases: The phases, in the order of their numbers.
        points: A result's arrays, with a row for each stored point, and "in_result", which is False where the result
            has no point. The angles are on the exported axes.
        kv: The run's voltage in kV, which is written if the file has none.
    """
    indexed = points["phase"] >= 0
    failure = np.where(points["in_result"], _NO_SOLUTION, _NOT_ANALYSED)
    fit_deg = np.where(indexed, writing.known_fit_deg(points["precision_deg"]), 0)
    qualities: dict[str, Array] = {
        "Error": np.where(indexed, _SUCCESS, failure).astype(np.uint8),
        "Bands": np.where(indexed, ctf_writer.INDEXED_BANDS, 0).astype(np.uint8),
        "Mean Angular Deviation": np.radians(fit_deg).astype(np.float32),
    }
    second_rad = points.get("second_euler_rad")
    if second_rad is not None:
        second_rad = ctf_writer.oxford_euler_rad(second_rad, points["second_phase"], phases)
    columns = qualities | own_columns(points, second_rad)
    columns["Phase"] = (points["phase"] + 1).astype(np.uint8)
    columns["Euler"] = ctf_writer.oxford_euler_rad(points["euler_rad"], points["phase"], phases).astype(np.float32)

    header = {HEADER + "Hit Rate": np.array([100 * indexed.sum() / max(points["in_result"].sum(), 1)], np.float32)}
    if kv and not hdf5_value(group, HEADER + "Beam Voltage"):
        header[HEADER + "Beam Voltage"] = np.array([kv], np.float32)
    attributes: dict[str, dict[str, Any]] = {
        DATA + name: {"Unit": "rad"} for name in ("Euler", "Mean Angular Deviation")
    }
    for number, exported in enumerate(phases, 1):
        path = f"{HEADER}Phases/{number}/"
        header |= {path + name: values for name, values in _phase_datasets(number, exported).items()}
        attributes[path + "Lattice Dimensions"] = {"Unit": "angstrom"}
        attributes[path + "Lattice Angles"] = {"Unit": "rad"}
        attributes[path + "Laue Group"] = {"Symbol": exported.phase.laue_class}
        attributes[path + "Space Group"] = {"Symbol": exported.phase.space_group}
    slices = group.file.get("Index")
    if isinstance(slices, h5py.Dataset) and slices.size > 1:
        header["/Index"] = _text(posixpath.basename(group.name))
        attributes["/Index"] = dict(slices.attrs)
    return NewMap(
        columns=columns,
        qualities=tuple(qualities),
        header=header,
        attributes=attributes,
        stale=_STALE,
        measured=_MEASURED,
    )


def _phase_datasets(number: int, exported: ExportedPhase) -> dict[str, Array]:
    cell = exported.header_cell
    return {
        "Phase Name": _text(exported.phase.name),
        "Reference": _text(axes_note(number, exported, ctf_writer.oxford_rotation(exported)) or "indexsvc"),
        "Lattice Dimensions": np.array([cell[:3]], np.float32),
        "Lattice Angles": np.radians([cell[3:]]).astype(np.float32),
        "Laue Group": np.array([ctf_writer.laue_number(exported.phase)], np.int32),
        "Space Group": np.array([exported.space_group_number], np.int32),
        "Color": np.array([PHASE_PALETTE[(number - 1) % len(PHASE_PALETTE)]], np.uint8),
    }


def _text(text: str) -> Array:
    return np.array([text.replace("\0", " ").encode(errors="replace")], h5py.string_dtype())
