"""EDAX's `.ang` format. Its angles are in radians, and its frame is also indexsvc's."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc.files import PathLike
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps import parsing
from indexsvc_client.io.vendor_maps.edax_geometry import edax_geometry
from indexsvc_client.io.vendor_maps.export_axes import euler_on_original_axes
from indexsvc_client.io.vendor_maps.model import OrientationMap, has_orientation

#: The three Euler angles of a point that is not indexed.
_NOT_INDEXED_RAD = 4 * np.pi
#: How far the rounding of a printed angle may take it beyond `_NOT_INDEXED_RAD`.
_ROUNDING_RAD = 0.01
#: Every `.ang` starts with these columns: φ1, Φ, φ2, x, y, image quality, confidence index and phase.
_MIN_COLUMNS = 8

#: The header's keys for x*, y* and z*; and for the sample's tilt, and the camera's elevation and azimuth.
_STAR_KEYS = ("x-star", "y-star", "z-star")
_ANGLE_KEYS = ("sampletiltangle", "cameraelevationangle", "cameraazimuthalangle")

#: The first line that is neither blank nor a comment.
_FIRST_POINT = re.compile(r"^[^\S\n]*[^#\s]", re.MULTILINE)
#: "# key value" or "# key: value".
_HEADER_LINE = re.compile(r"^[^\S\n]*#[^\S\n]*([\w-]+):?(.*)", re.MULTILINE)


def read_ang(path: PathLike, text: str, growing: bool = False) -> OrientationMap:
    """Parse the text of an `.ang` file. Raises `FormatError` if it is truncated, malformed or not in radians.

    A file that lacks whole rows counts as truncated only if it may be `growing`.
    """
    first_point = _FIRST_POINT.search(text)
    table_start = first_point.start() if first_point else len(text)
    header, phase_names = _read_header(text[:table_start])

    table = parsing.read_numbers(path, text, table_start, _MIN_COLUMNS, has_names=True)
    euler_rad = table[:, :3]
    x_um, y_um = table[:, 3], table[:, 4]
    confidence = table[:, 6]
    phase_column = table[:, 7]

    grid = parsing.read_grid(path, x_um, y_um)
    largest_angle = np.nanmax(np.abs(euler_rad), initial=0)
    if largest_angle > _NOT_INDEXED_RAD + _ROUNDING_RAD:
        raise FormatError(f"The angles in {path} reach {largest_angle:.0f}. An .ang file is in radians.")
    warnings = _check_complete(path, header, grid, growing)

    name = Path(path).name
    is_oriented = has_orientation(euler_rad) & ~(confidence < 0)
    # EDAX also marks a point that is not indexed by phase 0, with angles or a confidence index of zero.
    looks_indexed = is_oriented & (confidence > 0) & euler_rad.any(axis=1)
    phase, phase_warnings = _header_phases(
        name, parsing.read_phase_numbers(path, phase_column), phase_names, looks_indexed
    )
    phase = np.where(is_oriented, phase, -1)
    geometry = _read_geometry(header)
    euler_rad = euler_on_original_axes(euler_rad, phase, text[:table_start])
    return OrientationMap(
        name,
        "edax",
        grid,
        phase,
        euler_rad,
        phase_names,
        geometry,
        confidence=confidence.copy(),
        confidence_name="CI",
        warnings=(*warnings, *phase_warnings),
    )


def _header_phases(name: str, column: Array, names: dict[int, str], looks_indexed: Array) -> tuple[Array, list[str]]:
    """The table's phases by their numbers in the header, with −1 for none, and a warning if that took a guess."""
    if len(names) <= 1 and column.max() <= 0:
        # A lone phase is numbered 0 in the table, whatever its number in the header.
        return np.where(column == 0, next(iter(names), 1), -1), []
    if len(names) > 1 and 0 in names:
        return np.maximum(column, -1), []

    from_one = np.where(column > 0, column, -1)
    indexed_zeros = np.count_nonzero(looks_indexed & (column == 0))
    if not indexed_zeros:
        return from_one, []
    if column.max() >= len(names):
        return from_one, [f"{name} has {indexed_zeros:,} points with an orientation but phase 0. They are left out."]
    numbers = np.array(sorted(names), np.int32)
    from_zero = np.where(column >= 0, numbers[np.maximum(column, 0)], -1)
    return from_zero, [f"{name} numbers its points' phases from 0, so 0 was taken as {names[numbers[0]]}."]


def _read_header(text: str) -> tuple[dict[str, str], dict[int, str]]:
    """The header's values by their keys in lower case, and the phases' names by their numbers."""
    header: dict[str, str] = {}
    phase_names: dict[int, str] = {}
    phase_number = None
    for key, value in _HEADER_LINE.findall(text):
        key = key.lower()
        header[key] = value.strip()
        if key == "phase":
            phase_number = parsing.header_number(value)
        elif key == "materialname":
            if phase_number is None:
                phase_number = len(phase_names) + 1
            phase_names[int(phase_number)] = value.strip()
            phase_number = None
    if list(phase_names) == [0]:
        phase_names = {1: phase_names[0]}
    return header, phase_names


def _read_geometry(header: dict[str, str]) -> dict[str, Any]:
    """The arguments of `Detector` that the header states, with "pc" in EDAX's convention."""
    stars = [parsing.header_number(header.get(key)) for key in _STAR_KEYS]
    angles_deg = [parsing.header_number(header.get(key)) for key in _ANGLE_KEYS]
    return edax_geometry(stars, angles_deg)


def _check_complete(path: PathLike, header: dict[str, str], grid: MapGrid, growing: bool) -> list[str]:
    """Refuse a map that ends inside a row, and return a warning if it lacks whole rows.

    The header's counts may be wrong, so they are believed only if the first row agrees.
    """
    # EDAX counts rows from 1, so its odd rows include the first.
    odd_cols = parsing.header_number(header.get("ncols_odd"))
    even_cols = parsing.header_number(header.get("ncols_even"))
    rows = parsing.header_number(header.get("nrows"))
    if not (odd_cols and even_cols and rows) or np.count_nonzero(grid.row == 0) != odd_cols:
        return []
    promised = (rows + 1) // 2 * odd_cols + rows // 2 * even_cols
    rows_found = grid.shape[0]
    points_in_last_row = np.count_nonzero(grid.row == rows_found - 1)
    ends_inside_row = points_in_last_row < min(odd_cols, even_cols)
    if len(grid) >= promised or not (ends_inside_row or rows_found < rows):
        return []
    if ends_inside_row or growing:
        raise FormatError(f"{path} is truncated: it has {len(grid):,} points, and its header promises {promised:,.0f}.")
    return [
        f"{Path(path).name} has {rows_found:,} rows, and its header states {rows:,.0f}. The header is stale, or the "
        "file was cut short."
    ]
