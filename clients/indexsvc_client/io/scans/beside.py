"""Completing a scan from the vendor's maps that lie beside its patterns, under the same name.

What the scan's own file states is kept. A map supplies only what is missing.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import FormatError, InputError
from indexsvc.files import reading
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.vendor_maps.detect import read_map_file, read_map_ids
from indexsvc_client.io.vendor_maps.matching import points_at
from indexsvc_client.io.vendor_maps.model import MapFile, OrientationMap
from indexsvc_client.io.vendor_maps.own_exports import is_export

#: The suffixes of maps, in the order in which they are consulted. A `.ctf` has no pattern centre, so it is last.
MAP_SUFFIXES = (".ang", ".h5oina", ".oh5", ".edaxh5", ".h5", ".hdf5", ".ctf")

#: The suffixes of the maps that are text. They state no scan rotation.
_TEXT_SUFFIXES = (".ang", ".ctf")
#: Binning changes the ratio of a pattern's sides by less than this fraction. Cropping may change it by more.
_ASPECT_TOLERANCE = 0.02


def maps_beside(path: Path, suffixes: tuple[str, ...] = MAP_SUFFIXES) -> list[Path]:
    """The files that have the name of a pattern file or folder and one of `suffixes`, in any letter case."""
    path = path.absolute()
    stem = path.name if path.is_dir() else path.stem
    wanted = [f"{stem}{suffix}".lower() for suffix in suffixes]
    try:
        found = [other for other in path.parent.iterdir() if other.name.lower() in wanted and other != path]
    except OSError:
        return []
    return sorted(filter(Path.is_file, found), key=lambda other: (wanted.index(other.name.lower()), other.stem != stem))


def project_beside(path: Path, map_id: str, growing: bool) -> Path | None:
    """The APEX project in a pattern file's folder that has the map with this ID, whatever the project's name."""
    try:
        projects = sorted(other for other in path.absolute().parent.iterdir() if other.suffix.lower() == ".edaxh5")
    except OSError:
        return None
    return next((project for project in projects if project.is_file() and _has_map(project, map_id, growing)), None)


def _has_map(project: Path, map_id: str, growing: bool) -> bool:
    try:
        if not growing:
            return map_id in read_map_ids(project, growing=False)
        status = project.stat()
        return map_id in _map_ids_while_growing(project, status.st_mtime_ns, status.st_size)
    except (FormatError, OSError):
        return False


@functools.lru_cache(maxsize=1024)
def _map_ids_while_growing(project: Path, modified_ns: int, size_bytes: int) -> frozenset[str]:
    """A growing scan is opened again and again, but a project is searched again only if it has changed."""
    return read_map_ids(project, growing=True)


def read_beside(scan_notes: list[str], path: Path, growing: bool, map_id: str | None = None) -> MapFile | None:
    """Read a map that lies beside a scan. If it cannot be read, the reason is added to `scan_notes`."""
    try:
        if not growing:
            return read_map_file(path, map_id=map_id)
        with reading(path, "a map"):
            status = path.stat()
        return _read_while_growing(path, map_id, status.st_mtime_ns, status.st_size)
    except InputError as error:
        not_used = "not used yet" if growing else "not used"
        scan_notes.append(f"The {path.suffix.lower()} beside the patterns is {not_used}. {error}")
        return None


@functools.lru_cache(maxsize=2)
def _read_while_growing(path: Path, map_id: str | None, modified_ns: int, size_bytes: int) -> MapFile | None:
    """A growing scan is opened again and again, but a map beside it is read again only if it has changed."""
    return read_map_file(path, growing=True, map_id=map_id)


def complete_from_maps(scan: Scan, paths: list[Path], options: ScanOptions, map_id: str | None = None) -> None:
    """Give a scan what it lacks of grid, geometry, voltage, background and orientations, from the maps at `paths`.

    `map_id` picks the scan's own map from an APEX project.
    """
    for map_file in _needed_maps(scan, paths, options.growing, map_id):
        theirs = map_file.orientations
        if not options.growing and not scan.mapped:
            _adopt_positions(scan, theirs.grid, options)
        if not is_same_map(scan, theirs.grid, options.growing):
            scan.metadata.notes.append(
                f"{theirs.source} beside the patterns is not used: its map is {shape_text(theirs.grid.shape)}"
                f"{', hexagonal' if theirs.grid.hexagonal else ''}, and theirs is {shape_text(scan.grid.shape)}."
            )
            continue
        scan.metadata.notes.append(f"Read {theirs.source} beside the patterns.")
        if scan.mapped and scan.grid.step_um is None:
            scan.grid = replace(scan.grid, step_um=theirs.grid.step_um)
        state_from_map(scan, map_file)


def state_from_map(scan: Scan, map_file: MapFile) -> None:
    """Record what a map of the same points states, where the scan states nothing."""
    theirs = map_file.orientations
    metadata = scan.metadata
    metadata.notes += [note for note in theirs.notes if note not in metadata.notes]
    metadata.warnings += theirs.warnings
    if metadata.voltage_kv is None:
        scan.state_voltage(theirs.voltage_kv)
    if metadata.scan_rotation_deg is None:
        metadata.scan_rotation_deg = theirs.scan_rotation_deg
    if metadata.static_background is None:
        scan.state_background(map_file.static_background)

    geometry = {name: value for name, value in theirs.geometry.items() if name not in metadata.geometry}
    if "pc" in geometry and theirs.pattern_shape and not has_same_aspect(scan, theirs.pattern_shape):
        del geometry["pc"]
        metadata.notes.append(
            f"The pattern centre in {theirs.source} is not used: it is for {shape_text(theirs.pattern_shape)} "
            f"patterns, and these are {shape_text(scan.pattern_shape)}."
        )
    scan.state_geometry(theirs.pc_convention, **geometry)
    if "pc" in geometry and map_file.centres is not None and scan.mapped:
        points = points_at(scan.grid, theirs.grid)
        scan._state_centres(theirs.pc_convention, np.where(points[:, None] >= 0, map_file.centres[points], np.nan))
    if metadata.reference is None and (theirs.phase >= 0).any():
        is_narrower = _is_placed_by_table(scan, theirs.grid) and scan.grid.shape[1] < theirs.grid.shape[1]
        metadata.reference = _at_points(theirs, scan.grid) if is_narrower else theirs


def in_scan_order(grid: MapGrid) -> MapGrid:
    """The grid with its points sorted row by row, as their patterns are stored."""
    order = np.lexsort((grid.col, grid.row))
    return replace(grid, row=grid.row[order], col=grid.col[order])


def _needed_maps(scan: Scan, paths: list[Path], growing: bool, map_id: str | None) -> Iterator[MapFile]:
    """Read the maps in turn, until the scan lacks nothing that matters. A large map takes seconds."""
    metadata = scan.metadata
    for path in paths:
        has_essentials = scan.mapped and metadata.reference and {"pc", "camera_tilt_deg"} <= metadata.geometry.keys()
        may_add_rotation = metadata.scan_rotation_deg is None and path.suffix.lower() not in _TEXT_SUFFIXES
        if has_essentials and not may_add_rotation:
            continue
        if not _is_own_export(path) and (map_file := read_beside(metadata.notes, path, growing, map_id)):
            yield map_file


def _is_own_export(path: Path) -> bool:
    """Whether indexsvc exported a map. Such a map would only confirm the run that made it."""
    try:
        return is_export(path)
    except FormatError:
        return False  # Reading it as a map gives the reason.


def _adopt_positions(scan: Scan, theirs: MapGrid, options: ScanOptions) -> None:
    """Place a plain list of patterns on a map's grid, if it has a place for each of the map's points."""
    places: Array = scan.grid.col  # In a sparse list, these skip the patterns that are missing.
    length = scan.announced or int(places.max()) + 1
    if length == len(theirs):
        raster = in_scan_order(theirs)
    elif length == math.prod(theirs.shape):  # The map leaves out the points outside an irregular area.
        raster = replace(MapGrid.full(theirs.shape, theirs.step_um), hexagonal=theirs.hexagonal)
    else:
        return
    grid = MapGrid(raster.row[places], raster.col[places], raster.hexagonal or options.hexagonal, raster.step_um)
    scan.grid = grid if options.step_um is None else grid.with_step(options.step_um)
    scan.mapped = True


def is_same_map(scan: Scan, theirs: MapGrid, growing: bool) -> bool:
    """Whether a map can be that of the scan's points."""
    if growing and not scan.mapped:
        return len(scan) <= math.prod(theirs.shape)
    rows, cols = scan.grid.shape
    their_rows, their_cols = theirs.shape
    if rows > their_rows or cols > their_cols or (rows > 1 and scan.grid.hexagonal != theirs.hexagonal):
        return False
    return growing or (rows, cols) == (their_rows, their_cols) or _is_placed_by_table(scan, theirs)


def _is_placed_by_table(scan: Scan, theirs: MapGrid) -> bool:
    """Whether a table with an entry for each position of a map puts the scan's patterns where they are.

    The scan may then be smaller than the map, as its last rows or columns may have no patterns.
    """
    rows, cols = theirs.shape
    return scan.announced == rows * cols and np.array_equal(scan.labels, scan.grid.row * cols + scan.grid.col)


def has_same_aspect(scan: Scan, pattern_shape: tuple[int, int]) -> bool:
    """Whether patterns of this shape could be the scan's, binned differently, so that a pattern centre suits both."""
    height, width = scan.pattern_shape
    their_height, their_width = pattern_shape
    return math.isclose(width * their_height, their_width * height, rel_tol=_ASPECT_TOLERANCE)


def _at_points(theirs: OrientationMap, grid: MapGrid) -> OrientationMap:
    """The part of a map at the points of a grid."""
    points = points_at(grid, theirs.grid)
    phase = np.where(points >= 0, theirs.phase[points], -1)
    confidence = None if theirs.confidence is None else theirs.confidence[points]
    return replace(theirs, grid=grid, phase=phase, euler_rad=theirs.euler_rad[points], confidence=confidence)
