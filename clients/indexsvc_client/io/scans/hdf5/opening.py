"""Finding the scans in an HDF5 file, and opening the one that is wanted."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from indexsvc.arrays import shape_text
from indexsvc.errors import FormatError
from indexsvc.files import open_hdf5
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.hdf5.common import Hdf5Scan
from indexsvc_client.io.scans.hdf5.emsoft import EmsoftScan
from indexsvc_client.io.scans.hdf5.vendors import VendorScan
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.vendor_maps.hdf5.common import natural_key
from indexsvc_client.io.vendor_maps.hdf5.reading import (
    LAYOUTS,
    candidate_groups,
    has_only_maps,
    own_members,
)
from indexsvc_client.io.vendor_maps.other_formats import other_format

#: HDF5's cache holds a compressed chunk while its patterns are read, so that the chunk is unpacked only once.
_CHUNK_CACHE_BYTES = 64 << 20
#: How many scans a message lists.
_LISTED_SCANS = 20
#: How many datasets a message suggests.
_LISTED_DATASETS = 5
_IS_APART = ContextVar("is_apart", default=False)


class _FoundScan(NamedTuple):
    reader: Callable[[Path, h5py.Group, h5py.Dataset, ScanOptions], Scan]
    group: h5py.Group
    pattern_sets: list[h5py.Dataset]  # The first is the one to read.


def open_hdf5_scan(path: Path, options: ScanOptions) -> Scan:
    """Open the scan or dataset that `options.name` names, or else the file's first scan.

    Raises:
        FormatError: The file is damaged, or has no such patterns.
    """
    with ExitStack() as resources:
        access = _access_while_growing(path) if options.growing else {}
        file = resources.enter_context(open_hdf5(path, rdcc_nbytes=_CHUNK_CACHE_BYTES, **access))
        found, notes = _choose_scan(path, file, options.name)
        scan = found.reader(path, found.group, found.pattern_sets[0], options)
        scan.metadata.notes = notes + scan.metadata.notes
        scan.resources.push(resources.pop_all())
        return scan


@contextmanager
def apart() -> Iterator[None]:
    """In this block, a growing file is seen as it is now, even if this process has it open already.

    HDF5 gives all who open a file the view of the first, unless they use another of its drivers.
    """
    token = _IS_APART.set(True)
    try:
        yield
    finally:
        _IS_APART.reset(token)


def _access_while_growing(path: Path) -> dict[str, Any]:
    """h5py's options for a file that is being written. A lock on it would make its writer fail."""
    access: dict[str, Any] = {"locking": False, "driver": "stdio" if _IS_APART.get() else None}
    try:
        h5py.File(path, "r", **access).close()
    except OSError as error:
        if "locking flag" in str(error):  # Another part of this program has it open, with a lock.
            return access | {"driver": "stdio"}
        # A writer in single-writer, multiple-reader mode admits only readers in that mode.
        return {"locking": False, "swmr": "already open for write" in str(error)}
    return access


def _choose_scan(path: Path, file: h5py.File, name: str | None) -> tuple[_FoundScan, list[str]]:
    """The scan to read, and notes on what else could have been read."""
    groups = candidate_groups(file)
    scans = _find_scans(groups)
    named = file.get(name) if name else None
    if isinstance(named, h5py.Dataset):
        return _scan_of_dataset(file, named, scans), []
    if not scans and not name and (message := other_format(path)):
        raise FormatError(message)
    if not scans:
        problem = f"has no dataset {name!r}" if name else "holds no patterns"
        raise FormatError(f"{path} {problem}. {_advice_without_scans(file, groups)}")

    names = sorted(scans, key=natural_key)
    listing = ", ".join(map(repr, names[:_LISTED_SCANS]))
    notes = []
    if name is None:
        chosen = scans[names[0]]
        if len(names) > 1:
            notes.append(f"Reading {names[0]!r}, the first of {listing}. `ScanOptions.name` picks another.")
    elif name.strip("/") in scans:
        chosen = scans[name.strip("/")]
    else:
        raise FormatError(f"{path} has no scan or dataset named {name!r}. It has {listing}.")
    patterns, *other_sets = chosen.pattern_sets
    for other in other_sets:
        notes.append(f"Reading {patterns.name!r}. For the other patterns, set `ScanOptions.name` to {other.name!r}.")
    return chosen, notes


def _find_scans(groups: list[h5py.Group]) -> dict[str, _FoundScan]:
    """The groups that hold patterns in a known layout, by their paths."""
    scans = {}
    for group in groups:
        for layout in LAYOUTS:
            if pattern_sets := layout.find_patterns(group):
                scans[group.name.strip("/")] = _FoundScan(partial(VendorScan, layout), group, pattern_sets)
        if pattern_sets := EmsoftScan.find_patterns(group):
            scans[group.name.strip("/")] = _FoundScan(EmsoftScan, group, pattern_sets)
    return scans


def _scan_of_dataset(file: h5py.File, dataset: h5py.Dataset, scans: dict[str, _FoundScan]) -> _FoundScan:
    """A dataset that the user named, with the reader and metadata of the scan that it belongs to, if any."""
    for scan in scans.values():
        if dataset in scan.pattern_sets:
            return _FoundScan(scan.reader, scan.group, [dataset])
    return _FoundScan(Hdf5Scan, file["/"], [dataset])


def _advice_without_scans(file: h5py.File, groups: list[h5py.Group]) -> str:
    """What a file with no known scan seems to be, and what to do with it."""
    if "EMData/EBSDmaster" in file:
        return "It is a master pattern, from which `build_dictionary()` makes a dictionary."
    if "dictionary_fingerprint" in file.attrs:
        return "It is an indexsvc result."
    if "crystal_map" in file:
        return "It is a map in orix's format, for orix to read."
    if any("EBSD" in group for group in groups):
        places = ", ".join(f"{path} ({layout.FORMAT})" for layout in LAYOUTS for path in layout.PATTERN_PATHS[:1])
        advice = (
            f"They are expected in {places}. Export the scan again with its patterns, or name the file that has them, "
            "such as EDAX's .up1 or .up2, or Oxford's .ebsp."
        )
        if has_only_maps(file):
            advice += " If the two differ only in their suffixes, this one supplies the geometry and the orientations."
        return advice
    stacks = [
        f"{member.name!r} ({shape_text(member.shape)})"
        for group in groups
        for member in own_members(group)
        if isinstance(member, h5py.Dataset) and member.ndim in (3, 4)
    ]
    if not stacks:
        return "It has no dataset with three or four axes."
    return f"Name their dataset with `ScanOptions.name`, such as {', '.join(stacks[:_LISTED_DATASETS])}."
