"""Thermo Fisher's `.pat` files. The layout follows PyEBSDIndex's reader.

After the header, and a static background if there is one, each record has a point's column and row and 16-bit pixels.
"""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc.errors import FormatError, InputError
from indexsvc.files import sibling
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans.base import MAX_PATTERN_SIDE
from indexsvc_client.io.scans.binary import BinaryScan
from indexsvc_client.io.scans.options import ScanOptions

_HEADER = struct.Struct("<5IhBh")
_PIXEL = np.dtype("<u2")
_POSITION_BYTES = 8
_NEWEST_VERSION = 1
#: How many records are held against the raster before the others are taken to follow it.
_SAMPLED_POSITIONS = 64
#: The `.ebsd` file beside the patterns has the step in µm, as a float64 this far before its end.
_STEP_FROM_END_BYTES = 45
_STEP_RANGE_UM = (1e-4, 2000)


class _Header(NamedTuple):
    version: int
    cols: int
    rows: int
    width: int
    height: int
    is_map: int  # −1 for true, and 0 for single points
    bits: int
    has_background: int  # likewise


def recognises(start: bytes) -> bool:
    """Whether a file's first bytes are a plausible header. The format has no signature."""
    if len(start) < _HEADER.size:
        return False
    header = _Header(*_HEADER.unpack_from(start))
    return (
        1 <= header.version < 32
        and all(2 <= side <= MAX_PATTERN_SIDE for side in (header.width, header.height))
        and {header.is_map, header.has_background} <= {0, -1}
        and 8 <= header.bits <= 16
    )


class ThermoScan(BinaryScan):
    """A `.pat` file whose first bytes are `start`."""

    format = "Thermo Fisher binary"

    def __init__(self, path: Path, start: bytes, options: ScanOptions) -> None:
        header = _Header(*_HEADER.unpack_from(start))
        if header.version > _NEWEST_VERSION:
            raise FormatError(
                f"{path} is Thermo Fisher's pattern file of version {header.version}, and only version 1 can be read. "
                "Export it as .tfs.hdf5."
            )
        background = np.zeros((header.height, header.width), _PIXEL)
        offset = _HEADER.size + (background.nbytes if header.has_background else 0)
        super().__init__(path, offset, background.shape, _PIXEL, prefix_bytes=_POSITION_BYTES)
        if not options.growing:
            self._check_whole()
        stored = self.whole_patterns
        if header.is_map and header.rows and header.cols and not options.map_shape:
            count = max(header.rows * header.cols, stored)
            self._lay_out(count, options, (header.rows, header.cols), stored=stored, x_um=_step_beside(path))
            self._follow_positions(options)
        else:
            self._lay_out(stored, options, x_um=_step_beside(path) if options.map_shape else None)
        if header.has_background and self.file_bytes >= offset:
            self._read_into(_HEADER.size, background)
            self.state_background(background if background.any() else None)

    def _follow_positions(self, options: ScanOptions) -> None:
        """Place the patterns where their records say, if that is not row by row."""
        sample = np.union1d(spread_sample(self.stored, _SAMPLED_POSITIONS), np.arange(min(self.stored, 2)))
        col, row = self._positions(sample).T
        is_stated = (col > 0) | (row > 0)  # A record that is not yet written has zeros.
        if ((col == self.grid.col[sample]) & (row == self.grid.row[sample]))[is_stated].all():
            return
        if options.growing:
            raise FormatError(f"The patterns of {self} do not come row by row. Index it when it is complete.")
        positions = self._positions(np.arange(self.stored)).astype(np.int64)
        col, row = (positions - positions.min(axis=0)).T
        try:
            col, row = (lines // max(1, np.gcd.reduce(lines)) for lines in (col, row))
            grid = MapGrid(row, col, self.grid.hexagonal, self.grid.step_um)
            grid.check_distinct()
        except InputError:
            grid = MapGrid.full((0, 0))
        if grid.shape == self.grid.shape:
            self.grid = grid
        else:
            self.metadata.warnings.append(
                f"The positions in {self} do not fill its map, so the patterns were taken to come row by row."
            )

    def _positions(self, numbers: Array) -> Array:
        """The column and row (n, 2) that some records state."""
        positions = np.empty((len(numbers), 2), "<u4")
        for position, number in zip(positions, numbers.tolist(), strict=True):
            self._read_into(self._offset + number * self.record_bytes, position)
        return positions


def _step_beside(path: Path) -> float | None:
    """The step in µm, from the `.ebsd` file of the same name."""
    try:
        if not (map_path := sibling(path, f"{path.stem}.ebsd")):
            return None
        with map_path.open("rb") as file:
            file.seek(-_STEP_FROM_END_BYTES, 2)
            (step_um,) = struct.unpack("<d", file.read(8))
    except OSError:
        return None
    return step_um if _STEP_RANGE_UM[0] < step_um < _STEP_RANGE_UM[1] else None
