"""A result in other programs' formats."""

import logging
from pathlib import Path

import numpy as np

from indexsvc.errors import InputError
from indexsvc.files import PathLike, is_same_file
from indexsvc.guard import OutputKind
from indexsvc_client.exports.limits import ORIX_SUFFIXES, warn_of_limits, warn_of_new_axes, warn_of_scan_rotation
from indexsvc_client.exports.original import COPIED_LAYOUTS, find_original
from indexsvc_client.exports.points import (
    VENDOR_COLUMNS,
    exported_corner,
    exported_grid,
    exported_points,
    orix_points,
)
from indexsvc_client.exports.tables import TABLE, write_grains, write_points
from indexsvc_client.exports.vendor_copy import write_vendor_copy
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps import ang_writer, ctf_writer, orix_writer
from indexsvc_client.io.vendor_maps.export_axes import on_file_axes, on_usual_axes
from indexsvc_client.io.vendor_maps.own_exports import is_export
from indexsvc_client.io.vendor_maps.writing import map_title
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.result import IndexResult

_log = logging.getLogger(__name__)

#: The endings of the exports that are HDF5 files.
HDF5_SUFFIXES = (*ORIX_SUFFIXES, *COPIED_LAYOUTS)


MAP_EXPORT = OutputKind("a map from indexsvc", is_export)


def export_result(
    result: IndexResult,
    path: PathLike,
    step_um: float | None = None,
    *,
    scan: PathLike | None = None,
    patterns: bool = False,
    per_point: bool = False,
) -> None:
    """Write a result for other programs: the map, in the format and the frame of each; or a table.

    An .h5oina or .oh5 is a copy of the scan's own file with the result's phases and orientations in it. The original is
    only read. No vendor's program has opened such a copy.

    A phase whose symmetry axes the format cannot state, such as P312, is written in another cell of its lattice. That
    is logged as a warning, and so is any phase that orix or MTEX is known to misread. docs/exports.md lists them.

    Args:
        result: The result.
        path: The file. Its ending gives the format: .ang or .oh5 (EDAX), .ctf or .h5oina (Oxford), .h5 or .hdf5 (orix),
            or .csv (one line for each grain). An earlier export there is replaced. The result's scan is refused. Any
            other file is kept as NAME.backup-1.ang or the like, with a logged warning.
        step_um: The distance between columns in micrometres, if the scan had none or a wrong one. A copy keeps the
            positions of its original, so it takes none.
        scan: For a copy: the scan, if it is not where it was indexed; or the vendor's file, if the patterns are in
            another that has a different name.
        patterns: For a copy: whether it gets the original's patterns too.
        per_point: For a .csv: write one line for each point, with its columns, and not one for each grain.

    Raises:
        InputError: The ending is none of these, or an argument does not suit it; the step is not positive; `path` is
            the scan; or the file to copy is missing, or is not of this result's scan.
        StorageError: The file cannot be written.

    Example:
        >>> from indexsvc_client import export_result, load_result
        >>> export_result(load_result("result.h5"), "exported.ctf")
        >>> export_result(load_result("result.h5"), "for_orix.h5")
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".ang", ".ctf", ".csv", *HDF5_SUFFIXES):
        raise InputError(
            f"The format follows from the name, and {path} ends in none of .h5, .h5oina, .oh5, .ang, .ctf and .csv."
        )
    if per_point and suffix != ".csv":
        raise InputError(f"`per_point` is for a .csv, which {path} is not.")
    _refuse_to_replace(path, result.run_record.scan.path, scan)
    if suffix in COPIED_LAYOUTS:
        if step_um is not None:
            raise InputError(f"An {suffix} export keeps the positions of the scan's file, so it takes no `step_um`.")
        original = find_original(result, suffix, scan)
        _refuse_to_replace(path, original.path)
        _note_missing_cells(result)
        with MAP_EXPORT.replacing(path) as scratch:
            write_vendor_copy(scratch, result, original, suffix, patterns)
        return

    if scan is not None or patterns:
        raise InputError(f"`scan` and `patterns` are for an .h5oina or an .oh5, which {path} is not.")
    grid = result.grid if step_um is None else result.grid.with_step(step_um)
    if suffix == ".csv":
        with TABLE.replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            (write_points if per_point else write_grains)(file, result, grid)
        return

    _note_what_is_assumed(result, grid, suffix)
    with MAP_EXPORT.replacing(path) as scratch:
        write = _write_orix if suffix in ORIX_SUFFIXES else _write_text_map
        write(scratch, result, grid, suffix)


def _refuse_to_replace(path: PathLike, *scans: PathLike | None) -> None:
    """Refuse an output that is one of the `scans`, under any name. A backup would move it."""
    if any(is_same_file(path, scan) for scan in scans):
        raise InputError(f"{path} is the scan's own file, which an export never replaces. Choose another name.")


def _note_missing_cells(result: IndexResult) -> None:
    if any(phase.lattice is None for phase in result.phases):
        _log.info("The dictionary has no lattice constants, so a cell of 1 Å is written.")


def _note_what_is_assumed(result: IndexResult, grid: MapGrid, suffix: str) -> None:
    if grid.step_um is None:
        unit = "pixel" if suffix in ORIX_SUFFIXES else "µm"
        _log.info("The scan has no step size, so 1 %s is written. `step_um` gives the real one.", unit)
    _note_missing_cells(result)
    if suffix == ".ctf" and grid.hexagonal:
        _log.info("The .ctf format has no hexagonal grids. Each point has its true X and Y, but .ang is safer.")
    if exported_corner(result) != (0, 0):
        _log.info("The result is of a region, so x and y start at the scan's row %d, column %d.", *grid.corner)
    if suffix not in ORIX_SUFFIXES and not is_ours(result.arrays).all():
        column = "BC" if suffix == ".ctf" else "CI"
        _log.warning("The points from the vendor's map have no score, so their %s is 0. Do not filter by it.", column)


def _write_orix(path: Path, result: IndexResult, grid: MapGrid, suffix: str) -> None:
    phases = [on_usual_axes(phase) for phase in result.phases]
    warn_of_new_axes(phases)
    warn_of_limits(phases, suffix)
    full_grid, source = exported_grid(result, grid)
    if len(source) == 1:  # orix reads an array of one number as a number, and then fails. So a hole is added.
        full_grid = MapGrid.full((1, 2), full_grid.step_um)
        source = np.array([0, -1])
    unit = "um" if grid.step_um else "px"
    orix_writer.write_orix(path, full_grid, unit, phases, orix_points(result, source, phases), source >= 0)


def _write_text_map(path: Path, result: IndexResult, grid: MapGrid, suffix: str) -> None:
    phases = [on_file_axes(phase) for phase in result.phases]
    warn_of_new_axes(phases)
    warn_of_limits(phases, suffix)
    warn_of_scan_rotation(result.run_record.scan.scan_rotation_deg, suffix)
    if result.second_phase is not None:
        _log.warning(
            "The %s format has no room for the second crystal. Every other export has it, a .csv with `per_point`.",
            suffix,
        )
    full_grid, source = exported_grid(result, grid)
    points = exported_points(result, source, phases, VENDOR_COLUMNS)
    title = map_title(exported_corner(result))
    detector = result.detector
    with path.open("w", encoding="utf-8", newline="\r\n" if suffix == ".ctf" else "") as file:
        if suffix == ".ctf":
            tilt_deg = detector.sample_tilt_deg if detector else 70
            ctf_writer.write_ctf(file, full_grid, phases, tilt_deg, result.run_record.kv, points, title)
        else:
            ang_writer.write_ang(file, full_grid, phases, detector.tsl_pc if detector else (0, 0, 0), points, title)
