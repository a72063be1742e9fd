"""Patterns in an HDF5 dataset, whatever the layout around it. Shapes are taken from the data."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from indexsvc.arrays import Array, shape_text, size_text
from indexsvc.errors import FormatError
from indexsvc.files import check_filters, filter_names
from indexsvc_client.grid.limits import check_claim, check_room
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.hdf5.chunks import is_deflated, is_falsely_lz4, read_deflated, read_plain
from indexsvc_client.io.scans.npy import read_slices, split_shape
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.vendor_maps.model import OrientationMap

#: The `source` of a map that is in the same file as its patterns.
OWN_MAP_SOURCE = "the scan's file"

#: This much of the start of a chunk shows whether it was written over.
_SAMPLED_CHUNK_BYTES = 1 << 16
#: A dataset whose chunks are this large is refused.
_MAX_CHUNK_BYTES = 4 << 30
#: A dataset of more than this many bytes is refused if it is this many times as large as what the file stores of it.
_FREE_BYTES = 256 << 20
_MOST_COMPRESSION = 10_000
#: `check_claim` is for maps, whose points compress far better than patterns do.
_LEAST_PATTERN_BYTES = 32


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
        self._check_storage(options.growing)
        self._unpack = read_deflated if not options.growing and is_deflated(patterns) else None
        if is_falsely_lz4(patterns):
            self._unpack = read_plain
            self.metadata.notes.append("The patterns are marked as compressed with LZ4, but are stored as they are.")
        self._read_metadata(options)
        self._file = self.resources.enter_context(Path(patterns.file.filename).open("rb", buffering=0))  # noqa: SIM115

    def _check_storage(self, growing: bool) -> None:
        patterns = self._patterns
        if patterns.chunks and np.prod(patterns.chunks, dtype=float) * patterns.dtype.itemsize >= _MAX_CHUNK_BYTES:
            raise FormatError(
                f"{self} stores its patterns in chunks of {shape_text(patterns.chunks)}, too large to read."
            )
        check_filters(patterns)
        if patterns.is_virtual or patterns.external:  # The patterns are in other files.
            check_room(self, self._count)
            return
        stored_bytes = patterns.id.get_storage_size()
        if self._count and not stored_bytes:
            raise FormatError(f"{self} has room for {self._count:,} patterns, but none were written.")
        if growing:
            check_room(self, self._count)
        elif patterns.nbytes > max(_FREE_BYTES, _MOST_COMPRESSION * stored_bytes):
            raise FormatError(
                f"{self} has room for {self._count:,} patterns, or {size_text(patterns.nbytes)}, but next to none were "
                f"written: they take {size_text(stored_bytes)}. It is damaged, or its scan has hardly begun."
            )
        else:
            check_claim(self, self._count, stored_bytes // _LEAST_PATTERN_BYTES)

    def _read_metadata(self, options: ScanOptions) -> None:
        """Lay the patterns out, and record what else the file states."""
        self._lay_out(self._count, options, self._dataset_map_shape)

    def _read(self, start: int, count: int) -> Array:
        if isinstance(self._kept, slice):
            return self._read_run(start, count)
        numbers = self._kept[start : start + count]
        consecutive_runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
        return np.concatenate([self._read_run(int(run[0]), len(run)) for run in consecutive_runs])

    def _as_stored(self, number: int) -> bytes:
        patterns = self._patterns
        if patterns.chunks is None:
            return super()._as_stored(number)
        stored_number = number if isinstance(self._kept, slice) else self._kept[number]
        place = [*np.unravel_index(stored_number, patterns.shape[:-2]), 0, 0]
        corner = tuple(int(index - index % side) for index, side in zip(place, patterns.chunks, strict=True))
        try:
            chunk = patterns.id.get_chunk_info_by_coord(corner)
            self._file.seek(chunk.byte_offset or 0)
            return self._file.read(min(chunk.size, _SAMPLED_CHUNK_BYTES))
        except (OSError, RuntimeError, ValueError) as error:
            raise FormatError(f"{self} cannot be read at pattern {number:,}.") from error

    def _read_run(self, start: int, count: int) -> Array:
        unpacked = self._unpack(self._patterns, start, count) if self._unpack else None
        try:
            return read_slices(self._patterns, start, count) if unpacked is None else unpacked
        except OSError as error:
            if "filter" not in str(error):
                raise
            raise FormatError(
                f"{self} is damaged in patterns {start:,} to {start + count - 1:,}: their compression, "
                f"{' and '.join(filter_names(self._patterns))}, cannot be undone."
            ) from error

    def _state_reference(self, frame: str, orientations: tuple[Array, Array] | None, **more: Any) -> None:
        """Record the vendor's phases and Euler angles, from `checked_orientations`, and `more` of `OrientationMap`."""
        if orientations:
            self.metadata.reference = OrientationMap(OWN_MAP_SOURCE, frame, self.grid, *orientations, **more)
