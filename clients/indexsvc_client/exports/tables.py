"""A result as CSV tables: one line for each grain, or one for each point."""

import csv
from pathlib import Path
from typing import TextIO

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.files import first_bytes
from indexsvc.guard import OutputKind
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.result.columns import Column
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.result import IndexResult
from indexsvc_client.stages.pipeline import described_columns

_GRAIN_HEADINGS = "grain_id,phase,phase_name,points,area_um2,phi1_deg,Phi_deg,phi2_deg,spread_deg"
#: The last heading for a result that has `origin`.
_VENDOR_POINTS = "vendor_points"
_POINT_HEADINGS = "row,col,x_um,y_um,phase_name,"
#: An array with more values than this for a point, such as its 40 best matches, is left out of the table of points.
_MOST_VALUES = 9
_BLOCK = 1 << 14  # points at a time, to bound the memory


def _is_table(path: Path) -> bool:
    headings = (
        f"{_GRAIN_HEADINGS}\r\n",
        f"{_GRAIN_HEADINGS},{_VENDOR_POINTS}\r\n",
        f"{_POINT_HEADINGS}phase,phi1_deg,",
    )
    return first_bytes(path, 200).startswith(tuple(heading.encode() for heading in headings))


TABLE = OutputKind("a table from indexsvc", _is_table)


def write_grains(file: TextIO, result: IndexResult, grid: MapGrid) -> None:
    """Write each grain's phase, size, mean orientation and spread."""
    grains = result.grains
    names = [_spreadsheet_text(phase.name) for phase in result.phases]
    point_area = grid.step_um[0] * grid.step_um[1] if grid.step_um else None
    writer = csv.writer(file)
    from_vendor = np.bincount(result.grain_id[~is_ours(result.arrays) & (result.grain_id >= 0)], minlength=len(grains))
    is_merged = result.origin is not None
    writer.writerow([*_GRAIN_HEADINGS.split(","), *([_VENDOR_POINTS] if is_merged else [])])
    rows = zip(grains.phase, grains.points, grains.euler_rad, grains.spread_deg, strict=True)
    for grain_id, (phase, points, euler_rad, spread_deg) in enumerate(rows):
        area = f"{points * point_area:.6g}" if point_area else ""
        angles = [f"{angle:.4f}" for angle in (*np.degrees(euler_rad), spread_deg)]
        merged = [from_vendor[grain_id]] if is_merged else []
        writer.writerow([grain_id, phase, names[phase], points, area, *angles, *merged])


def write_points(file: TextIO, result: IndexResult, grid: MapGrid) -> None:
    """Write each point's place and columns. Bunge angles are in degrees, and a value that is not known is empty."""
    arrays = result.arrays
    described = described_columns(result)
    first = ("row", "col", "phase", "euler_rad")
    columns = [described[name] for name in (*first[2:], *(name for name in described if name not in first))]
    columns = [column for column in columns if 0 < arrays[column.name][:1].size <= _MOST_VALUES]
    phase_names = np.array([*(_spreadsheet_text(phase.name) for phase in result.phases), ""], object)
    places = np.transpose(grid.coordinates()) if grid.step_um else np.full((len(result), 2), np.nan)

    writer = csv.writer(file)
    headings = (heading for column in columns for heading in _headings(column, arrays[column.name]))
    writer.writerow([*_POINT_HEADINGS.split(",")[:-1], *map(_spreadsheet_text, headings)])
    for span in spans(len(result), _BLOCK):
        cells = [*_cells(result.row[span]), *_cells(result.col[span]), *_cells(places[span])]
        cells.append(phase_names[result.phase[span]].tolist())
        for column in columns:
            values = arrays[column.name][span]
            cells += _cells(np.degrees(values) if column.angles_of else values)
        writer.writerows(zip(*cells, strict=True))


def _headings(column: Column, values: Array) -> list[str]:
    if column.angles_of:
        return [f"{column.name.removesuffix('euler_rad')}{angle}_deg" for angle in ("phi1", "Phi", "phi2")]
    return ["_".join(map(str, (column.name, *place))) for place in np.ndindex(values.shape[1:])]


def _cells(values: Array) -> list[list[str]]:
    """The texts of an array (points, ...), as one list for each of a point's values."""
    by_column = values.reshape(len(values), -1).T.tolist()
    if values.dtype.kind != "f":
        return [[str(int(value)) for value in column] for column in by_column]
    return [[f"{value:.7g}" if value == value else "" for value in column] for column in by_column]


def _spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text
