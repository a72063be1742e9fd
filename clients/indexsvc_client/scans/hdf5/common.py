"""What the HDF5 layouts share. Shapes are taken from the data, and all else is optional."""

import re
from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import FormatError
from indexsvc.files import hdf5_value
from indexsvc.forward.detector import bruker_pc
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.maps import OrientationMap
from indexsvc_client.scans.base import Scan, ScanOptions
from indexsvc_client.scans.npy import read_slices, split_shape

_LARGEST_CHUNK_BYTES = 4 << 30


class Hdf5Scan(Scan):
    """Patterns in one dataset. A maker's layout adds `_describe`."""

    format = "HDF5 dataset"
    fills_in_place = True
    PATTERNS: tuple[str, ...] = ()
    VOLTAGE: str | None = None

    @classmethod
    def find_patterns(cls, group: h5py.Group) -> list[h5py.Dataset]:
        """The group's sets of patterns in this layout, the preferred one first."""
        return [
            dataset
            for name in cls.PATTERNS
            if isinstance(dataset := group.get(name), h5py.Dataset) and dataset.ndim > 1
        ]

    def __init__(self, path: Path, group: h5py.Group, patterns: h5py.Dataset, options: ScanOptions) -> None:
        self.count, self.own_shape = split_shape(patterns.shape or (), f"{patterns.name} in {path}")
        super().__init__(path, patterns.shape[-2:], patterns.dtype)
        if patterns.chunks and np.prod(patterns.chunks, dtype=float) * patterns.dtype.itemsize >= _LARGEST_CHUNK_BYTES:
            raise FormatError(
                f"{path} stores its patterns in chunks of {shape_text(patterns.chunks)}, too large to read."
            )
        if self.count and not patterns.is_virtual and not patterns.external and not patterns.id.get_storage_size():
            raise FormatError(f"{path} has room for {self.count:,} patterns, but none were written.")
        self._group, self._patterns = group, patterns
        self._stored_as: slice | Array = slice(None)
        self._describe(options)
        if self.VOLTAGE:
            self.state_voltage(self._number(self.VOLTAGE))

    def _describe(self, options: ScanOptions) -> None:
        self._lay_out(self.count, options, self.own_shape)

    def _number(self, name: str) -> float | None:
        value = hdf5_value(self._group, name)
        return float(value) if isinstance(value, int | float) and np.isfinite(value) else None

    def _array(self, name: str, most: int) -> Array | None:
        """A dataset of numbers, if it is there and has 1 to `most` values."""
        dataset = self._group.get(name)
        if isinstance(dataset, h5py.Dataset) and dataset.dtype.kind in "uifb" and 0 < (dataset.size or 0) <= most:
            return np.asarray(dataset[()])
        return None

    def _each_point(self, *names: str) -> Array | None:
        """Datasets with a row for each stored pattern, side by side; None unless all are there."""
        found = [self._array(name, 3 * self.count) for name in names]
        columns = [
            values.reshape(self.count, -1)
            for values in found
            if values is not None and self.count in (len(np.atleast_1d(values)), values.size)
        ]
        return np.hstack(columns) if len(columns) == len(names) else None

    def _mean_pc(self, *names: str) -> list[float] | None:
        """The mean over the points that have one."""
        found = [self._array(name, self.count) for name in names]
        usable = [values[np.isfinite(values) & (values != 0)] for values in found if values is not None]
        return (
            [float(values.mean(dtype=float)) for values in usable]
            if len(usable) == 3 and all(map(len, usable))
            else None
        )

    def _state_centres(self, convention: str, *names: str) -> None:
        """Each point's own pattern centre, once the mean is known to be sound."""
        centres = self._each_point(*names)
        if centres is not None and centres.shape[1] == 3 and "pc" in self.metadata.geometry:
            centres = np.column_stack(bruker_pc(list(centres[self._stored_as].T), convention, self.pattern_shape))
            sound = (np.abs(centres - self.metadata.geometry["pc"]) < 0.2).all(axis=1)
            if sound.any() and np.ptp(centres[sound], axis=0).any():
                self.metadata.centres = np.where(sound[:, None], centres, np.nan)

    def _header_shape(self, rows: str, cols: str) -> tuple[int, int] | None:
        shape = int(self._number(rows) or 0), int(self._number(cols) or 0)
        return self.own_shape or (shape if min(shape) > 0 else None)

    def _keep_only(self, kept: Array, grid: MapGrid, options: ScanOptions) -> None:
        """Lay out a region of interest: `grid` has the positions of the stored patterns that are `kept`."""
        self._stored_as = np.flatnonzero(kept)
        self._lay_out(len(grid), options, grid)

    def _state_background(self, name: str) -> None:
        self.state_background(self._array(name, self.pattern_shape[0] * self.pattern_shape[1]))

    def _state_reference(self, frame: str, phase: Array | None, euler_rad: Array | None) -> None:
        """The maker's own orientations, unless they are placeholders. A negative phase is not indexed."""
        if phase is not None and euler_rad is not None and euler_rad.shape[1] == 3:
            phase, euler_rad = (
                np.nan_to_num(phase.ravel()[self._stored_as], nan=-1),
                euler_rad[self._stored_as].astype(float),
            )
            phase = np.where((np.abs(euler_rad) < 7).all(axis=1) & (phase >= 0) & (phase < 1000), phase, -1).astype(
                np.int32
            )
            if (phase >= 0).any() and np.ptp(euler_rad[phase >= 0]) > 0:
                self.metadata.reference = OrientationMap("the scan's file", frame, self.grid, phase, euler_rad)

    def _read(self, start: int, count: int) -> Array:
        if isinstance(self._stored_as, slice):
            return read_slices(self._patterns, start, count)
        numbers = self._stored_as[start : start + count]
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
        return np.concatenate([read_slices(self._patterns, int(run[0]), len(run)) for run in runs])


def natural_order(names: Iterable[str]) -> list[str]:
    """Scan 2 before Scan 10."""
    return sorted(
        names, key=lambda name: [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
    )
