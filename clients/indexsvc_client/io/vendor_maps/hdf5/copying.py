"""Copying a vendor's HDF5 file with another map in it, and the mark on every HDF5 file that is exported."""

import posixpath
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.files import PathLike, has_hdf5_format
from indexsvc_client.io.vendor_maps.hdf5.common import DATA, Acquisition
from indexsvc_client.io.vendor_maps.hdf5.reading import candidate_groups

#: The "format" attribute of an exported HDF5 file.
EXPORT_FORMAT = "indexsvc-export"
#: What starts the name of a column that the vendor's layout has no place for.
OWN_PREFIX = "indexsvc "
#: What is put before the name of a column of the vendor's that may depend on its indexing.
VENDOR_PREFIX = "Vendor "

#: The columns that are added, each with the array of a result that it holds.
_OWN_COLUMNS = {"Score": "score", "Error Bound": "error_deg", "Class": "pixel_class", "Origin": "origin"}


def is_hdf5_export(path: PathLike) -> bool:
    """Whether `export_result` wrote an HDF5 file."""
    return has_hdf5_format(path, EXPORT_FORMAT)


@dataclass(frozen=True, kw_only=True)
class NewMap:
    """What takes the place of a vendor's indexing. Paths start from the scan's group.

    Attributes:
        columns: The new datasets with a row for each stored point, by their names in the group of data.
        qualities: The names of those that say how well a point was indexed.
        header: Other new datasets, by their paths.
        attributes: The attributes of any of those datasets, by its path.
        stale: The paths of groups that describe the vendor's indexing.
        measured: The first words of the names of the columns that do not depend on any indexing.
    """

    columns: dict[str, Array]
    qualities: tuple[str, ...]
    header: dict[str, Array]
    attributes: dict[str, dict[str, Any]]
    stale: tuple[str, ...]
    measured: tuple[str, ...]


def own_columns(points: Mapping[str, Array], second_euler_rad: Array | None) -> dict[str, Array]:
    """The extra columns of a copy, by their names. The second crystal's angles (points, 3) are in the file's frame."""
    columns = {name: points[array] for name, array in _OWN_COLUMNS.items() if array in points}
    if second_euler_rad is not None:
        angles = np.nan_to_num(second_euler_rad).astype(np.float32).T
        columns["Second Phase"] = (points["second_phase"] + 1).astype(np.uint8)
        columns |= zip(("Second Phi1", "Second Phi", "Second Phi2"), angles, strict=True)
        columns["Second Fraction"] = points["second_fraction"]
    return {OWN_PREFIX + name: values for name, values in columns.items()}


def write_copy(
    path: Path, group: h5py.Group, layout: type[Acquisition], new: NewMap, unchanged: Array, patterns: bool
) -> list[str]:
    """Write a copy of a file, with one scan in it and a new map in that scan.

    The copy is put together member by member, so it has no dead space where the patterns were, and nothing that is
    written can reach another file through a link.

    Args:
        path: The new file.
        group: The scan's group, in a file that is open for reading.
        layout: The vendor's layout of that group.
        new: The new map.
        unchanged: bool (stored points,): where the map is still the vendor's, which keeps its measures of quality.
        patterns: Whether to copy the patterns.

    Returns:
        Warnings of what was left out or renamed.
    """
    data = group[DATA]
    phases_path, _ = layout.PHASE_NAME_PATHS
    pattern_names = [posixpath.basename(name) for name in layout.PATTERN_PATHS]
    known = (*(f"{words} " for words in new.measured), OWN_PREFIX, VENDOR_PREFIX)
    others = [name for name in data if name not in new.columns and name not in pattern_names]
    unknown = [name for name in others if not f"{name} ".startswith(known)]
    earlier = [name for name in data if name.startswith(OWN_PREFIX)]
    dropped = [*new.columns, *earlier, *unknown, *(VENDOR_PREFIX + name for name in unknown)]
    dropped += [] if patterns else pattern_names
    other_scans = [other.name for other in candidate_groups(group.file) if "EBSD" in other and other != group]
    left_out = [*(DATA + name for name in dropped), *new.header, *new.stale, phases_path, *other_scans]

    with h5py.File(path, "w", locking=False) as file:
        _copy_group(group.file["/"], file["/"], {posixpath.join(group.name, name) for name in left_out})
        file.attrs["format"] = EXPORT_FORMAT
        copy = file[group.name]
        copy.require_group(phases_path)
        for name in unknown:
            _copy_member(data, name, copy[DATA], VENDOR_PREFIX + name)
        for name, values in new.columns.items():
            _write_column(copy[DATA], name, values, data.get(name), unchanged if name in new.qualities else None)
        for name, values in new.header.items():
            copy[name] = values
        for name, attributes in new.attributes.items():
            copy[name].attrs.update(attributes)

    warnings = []
    if stale := [name for name in new.stale if name in group]:
        warnings.append(f"The copy leaves out {_listed(stale)}, where the vendor's own indexing would still show.")
    if other_scans:
        warnings.append(f"The copy has only the scan that was indexed, and leaves out {_listed(other_scans)}.")
    if unknown:
        warnings.append(
            f"These columns may come from the vendor's own indexing, so in the copy their names start with "
            f"{VENDOR_PREFIX.strip()!r}: {_listed(unknown)}."
        )
    return warnings


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _copy_group(source: h5py.Group, target: h5py.Group, left_out: Collection[str]) -> None:
    """Copy a group's attributes and members, but for those whose paths from the root are `left_out`."""
    _copy_attributes(source, target)
    for name in source:
        path = posixpath.join(target.name, name)
        if path in left_out:
            continue
        if any(other.startswith(f"{path}/") for other in left_out):
            _copy_group(source[name], target.create_group(name), left_out)
        else:
            _copy_member(source, name, target, name)


def _copy_member(source: h5py.Group, name: str, target: h5py.Group, new_name: str) -> None:
    """Copy a group or a dataset, without unpacking it. A link that leads nowhere is passed over."""
    member = source.get(name)
    if member is not None:
        target.copy(member, new_name)


def _copy_attributes(source: h5py.HLObject, target: h5py.HLObject) -> None:
    for name, value in source.attrs.items():
        target.attrs.create(name, value, dtype=source.attrs.get_id(name).dtype)


def _write_column(data: h5py.Group, name: str, values: Array, old: Any, kept: Array | None) -> None:
    """Write a column with the shape and attributes of the `old` one, if any, and with its values at `kept` points."""
    if not isinstance(old, h5py.Dataset) or old.size != values.size:
        data[name] = values
        return
    if kept is not None and kept.any():
        values = np.where(kept, old[()].ravel(), values.ravel()).astype(values.dtype)
    data[name] = values.reshape(old.shape)
    _copy_attributes(old, data[name])
