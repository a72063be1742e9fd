"""Oxford's `.ebsp` and `.uebsp` files: a table of offsets, and a record for each pattern that was stored."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError, InputError
from indexsvc_client.analysis.coordinates import grid_from_coordinates
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.scans.base import MAX_POINTS, ScanOptions
from indexsvc_client.scans.binary import BinaryScan

_NEWEST_VERSION = 6
_SHAPE = struct.Struct("<4i")  # compressed, rows, columns, bytes

# While a file is followed it is opened again and again. Records do not move, so their positions are read only once.
_followed: dict[tuple[Path, int], tuple[Array, Array]] = {}


def recognises(path: Path, start: bytes) -> bool:
    """Later versions start with minus their number. Version 0 starts with its first offset, where a record must be."""
    first = int.from_bytes(start[:8], "little", signed=True)
    if len(start) >= 8 and -64 < first < 0:
        return True
    if 8 <= first < path.stat().st_size - _SHAPE.size:
        with path.open("rb") as file:
            file.seek(first)
            compressed, rows, cols, size = _SHAPE.unpack(file.read(_SHAPE.size))
        if compressed in (0, 1) and min(rows, cols) > 1 and size in (rows * cols, 2 * rows * cols):
            return True
    return path.suffix.lower() in (".ebsp", ".uebsp")


def _offsets(path: Path, file: BinaryIO, table: int) -> Array:
    """The table has no stated length. It ends where the first record begins."""
    chunks, end, position = [], path.stat().st_size, table
    file.seek(table)
    while position + 8 <= end:
        chunk = np.frombuffer(file.read(min(end - position, 1 << 20) // 8 * 8), "<i8")
        ends = np.minimum(end, np.minimum.accumulate(np.where(chunk > 0, chunk, end)))
        inside = position + 8 * np.arange(1, len(chunk) + 1) <= np.append(end, ends[:-1])
        count = len(chunk) if inside.all() else int(np.argmin(inside))
        chunks.append(chunk[:count])
        position, end = position + 8 * count, int(ends[count - 1])
        if position > table + 8 * MAX_POINTS:
            raise FormatError(f"{path} claims more than the limit of {MAX_POINTS:,} patterns.")
    offsets = np.concatenate(chunks) if chunks else np.zeros(0, np.int64)
    if ((offsets != 0) & (offsets < position)).any():
        raise FormatError(f"{path} is damaged or truncated: its table of patterns points into itself.")
    return offsets


class OxfordScan(BinaryScan):
    format = "Oxford binary"
    sparse = True

    def __init__(self, path: Path, start: bytes, options: ScanOptions) -> None:
        self._version = version = max(0, -int.from_bytes(start[:8], "little", signed=True))
        if version > _NEWEST_VERSION:
            raise FormatError(
                f"{path} is an .ebsp file of version {version}; up to {_NEWEST_VERSION} can be read. Export it as "
                f".h5oina."
            )
        self._prefix, size = 8 if version >= 5 else 0, path.stat().st_size
        with path.open("rb") as file:
            offsets = _offsets(path, file, 0 if version == 0 else 8 if version < 4 else 9)
            if not ((offsets > 0) & (offsets <= size - self._prefix - _SHAPE.size)).any():
                raise FormatError(f"{path} holds no patterns, or is truncated.")
            file.seek(int(offsets[offsets > 0].min()) + self._prefix)
            compressed, rows, cols, length = self._expected = _SHAPE.unpack(file.read(_SHAPE.size))
        self._check_record(path, compressed, length in (rows * cols, 2 * rows * cols) and min(rows, cols) > 0)
        super().__init__(path, 0, (rows, cols), np.dtype(f"<u{length // (rows * cols)}"))
        self._footer = self._prefix + _SHAPE.size + length
        self.announced, self.labels = len(offsets), np.flatnonzero(offsets)
        footer = 0 if version == 0 else 16 if version == 1 else 2
        whole = offsets[self.labels] <= size - self._footer - footer
        places = self._places(offsets, self.labels[whole], options.growing)
        whole[whole] = ~np.isinf(places).any(axis=1)
        if not whole.all() and not options.growing:
            raise FormatError(f"{path} is truncated: it holds {whole.sum():,} of its {len(whole):,} patterns.")
        if len(np.unique(offsets[self.labels])) < len(self.labels):
            raise FormatError(f"{path} is damaged: two of its points share a record.")
        self.labels, places = self.labels[whole], places[~np.isinf(places).any(axis=1)]
        self._offsets = offsets[self.labels]
        self._place(places, options)

    @staticmethod
    def _check_record(path: object, compressed: int, sound: bool) -> None:
        if compressed == 1:
            raise FormatError(
                f"{path} holds compressed patterns, which only Oxford's software decodes. In AZtec, export the map as "
                ".h5oina with its patterns, or the patterns as TIFF."
            )
        if compressed or not sound:
            raise FormatError(f"{path} is damaged: a pattern's record does not match its size.")

    def _places(self, offsets: Array, points: Array, growing: bool) -> Array:
        """The points' x and y: on the map from version 5, and before that of the beam. NaN if none; inf if cut off."""
        key, places = (Path(str(self.path)), len(offsets)), np.full((len(offsets), 2), np.inf)
        if growing and key in _followed:
            same = _followed[key][0] == offsets
            places[same] = _followed[key][1][same]
        for point in points[np.isinf(places[points, 0])].tolist():
            self._file.seek(int(offsets[point]) + (0 if self._prefix else self._footer))
            places[point] = self._place_of(self._file.read(18))
        _followed.clear()
        if growing:
            _followed[key] = offsets, places
        return places[points]

    def _place_of(self, content: bytes) -> tuple[float, ...]:
        if self._prefix or self._version == 1:
            return struct.unpack_from("<2i" if self._prefix else "<2d", content)
        if self._version == 0 or not content[0] or (len(content) > 9 and not content[9]):
            return np.nan, np.nan
        return struct.unpack("<xdxd", content) if len(content) == 18 else (np.inf, np.inf)

    def _place(self, places: Array, options: ScanOptions) -> None:
        known = len(places) > 0 and bool(np.isfinite(places).all()) and options.map_shape is None
        if known:
            try:
                grid = grid_from_coordinates(places[:, 0], places[:, 1], in_micrometres=not self._prefix)
            except InputError as error:
                known = False
                self.metadata.notes.append(f"The stored positions are not used. {error}")
        if not known:
            rows, cols = options.map_shape or (1, self.announced or 0)
            if rows * cols != self.announced:
                raise FormatError(f"{self} has {self.announced:,} points, which do not make a map of {rows}×{cols}.")
            grid = MapGrid(*np.divmod(self.labels, cols))
        self._lay_out_sparse(grid, options, known)

    def _read(self, start: int, count: int) -> Array:
        records = np.empty((count, self._footer - self._prefix), np.uint8)
        for record, offset in zip(records, self._offsets[start : start + count].tolist(), strict=True):
            self._read_into(offset + self._prefix, record)
            found = _SHAPE.unpack_from(record.data)
            self._check_record(self, found[0], found == self._expected)
        return np.ascontiguousarray(records[:, _SHAPE.size :]).view(self.dtype).reshape(count, *self.pattern_shape)
