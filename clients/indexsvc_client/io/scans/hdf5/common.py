"""Patterns in an HDF5 dataset, whatever the layout around it. Shapes are taken from the data."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import FormatError
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.hdf5.deflated import is_deflated, read_deflated
from indexsvc_client.io.scans.npy import read_slices, split_shape
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.vendor_maps.model import OrientationMap

#: The `source` of a map that is in the same file as its patterns.
OWN_MAP_SOURCE = "the scan's file"

#: A dataset whose chunks are this large is refused.
_MAX_CHUNK_BYTES = 4 << 30


class Hdf5Scan(Scan):
    """Patterns in one HDF5 dataset. A subclass for a known layout overrides `_read_metadata`.

    Args:
        path: The file.
        group: The scan's group, from which the paths of its datasets start.
        patterns: The dataset of patterns, with two, three or four axes.
        options: The user's options.
    """

    format = "HDF5 dataset"
    fills_in_place = True

    def __init__(self, path: Path, group: h5py.Group, patterns: h5py.Dataset, options: ScanOptions) -> None:
        self._count, self._dataset_map_shape = split_shape(patterns.shape or (), f"{patterns.name} in {path}")
        super().__init__(path, patterns.shape[-2:], patterns.dtype)
        self._group = group
        self._patterns = patterns
        # Which of the dataset's patterns are points of the map: all, or their numbers.
        self._kept: slice | Array = slice(None)
        self._check_storage()
        self._is_deflated = not options.growing and is_deflated(patterns)
        self._read_metadata(options)

    def _check_storage(self) -> None:
        patterns = self._patterns
        if patterns.chunks and np.prod(patterns.chunks, dtype=float) * patterns.dtype.itemsize >= _MAX_CHUNK_BYTES:
            raise FormatError(
                f"{self} stores its patterns in chunks of {shape_text(patterns.chunks)}, too large to read."
            )
        stored_elsewhere = patterns.is_virtual or patterns.external
        if self._count and not stored_elsewhere and not patterns.id.get_storage_size():
            raise FormatError(f"{self} has room for {self._count:,} patterns, but none were written.")

    def _read_metadata(self, options: ScanOptions) -> None:
        """Lay the patterns out, and record what else the file states."""
        self._lay_out(self._count, options, self._dataset_map_shape)

    def _read(self, start: int, count: int) -> Array:
        if isinstance(self._kept, slice):
            return self._read_run(start, count)
        numbers = self._kept[start : start + count]
        consecutive_runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
        return np.concatenate([self._read_run(int(run[0]), len(run)) for run in consecutive_runs])

    def _read_run(self, start: int, count: int) -> Array:
        unpacked = read_deflated(self._patterns, start, count) if self._is_deflated else None
        return read_slices(self._patterns, start, count) if unpacked is None else unpacked

    def _state_reference(self, frame: str, orientations: tuple[Array, Array] | None, **more: Any) -> None:
        """Record the vendor's phases and Euler angles, from `checked_orientations`, and `more` of `OrientationMap`."""
        if orientations:
            self.metadata.reference = OrientationMap(OWN_MAP_SOURCE, frame, self.grid, *orientations, **more)
