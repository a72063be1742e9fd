"""Finding the vendor's file that an export copies, and checking that it is the result's own."""

import logging
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from indexsvc.arrays import Array, shape_text, spread_sample
from indexsvc.crystal import misorientation_deg, quaternions_from_euler
from indexsvc.errors import InputError
from indexsvc.files import PathLike, open_hdf5, reading
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans import Scan, open_scan
from indexsvc_client.io.scans.beside import is_same_map, maps_beside
from indexsvc_client.io.scans.hdf5.common import OWN_MAP_SOURCE
from indexsvc_client.io.scans.hdf5.vendors import VendorScan
from indexsvc_client.io.vendor_maps import is_map
from indexsvc_client.io.vendor_maps.hdf5.common import Acquisition
from indexsvc_client.io.vendor_maps.hdf5.copying import is_hdf5_export
from indexsvc_client.io.vendor_maps.hdf5.edax import EdaxAcquisition
from indexsvc_client.io.vendor_maps.hdf5.oxford import H5oinaAcquisition
from indexsvc_client.io.vendor_maps.hdf5.reading import find_maps, read_hdf5_map
from indexsvc_client.io.vendor_maps.matching import points_at
from indexsvc_client.io.vendor_maps.model import OrientationMap
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.own_scan import other_patterns, recorded_options
from indexsvc_client.result.result import IndexResult

_log = logging.getLogger(__name__)

#: The layout that each ending of a copy stands for.
COPIED_LAYOUTS: dict[str, type[Acquisition]] = {".h5oina": H5oinaAcquisition, ".oh5": EdaxAcquisition}

#: The endings under which such a file may lie beside the patterns.
_SUFFIXES_BESIDE = {".h5oina": (".h5oina",), ".oh5": (".oh5", ".h5", ".hdf5")}
#: How far rounding can move a misorientation, in degrees.
_ANGLE_TOLERANCE_DEG = 0.1
#: At how many points a map with no patterns is compared with the result's reference.
_COMPARED_POINTS = 1000
_NAME_ANOTHER = "Name the right file with `scan`."


class Original(NamedTuple):
    """A vendor's file, and where a result's points are in it."""

    path: Path
    group: str  # the path of the scan's group
    source: Array  # for each point that is stored there, its number in the result, or −1
    unchanged: Array  # bool (stored points,): where the result has taken the file's own orientation
    absent: int  # how many points of the file's map the result lacks


def find_original(result: IndexResult, suffix: str, scan_file: PathLike | None) -> Original:
    """Find the file of which an export with this ending is a copy: the scan's own, or one beside its patterns.

    Args:
        result: The result.
        suffix: One of `COPIED_LAYOUTS`.
        scan_file: The scan, or the vendor's file with no patterns. The default is where the result says its scan was.

    Raises:
        InputError: There is no such file, or it is not that of the result's scan.
    """
    path = Path(scan_file) if scan_file is not None else _recorded_scan(result, suffix)
    if is_map(path):
        return _from_map(result, path, suffix, None)
    with open_scan(path, recorded_options(result.run_record.scan)) as scan:
        numbers = _checked_numbers(result, scan)
        if isinstance(scan, VendorScan) and scan.layout is COPIED_LAYOUTS[suffix]:
            group, stored, count = scan.place_in_file()
            reference = scan.metadata.reference  # It may have come from a file beside this one.
            theirs = reference if reference and reference.source == OWN_MAP_SOURCE else None
            return _original(result, path, group, stored, count, numbers, theirs)
        for beside in maps_beside(scan.path or path, _SUFFIXES_BESIDE[suffix]):
            if _has_map(beside, suffix) and not is_hdf5_export(beside):
                return _from_map(result, beside, suffix, scan)
        raise InputError(
            f"An {suffix} export is a copy of the scan's own {suffix}, but {path} is in another format "
            f"({scan.format}), and no {suffix} of that name lies beside it. {_NAME_ANOTHER} Or export a .ctf or .ang."
        )


def _recorded_scan(result: IndexResult, suffix: str) -> Path:
    recorded = result.run_record.scan.path
    if recorded is None:
        raise InputError(
            f"An {suffix} export is a copy of the scan's own {suffix}, and the result does not say where its scan is. "
            "Name it with `scan`."
        )
    if not Path(recorded).exists():
        raise InputError(f"The result's scan is no longer at {recorded}. Say where it is with `scan`.")
    return Path(recorded)


def _another_scan(path: object, reason: str) -> InputError:
    return InputError(f"{path} is not of the scan that this result came from: {reason}. {_NAME_ANOTHER}")


def _checked_numbers(result: IndexResult, scan: Scan) -> Array:
    """The number in the scan of each point of the result, once it is known to have the same patterns."""
    _check_grid(result, scan.path, scan.grid)
    numbers = points_at(result.grid, scan.grid)
    if (numbers < 0).any():
        raise _another_scan(scan.path, f"it lacks {np.count_nonzero(numbers < 0):,} of the result's points")
    if reason := other_patterns(result, scan):
        raise _another_scan(scan.path, reason)
    if result.examples is None:
        _log.warning("The result has no example patterns, so only its shape shows that it came from %s.", scan.path)
    return numbers


def _check_grid(result: IndexResult, path: object, theirs: MapGrid) -> None:
    """Refuse a map of another shape. It may have more rows, since a run can end before its scan does."""
    record = result.run_record
    rows, cols = record.region.map_shape if record.region else result.grid.shape
    cols = max(cols, record.scan.map_columns or 0)
    if rows > theirs.shape[0] or cols != theirs.shape[1]:
        raise _another_scan(path, f"its map is {shape_text(theirs.shape)}, not {shape_text((rows, cols))}")
    if theirs.hexagonal != record.scan.hexagonal:
        raise _another_scan(path, f"its grid is {'hexagonal' if theirs.hexagonal else 'square'}")


def _has_map(path: Path, suffix: str) -> bool:
    """Whether a file's first map is in the layout that this ending stands for."""
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file, reading(path, "a map"):
        return [layout for _, layout in find_maps(file)[:1]] == [COPIED_LAYOUTS[suffix]]


def _from_map(result: IndexResult, path: Path, suffix: str, scan: Scan | None) -> Original:
    """A file that is known by its map alone: it lies beside the checked `scan`, or else the user has named it."""
    if not _has_map(path, suffix):
        raise InputError(
            f"An {suffix} export is a copy of the scan's own {suffix}, which {path} is not. {_NAME_ANOTHER}"
        )
    with open_hdf5(path) as file, reading(path, "a map"):
        group, layout = find_maps(file)[0]
        group_name = group.name
        count = layout.count_orientations(group)
        stored = np.arange(count)[layout(group, count).placement().kept]
        map_file = read_hdf5_map(path, file)
    assert map_file is not None
    theirs = map_file.orientations
    numbers = points_at(result.grid, theirs.grid)
    if scan is None or not is_same_map(scan, theirs, growing=False):
        _check_grid(result, path, theirs.grid)
    if scan is None:
        _check_reference(result, path, theirs, numbers)
    return _original(result, path, group_name, stored, count, numbers, theirs)


def _check_reference(result: IndexResult, path: Path, theirs: OrientationMap, numbers: Array) -> None:
    """Refuse a map with no patterns if the result was compared with a file of its name, and found other angles."""
    recorded_deg = result.reference_misorientation_deg
    reference = result.run_record.reference
    if recorded_deg is not None and reference and np.isfinite(recorded_deg).any():
        compared = np.flatnonzero(np.isfinite(recorded_deg))
        points = compared[spread_sample(len(compared), _COMPARED_POINTS)]
        found_deg = _misorientations_deg(result, points, theirs, numbers)
        if np.allclose(found_deg, recorded_deg[points], rtol=0, atol=_ANGLE_TOLERANCE_DEG):
            return
        if reference.source in (path.name, OWN_MAP_SOURCE):
            raise _another_scan(path, "its orientations are not those with which the result was compared")
    _log.warning("%s has no patterns, so only its shape shows that it is of the result's scan.", path)


def _misorientations_deg(result: IndexResult, points: Array, theirs: OrientationMap, numbers: Array) -> Array:
    """The angles from some of the result's points to the map's; NaN where either has no orientation."""
    angles = np.full(len(points), np.nan)
    partners = numbers[points]
    has_partner = (partners >= 0) & (theirs.phase[partners] >= 0)
    for number, phase in enumerate(result.phases):
        members = has_partner & (result.phase[points] == number)
        if members.any():
            ours = quaternions_from_euler(result.euler_rad[points[members]])
            angles[members] = misorientation_deg(
                ours, theirs.orientations(partners[members], phase), phase.laue_symmetry
            )
    return angles


def _original(
    result: IndexResult,
    path: Path,
    group: str,
    stored: Array,
    count: int,
    numbers: Array,
    theirs: OrientationMap | None,
) -> Original:
    """Join two steps: `numbers` takes the result's points to the file's map, and `stored` that to its `count` rows."""
    on_map = np.flatnonzero(numbers >= 0)
    source = np.full(count, -1)
    source[stored[numbers[on_map]]] = on_map
    unchanged = np.zeros(count, bool)
    if theirs is not None:
        taken = np.flatnonzero(~is_ours(result.arrays))
        same = _misorientations_deg(result, taken, theirs, numbers) < _ANGLE_TOLERANCE_DEG
        unchanged[stored[numbers[taken[same]]]] = True
    return Original(path, group, source, unchanged, len(stored) - len(on_map))
