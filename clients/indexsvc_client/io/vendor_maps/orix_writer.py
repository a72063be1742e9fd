"""Writing orix's own HDF5 format, without orix. Its frames are also indexsvc's."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps import writing
from indexsvc_client.io.vendor_maps.export_axes import ExportedPhase, is_in_usual_setting, unique_axis
from indexsvc_client.io.vendor_maps.hdf5.copying import EXPORT_FORMAT

#: The release of orix whose layout is written.
_ORIX_VERSION = "0.15.0"
#: The colours of the phases, in turn, by matplotlib's names.
_COLOURS = ("tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple", "tab:brown", "tab:pink", "tab:olive")

#: The group of orix's that stands in for each point group, when that is not in its usual setting.
_STAND_INS = {"mm2": "mmm", "-42m": "4/mmm", "32": "312", "3m": "312", "-3m": "312", "-62m": "6/mmm"}


def orix_point_group(phase: Phase) -> str | None:
    """The name of the point group that orix is given for a phase on the usual axes; None if its space group serves.

    orix takes a space group to be in one fixed setting, and can load only the point groups that it has names for.
    """
    if phase.point_group in ("2", "m"):
        return f"1{phase.point_group}1" if unique_axis(phase) == "b" else f"11{phase.point_group}"
    if unique_axis(phase) == "b":  # orix's 2/m has c as its axis.
        return "121"
    return None if is_in_usual_setting(phase) else _STAND_INS[phase.point_group]


def write_orix(
    path: Path, grid: MapGrid, unit: str, phases: list[ExportedPhase], points: dict[str, Array], in_data: Array
) -> None:
    """Write a map for `orix.io.load`.

    Args:
        path: The new file.
        grid: A grid with no holes, from `writing.filled_grid`.
        unit: The unit of the grid's step: "um" or "px".
        phases: The phases, in the order of their numbers.
        points: "phase" and "euler_rad", with a row for each point of `grid`. The angles are on the exported axes. Any
            other arrays become the map's properties.
        in_data: bool (points,): False in the map's holes.
    """
    x, y = grid.coordinates()
    phi1, phi, phi2 = np.nan_to_num(points["euler_rad"]).T
    data = {name: values for name, values in points.items() if name not in ("phase", "euler_rad")}
    data |= {"x": x, "y": y, "phi1": phi1, "Phi": phi, "phi2": phi2}
    data |= {"phase_id": points["phase"], "id": np.arange(len(grid)), "is_in_data": in_data}
    rows, cols = grid.shape
    x_step, y_step = grid.step_um or (1, 1)
    present = np.unique(points["phase"][points["phase"] >= 0]).tolist()
    header = {
        "grid_type": "hexagonal" if grid.hexagonal else "square",
        "nx": cols,
        "ny": rows,
        "x_step": x_step,
        "y_step": y_step,
        "rotations_per_point": 1,
        "scan_unit": unit,
        "phases": {str(number): _phase_members(number, phases[number]) for number in present},
    }
    with h5py.File(path, "w", locking=False) as file:
        file.attrs["format"] = EXPORT_FORMAT
        crystal_map = {"data": data, "header": header}
        _write_members(file, {"manufacturer": "orix", "version": _ORIX_VERSION, "crystal_map": crystal_map})


def _phase_members(number: int, exported: ExportedPhase) -> dict[str, Any]:
    point_group = orix_point_group(exported.phase)
    lattice = {"abcABG": np.array(exported.phase.cell, float), "baserot": np.eye(3)}
    return {
        "name": writing.header_name(exported.phase.name, f"phase {number}"),
        "space_group": "None" if point_group else exported.space_group_number,
        "point_group": point_group or "None",
        "color": _COLOURS[number % len(_COLOURS)],
        "structure": {"lattice": lattice, "atoms": {}},
    }


def _write_members(group: h5py.Group, members: dict[str, Any]) -> None:
    for name, value in members.items():
        if isinstance(value, dict):
            _write_members(group.create_group(name), value)
        else:
            group[name] = writing.hdf5_text(value) if isinstance(value, str) else np.atleast_1d(value)
