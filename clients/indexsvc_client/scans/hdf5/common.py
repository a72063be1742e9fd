"""What the HDF5 layouts share."""

import re
from pathlib import Path

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc_client.scans.base import Scan, ScanOptions
from indexsvc_client.scans.npy import read_slices, split_shape


class Hdf5Scan(Scan):
    """Patterns in one dataset."""

    def __init__(self, path: Path, patterns: h5py.Dataset) -> None:
        self.count, self.own_shape = split_shape(patterns.shape or (), f"{patterns.name} in {path}")
        super().__init__(path, patterns.shape[-2:], patterns.dtype)
        self._patterns = patterns

    def _read(self, start: int, count: int) -> Array:
        return read_slices(self._patterns, start, count)


def choose_scan(path: Path, names: list[str], options: ScanOptions) -> tuple[str, list[str]]:
    """The scan that was asked for or else the first, and a note if there are others."""
    names = sorted(names, key=lambda name: [part.zfill(12) for part in re.split(r"(\d+)", name)])
    listing = ", ".join(map(repr, names))
    if options.name is None:
        return names[0], [f"Reading {names[0]!r}, the first of {listing}. --scan picks another."] if names[1:] else []
    if options.name.strip("/") not in names:
        raise FormatError(f"{path} has no scan named {options.name!r}. It has {listing}.")
    return options.name.strip("/"), []


def small_array(group: h5py.Group, name: str, most: int) -> Array | None:
    """A dataset of numbers, if it is there and has 1 to `most` values."""
    dataset = group.get(name)
    if isinstance(dataset, h5py.Dataset) and dataset.dtype.kind in "uifb" and 0 < (dataset.size or 0) <= most:
        return np.asarray(dataset[()])
    return None
