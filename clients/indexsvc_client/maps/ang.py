"""EDAX's `.ang` format: radians, in the frame that is also ours."""

import re
from pathlib import Path
from typing import TextIO

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.errors import FormatError
from indexsvc.files import PathLike
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.maps import tables
from indexsvc_client.maps.model import OrientationMap

_NOT_INDEXED = 4 * np.pi
_SYMMETRY = {
    "-1": 1,
    "2/m": 2,
    "mmm": 22,
    "4/m": 4,
    "4/mmm": 42,
    "-3": 3,
    "-3m": 32,
    "6/m": 6,
    "6/mmm": 62,
    "m-3": 23,
    "m-3m": 43,
}
_ANGLES = {
    "sampletiltangle": "sample_tilt_deg",
    "cameraelevationangle": "camera_tilt_deg",
    "cameraazimuthalangle": "azimuth_deg",
}


def read_ang(path: PathLike, text: str) -> OrientationMap:
    first = re.search(r"^[^\S\n]*[^#\s]", text, re.MULTILINE)
    start = first.start() if first else len(text)
    header: dict[str, str] = {}
    names: dict[int, str] = {}
    number = None
    for key, value in re.findall(r"^[^\S\n]*#[^\S\n]*([\w-]+):?(.*)", text[:start], re.MULTILINE):
        header[key.lower()] = value.strip()
        if key.lower() == "phase":
            number = tables.header_number(value)
        elif key.lower() == "materialname":
            names[int(number or len(names) + 1)], number = value.strip(), None
    table = tables.read_numbers(path, text, start, 8)
    grid, euler = tables.read_grid(path, table[:, 3], table[:, 4]), table[:, :3]
    if np.nanmax(np.abs(euler), initial=0) > _NOT_INDEXED + 0.01:
        raise FormatError(f"The angles in {path} reach {np.nanmax(np.abs(euler)):.0f}. An .ang file is in radians.")
    _check_complete(path, header, grid)
    phase = tables.read_phase_numbers(path, table[:, 7])
    if len(names) <= 1 and phase.max() <= 0:  # A lone phase is numbered 0 in the table.
        phase = np.where(phase == 0, next(iter(names), 1), -1)
    missing = ~(np.abs(euler) < 7).all(axis=1) | (table[:, 6] < 0) | (phase <= 0)

    geometry: dict[str, object] = {}
    centre = [tables.header_number(header.get(f"{axis}-star")) for axis in "xyz"]
    if None not in centre and centre[2]:
        geometry["pc"] = centre
    for key, name in _ANGLES.items():
        if (angle := tables.header_number(header.get(key))) is not None:
            geometry[name] = 0.0 - angle if name == "azimuth_deg" else angle
    return OrientationMap(Path(path).name, "edax", grid, np.where(missing, -1, phase), euler, names, geometry)


def _check_complete(path: PathLike, header: dict[str, str], grid: MapGrid) -> None:
    """The header's counts may be wrong, so they are believed only if the first row bears them out."""
    odd, even, rows = (tables.header_number(header.get(key)) for key in ("ncols_odd", "ncols_even", "nrows"))
    if odd and even and rows and np.count_nonzero(grid.row == 0) == odd:
        last = np.count_nonzero(grid.row == grid.shape[0] - 1)
        promised = (rows + 1) // 2 * odd + rows // 2 * even
        if len(grid) < promised and (grid.shape[0] < rows or last < min(odd, even)):
            raise FormatError(
                f"{path} is truncated: it has {len(grid):,} points, and its header promises {promised:,.0f}."
            )


def write_ang(
    file: TextIO, grid: MapGrid, phases: tuple[Phase, ...], pc_tsl: tuple[float, float, float], points: dict[str, Array]
) -> None:
    """Write a full grid. MTEX breaks on header lines that it does not know, so there are only EDAX's own."""
    lines = ["TEM_PIXperUM          1.000000"]
    lines += [f"{axis}-star                {value:.6f}" for axis, value in zip("xyz", pc_tsl, strict=True)]
    lines += ["WorkingDistance       0.000000", ""]
    for number, phase in enumerate(phases, 1):
        name, symmetry = tables.header_name(phase.name, f"phase {number}"), _SYMMETRY[phase.laue_class]
        if symmetry == 2 and abs(phase.laue_symmetry[1, 2]) > 0.5:  # the twofold axis along b
            symmetry = 20
        lines += [f"Phase {number}", f"MaterialName  \t{name}", f"Formula     \t{name.replace(' ', '_')}", "Info \t\t"]
        lines += [
            f"Symmetry              {symmetry}",
            "LatticeConstants      " + " ".join(f"{v:.4f}" for v in phase.cell),
        ]
        lines += ["NumberFamilies        0", ""]
    (dx, dy), counts = grid.step_um or (1, 1), np.bincount(grid.row)
    lines += [f"GRID: {'HexGrid' if grid.hexagonal else 'SqrGrid'}", f"XSTEP: {dx:.6f}", f"YSTEP: {dy:.6f}"]
    lines += [f"NCOLS_ODD: {counts[0]}", f"NCOLS_EVEN: {counts[:2][-1]}", f"NROWS: {len(counts)}", ""]
    lines += ["OPERATOR: \t", "", "SAMPLEID: \t", "", "SCANID: \tindexsvc", ""]
    file.writelines(f"# {line}".rstrip(" ") + "\n" for line in lines)
    indexed = points["phase"] >= 0
    tables.write_rows(
        file,
        "%9.5f %9.5f %9.5f %13.6f %13.6f %7.2f %6.3f %2d %6d %7.3f\n",
        [
            *np.where(indexed[:, None], points["euler_rad"], _NOT_INDEXED).T,
            *grid.coordinates(),
            np.nan_to_num(points["significance"]),
            np.where(indexed, np.maximum(points["score"], 0), -1),
            points["phase"] + 1,
            points["pixel_class"],
            np.where(indexed, points["error_deg"], 180),
        ],
    )
