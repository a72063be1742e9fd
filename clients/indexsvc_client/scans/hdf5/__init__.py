"""Scans in HDF5 files. Each maker's layout is told by where it keeps its patterns."""

from contextlib import ExitStack
from pathlib import Path

import h5py

from indexsvc.arrays import shape_text
from indexsvc.errors import FormatError
from indexsvc.files import open_hdf5
from indexsvc_client.scans.base import Scan, ScanOptions
from indexsvc_client.scans.hdf5.bruker import BrukerScan
from indexsvc_client.scans.hdf5.common import Hdf5Scan, natural_order
from indexsvc_client.scans.hdf5.edax import EdaxHdf5Scan
from indexsvc_client.scans.hdf5.emsoft import EmsoftScan
from indexsvc_client.scans.hdf5.kikuchipy import KikuchipyScan
from indexsvc_client.scans.hdf5.oxford import H5oinaScan

_LAYOUTS: tuple[type[Hdf5Scan], ...] = (KikuchipyScan, H5oinaScan, BrukerScan, EdaxHdf5Scan, EmsoftScan)
_MOST_OBJECTS = 20_000


def open_hdf5_scan(path: Path, options: ScanOptions) -> Scan:
    with ExitStack() as resources:
        # The cache holds a compressed chunk while its patterns are read, so that it is unpacked only once.
        file = resources.enter_context(open_hdf5(path, rdcc_nbytes=64 << 20, **_sharing(path, options)))
        layout, group, patterns, notes = _choose(path, file, options.name)
        scan = layout(path, group, patterns, options)
        scan.metadata.notes[:0] = notes
        scan.resources = resources.pop_all()
        return scan


def _sharing(path: Path, options: ScanOptions) -> dict[str, bool]:
    """A lock on a file that is being written would make its writer fail."""
    if not options.growing:
        return {}
    try:
        h5py.File(path, "r", locking=False).close()
    except OSError as error:
        return {"locking": False, "swmr": "already open for write" in str(error)}
    return {"locking": False}


def _groups(file: h5py.File) -> list[h5py.Group]:
    """The groups that could be scans, without going into their data. Links to other files are not followed."""
    groups = [file["/"]]
    for group in groups:
        if group.name.count("/") < 5 and "EBSD" not in group and len(groups) < _MOST_OBJECTS:
            inner = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
            groups += [child for name in inner if isinstance(child := group.get(name), h5py.Group)]
    return groups


def _choose(
    path: Path, file: h5py.File, name: str | None
) -> tuple[type[Hdf5Scan], h5py.Group, h5py.Dataset, list[str]]:
    groups = _groups(file)
    found = {
        group.name.strip("/"): (layout, group, patterns)
        for group in groups
        for layout in _LAYOUTS
        if (patterns := layout.find_patterns(group))
    }
    names = natural_order(found)
    listing = ", ".join(map(repr, names[:20]))
    if name is not None and isinstance(named := file.get(name) if name else None, h5py.Dataset):
        owners = (entry for entry in found.values() if any(dataset == named for dataset in entry[2]))
        layout, group, _ = next(owners, (Hdf5Scan, file["/"], []))
        return layout, group, named, []
    if not found:
        raise FormatError(
            f"{path} {f'has no dataset {name!r}' if name else 'holds no patterns'}. {_advice(file, groups)}"
        )
    if name is not None and name.strip("/") not in found:
        raise FormatError(f"{path} has no scan or dataset named {name!r}. It has {listing}.")
    layout, group, (patterns, *others) = found[names[0] if name is None else name.strip("/")]
    notes = (
        [f"Reading {names[0]!r}, the first of {listing}. --scan picks another."] if name is None and names[1:] else []
    )
    notes += [f"Reading {patterns.name!r}. --scan {other.name!r} reads the other set." for other in others]
    return layout, group, patterns, notes


def _advice(file: h5py.File, groups: list[h5py.Group]) -> str:
    if "EMData/EBSDmaster" in file:
        return "It is a master pattern, for indexsvc build --master."
    if "dictionary_fingerprint" in file.attrs:
        return "It is an indexsvc result."
    if any("EBSD" in group for group in groups):
        places = ", ".join(f"{name} ({layout.format})" for layout in _LAYOUTS[:4] for name in layout.PATTERNS[:1])
        return (
            f"They are expected in {places}. Export the scan again with its patterns; EDAX keeps them in an .up1 or "
            f".up2 file beside this one."
        )
    stacks = [
        f"{child.name!r} ({shape_text(child.shape)})"
        for group in groups
        for key in group
        if isinstance(group.get(key, getlink=True), h5py.HardLink)
        and isinstance(child := group[key], h5py.Dataset)
        and child.ndim in (3, 4)
    ]
    return (
        f"Name their dataset with --scan, such as {', '.join(stacks[:5])}."
        if stacks
        else "It has no dataset with three or four axes."
    )
