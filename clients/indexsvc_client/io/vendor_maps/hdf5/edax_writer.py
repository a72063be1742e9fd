"""A map in the layout of EDAX's `.oh5` files. Its angles are in radians, and its frame is also indexsvc's."""

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.io.vendor_maps import ang_writer, writing
from indexsvc_client.io.vendor_maps.export_axes import ExportedPhase, axes_note
from indexsvc_client.io.vendor_maps.hdf5.common import DATA, HEADER
from indexsvc_client.io.vendor_maps.hdf5.copying import NewMap, own_columns
from indexsvc_client.io.vendor_maps.hdf5.edax import ALIGNMENT_PATH, USUAL_ALIGNMENT

#: The first words of the names of the columns that do not depend on the indexing.
_MEASURED = ("X Position", "Y Position", "IQ", "SEM Signal", "PRIAS")
#: What the column "Valid" holds for a good point.
_VALID = 0
_LATTICE_CONSTANTS = ("a", "b", "c", "alpha", "beta", "gamma")


def oh5_map(group: h5py.Group, phases: list[ExportedPhase], points: dict[str, Array]) -> NewMap:
    """The datasets that put a map into an `.oh5`. `oxford_writer.h5oina_map` describes the arguments."""
    indexed = points["phase"] >= 0
    euler_rad, confidence, fit_deg = ang_writer.indexing_columns(points)
    qualities = {"CI": confidence.astype(np.float32), "Fit": fit_deg.astype(np.float32)}
    columns = qualities | own_columns(points, points.get("second_euler_rad"))
    columns |= dict(zip(("Phi1", "Phi", "Phi2"), euler_rad.T.astype(np.float32), strict=True))
    # OIM numbers a lone phase 0, with −1 for none. Several count from 1, and MTEX would take a −1 among them for a
    # sign that they count from 0.
    columns["Phase"] = (points["phase"] + (len(phases) > 1)).astype(np.int8)
    valid = group.get(DATA + "Valid")
    if isinstance(valid, h5py.Dataset) and valid.size == len(indexed):
        columns["Valid"] = np.where(indexed, _VALID, valid[()].ravel()).astype(valid.dtype)

    # The original may state another crystal frame than that of the new angles.
    header = {ALIGNMENT_PATH: writing.hdf5_text(USUAL_ALIGNMENT)} if ALIGNMENT_PATH in group else {}
    for number, exported in enumerate(phases, 1):
        path = f"{HEADER}Phase/{number}/"
        header |= {path + name: values for name, values in _phase_datasets(number, exported).items()}
    return NewMap(
        columns=columns, qualities=tuple(qualities), header=header, attributes={}, stale=(), measured=_MEASURED
    )


def _phase_datasets(number: int, exported: ExportedPhase) -> dict[str, Array]:
    name = writing.header_name(exported.phase.name, f"phase {number}")
    symmetry = np.array([ang_writer.symmetry_code(exported.phase)], np.int32)
    cell = zip(_LATTICE_CONSTANTS, exported.header_cell, strict=True)
    return {
        "MaterialName": writing.hdf5_text(name),
        "Formula": writing.hdf5_text(name.replace(" ", "_")),
        "Info": writing.hdf5_text(axes_note(number, exported, exported.rotation)),
        "Symmetry": symmetry,  # as OIM 7 names it
        "LGsymID": symmetry,  # as OIM 8 does
        "NumberFamilies": np.zeros(1, np.int32),
        **{f"Lattice Constant {constant}": np.array([value], np.float32) for constant, value in cell},
    }
