"""Oxford's `.ebsp` and `.uebsp` files.

A file has, in this order:

- minus its version as an int64, except in version 0, and from version 4 one more byte;
- a table with the offset of each point's record as an int64, or 0 for a point with no pattern;
- the records, in any order.

A record has, in this order:

- from version 5, the point's column and row on the map;
- a header, and the pixels;
- from version 1, a footer with the beam's x and y. From version 2 each of these is optional and follows a flag byte.

The table runs row by row from the top left of the map. The beam's y is positive upwards.
"""

import struct
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError, InputError
from indexsvc_client.grid.coordinates import grid_from_coordinates
from indexsvc_client.grid.limits import MAX_POINTS
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans.binary import BinaryScan
from indexsvc_client.io.scans.options import ScanOptions

_NEWEST_VERSION = 6
#: A file is taken for Oxford's if it starts with minus a version below this.
_VERSION_LIMIT = 64
#: The size of the version, and of each entry of the table.
_INT64_BYTES = 8
#: How much of the table is read at a time.
_TABLE_CHUNK_BYTES = 1 << 20

#: The column and row with which a record starts, from version 5.
_MAP_POSITION = struct.Struct("<2i")
#: The fields of `_RecordHeader`.
_RECORD_HEADER = struct.Struct("<4i")
#: The footer of version 1: x and y.
_PLAIN_FOOTER = struct.Struct("<2d")
#: A later footer that has both coordinates: a flag, x, a flag and y.
_FLAGGED_FOOTER = struct.Struct("<xdxd")
#: Where the second flag lies in that footer.
_Y_FLAG_BYTE = 9
#: The size of a later footer that has only its two flags.
_EMPTY_FOOTER_BYTES = 2

#: The beam stays in its row if y changes by at most this fraction of its largest change.
_SAME_ROW_FRACTION = 0.1
#: The x and y of a record that states none.
_NO_POSITION = (np.nan, np.nan)
#: The x and y of a record whose footer is cut off by the end of the file.
_CUT_OFF = (np.inf, np.inf)

#: The offsets and positions of the file that is being followed, by its path and the length of its table. Such a file is
#: opened again and again. Its records do not move, so the position of each is read only once.
_followed: dict[tuple[Path, int], tuple[Array, Array]] = {}


class _RecordHeader(NamedTuple):
    compressed: int
    height: int
    width: int
    pattern_bytes: int

    @property
    def has_8_or_16_bits(self) -> bool:
        """Whether the stated size is that of one or two bytes for each pixel."""
        pixels = self.height * self.width
        return self.pattern_bytes in (pixels, 2 * pixels)


def recognises(path: Path, start: bytes) -> bool:
    """Whether a file whose first bytes are `start` is Oxford's, by its content or else by its suffix."""
    first = _first_number(start)
    if len(start) >= _INT64_BYTES and -_VERSION_LIMIT < first < 0:
        return True
    # Version 0 starts with its first offset, at which there must be a record.
    if _INT64_BYTES <= first < path.stat().st_size - _RECORD_HEADER.size:
        with path.open("rb") as file:
            header = _read_record_header(file, first)
        if header.compressed in (0, 1) and min(header.height, header.width) > 1 and header.has_8_or_16_bits:
            return True
    return path.suffix.lower() in (".ebsp", ".uebsp")


class OxfordScan(BinaryScan):
    """An uncompressed `.ebsp` file whose first bytes are `start`. `labels` are the points' entries in its table."""

    format = "Oxford binary"
    sparse = True

    def __init__(self, path: Path, start: bytes, options: ScanOptions) -> None:
        self._version = max(0, -_first_number(start))
        if self._version > _NEWEST_VERSION:
            raise FormatError(
                f"{path} is an .ebsp file of version {self._version}; up to {_NEWEST_VERSION} can be read. Export it "
                "as .h5oina."
            )
        self._has_map_positions = self._version >= 5
        # This and `_footer_start` count bytes from the start of a record.
        self._header_start = _MAP_POSITION.size if self._has_map_positions else 0

        file_bytes = path.stat().st_size
        with path.open("rb") as file:
            table = _read_table(path, file, _table_start(self._version))
            last_possible_offset = file_bytes - self._header_start - _RECORD_HEADER.size
            if not ((table > 0) & (table <= last_possible_offset)).any():
                raise FormatError(f"{path} holds no patterns, or is truncated.")
            first_record = int(table[table > 0].min())
            header = _read_record_header(file, first_record + self._header_start)
        _check_record(path, header.compressed, header.has_8_or_16_bits and min(header.height, header.width) > 0)
        pixel_bytes = header.pattern_bytes // (header.height * header.width)
        super().__init__(path, 0, (header.height, header.width), np.dtype(f"<u{pixel_bytes}"))
        self._first_header = header
        self._footer_start = self._header_start + _RECORD_HEADER.size + header.pattern_bytes

        self.announced = len(table)
        self.labels, positions = self._find_whole_records(table, file_bytes, options.growing)
        self._record_offsets = table[self.labels]
        self._place_records(positions, len(table), options)
        if not options.growing and self.labels[-1] == len(self) - 1 < len(table) - 1:
            self.metadata.warnings.append(
                f"{self} has patterns for only the first {len(self):,} of its {len(table):,} points. If it is still "
                "being written, use `follow=True`."
            )

    def _find_whole_records(self, table: Array, file_bytes: int, growing: bool) -> tuple[Array, Array]:
        """The table entries (n,) whose records are complete, and the x and y (n, 2) that those state."""
        listed = np.flatnonzero(table)
        shortest_record = self._footer_start + _shortest_footer_bytes(self._version)
        candidates = listed[table[listed] <= file_bytes - shortest_record]
        positions = self._read_positions(table, candidates, growing)
        has_whole_footer = ~np.isinf(positions).any(axis=1)
        whole = candidates[has_whole_footer]
        if len(whole) < len(listed) and not growing:
            raise FormatError(f"{self} is truncated: it holds {len(whole):,} of its {len(listed):,} patterns.")
        if len(np.unique(table[listed])) < len(listed):
            raise FormatError(f"{self} is damaged: two of its points have the same record.")
        return whole, positions[has_whole_footer]

    def _read_positions(self, table: Array, entries: Array, growing: bool) -> Array:
        """The x and y (entries, 2) of some records: on the map from version 5, and before that of the beam."""
        key = (Path(str(self.path)), len(table))
        positions = np.full((len(table), 2), np.inf)
        if growing and key in _followed:
            earlier_table, earlier_positions = _followed[key]
            unchanged = earlier_table == table
            positions[unchanged] = earlier_positions[unchanged]

        position_start = 0 if self._has_map_positions else self._footer_start
        unread = entries[np.isinf(positions[entries, 0])]
        for entry in unread.tolist():
            self._file.seek(int(table[entry]) + position_start)
            positions[entry] = self._unpack_position(self._file.read(_FLAGGED_FOOTER.size))

        _followed.clear()
        if growing:
            _followed[key] = (table, positions)
        return positions[entries]

    def _unpack_position(self, content: bytes) -> tuple[float, ...]:
        if self._has_map_positions:
            return _MAP_POSITION.unpack_from(content)
        return self._unpack_footer(content)

    def _unpack_footer(self, content: bytes) -> tuple[float, ...]:
        if self._version == 0:
            return _NO_POSITION
        if self._version == 1:
            return _PLAIN_FOOTER.unpack_from(content)
        lacks_x = not content[0]
        lacks_y = len(content) > _Y_FLAG_BYTE and not content[_Y_FLAG_BYTE]
        if lacks_x or lacks_y:
            return _NO_POSITION
        if len(content) < _FLAGGED_FOOTER.size:
            return _CUT_OFF
        return _FLAGGED_FOOTER.unpack(content)

    def _place_records(self, positions: Array, table_length: int, options: ScanOptions) -> None:
        """Lay the patterns out by their stated positions, or else row by row in the order of the table."""
        grid = self._stated_grid(positions, table_length, options.growing) if options.map_shape is None else None
        has_positions = grid is not None
        if grid is None:
            rows, cols = options.map_shape or (1, table_length)
            if rows * cols != table_length:
                raise FormatError(f"{self} has {table_length:,} points, which do not make a map of {rows}×{cols}.")
            row, col = np.divmod(self.labels, cols)
            grid = MapGrid(row, col)
        if grid.step_um is None and (has_positions or options.map_shape):
            grid = replace(grid, step_um=self._beam_steps(grid))
        self._lay_out_sparse(grid, options, has_positions)

    def _stated_grid(self, positions: Array, table_length: int, growing: bool) -> MapGrid | None:
        """The grid on which the records' positions lie. None if any is missing, or if they lie on none.

        The table does not set the origin of a growing file, since that could move the points that are already indexed.
        """
        if not len(positions) or not np.isfinite(positions).all():
            return None
        x, y = positions.T
        if not self._has_map_positions:
            x, y = _from_top_left(x, y)
        elif not growing and (raster := _raster_grid(y.astype(int), x.astype(int), self.labels, table_length)):
            return raster
        try:
            grid = grid_from_coordinates(x, y, in_micrometres=not self._has_map_positions)
        except InputError as error:
            self.metadata.notes.append(f"The stored positions are not used. {error}")
            return None
        raster = None if growing or grid.hexagonal else _raster_grid(grid.row, grid.col, self.labels, table_length)
        return grid if raster is None else replace(raster, step_um=grid.step_um)

    def _beam_steps(self, grid: MapGrid) -> tuple[float, float] | None:
        """The steps in µm, from the beam's positions at the map's four edges. None if the records do not have them."""
        if not len(grid):
            return None
        steps = []
        for axis, line in enumerate((grid.col, grid.row)):
            if np.ptp(line):
                first_um = self._beam_position(int(line.argmin()))[axis]
                last_um = self._beam_position(int(line.argmax()))[axis]
                steps.append(float(f"{abs(last_um - first_um) / np.ptp(line):.6g}"))
        # A single row or column shows only one step, which then serves for both.
        return (steps[0], steps[-1]) if steps else None

    def _beam_position(self, number: int) -> tuple[float, ...]:
        self._file.seek(int(self._record_offsets[number]) + self._footer_start)
        return self._unpack_footer(self._file.read(_FLAGGED_FOOTER.size))

    def _read(self, start: int, count: int) -> Array:
        records = np.empty((count, self._footer_start - self._header_start), np.uint8)
        for record, offset in zip(records, self._record_offsets[start : start + count].tolist(), strict=True):
            self._read_into(offset + self._header_start, record)
            header = _RECORD_HEADER.unpack_from(record.data)
            compressed = header[0]
            _check_record(self, compressed, header == self._first_header)
        pixels = np.ascontiguousarray(records[:, _RECORD_HEADER.size :])
        return pixels.view(self.dtype).reshape(count, *self.pattern_shape)


def _from_top_left(x: Array, y: Array) -> tuple[Array, Array]:
    """The beam's coordinates, given in the order of the table, with the signs that make them grow along it."""
    if y[-1] < y[0]:
        y = -y
    y_moves = np.abs(np.diff(y))
    along_row = y_moves <= _SAME_ROW_FRACTION * y_moves.max(initial=0)
    if np.sign(np.diff(x)[along_row]).sum() < 0:
        x = -x
    return x, y


def _raster_grid(row: Array, col: Array, entries: Array, table_length: int) -> MapGrid | None:
    """The points' places in the whole table, if that is a raster which agrees with their rows and columns.

    This keeps the map's origin when its first rows or columns have no stored patterns.
    """
    rows_apart = int(row[-1]) - int(row[0])
    if rows_apart <= 0:
        return None
    cols = (int(entries[-1] - entries[0]) - (int(col[-1]) - int(col[0]))) // rows_apart
    if cols <= 0 or table_length % cols:
        return None
    raster_row, raster_col = np.divmod(entries, cols)
    if np.ptp(raster_row - row) or np.ptp(raster_col - col):
        return None
    return MapGrid(raster_row, raster_col)


def _first_number(start: bytes) -> int:
    return int.from_bytes(start[:_INT64_BYTES], "little", signed=True)


def _table_start(version: int) -> int:
    if version == 0:
        return 0
    if version < 4:
        return _INT64_BYTES
    return _INT64_BYTES + 1


def _shortest_footer_bytes(version: int) -> int:
    if version == 0:
        return 0
    if version == 1:
        return _PLAIN_FOOTER.size
    return _EMPTY_FOOTER_BYTES


def _read_table(path: Path, file: BinaryIO, start: int) -> Array:
    """Read the table of offsets. It has no stated length: it ends where the earliest record begins."""
    chunks = []
    position = start
    end = path.stat().st_size  # The table cannot go beyond this. Each offset that is read may bring it nearer.
    file.seek(start)
    while position + _INT64_BYTES <= end:
        entries = min(end - position, _TABLE_CHUNK_BYTES) // _INT64_BYTES
        chunk = np.frombuffer(file.read(entries * _INT64_BYTES), "<i8")
        end_after_entry = np.minimum(end, np.minimum.accumulate(np.where(chunk > 0, chunk, end)))
        end_before_entry = np.append(end, end_after_entry[:-1])
        in_table = position + _INT64_BYTES * np.arange(1, len(chunk) + 1) <= end_before_entry
        count = len(chunk) if in_table.all() else int(np.argmin(in_table))
        chunks.append(chunk[:count])
        position += _INT64_BYTES * count
        end = int(end_after_entry[count - 1])
        if position > start + _INT64_BYTES * MAX_POINTS:
            raise FormatError(f"{path} claims more than the limit of {MAX_POINTS:,} patterns.")
    table = np.concatenate(chunks) if chunks else np.zeros(0, np.int64)
    if ((table != 0) & (table < position)).any():
        raise FormatError(f"{path} is damaged or truncated: its table of patterns points into itself.")
    return table


def _read_record_header(file: BinaryIO, offset: int) -> _RecordHeader:
    file.seek(offset)
    return _RecordHeader(*_RECORD_HEADER.unpack(file.read(_RECORD_HEADER.size)))


def _check_record(subject: object, compressed: int, has_right_size: bool) -> None:
    if compressed == 1:
        raise FormatError(
            f"{subject} holds compressed patterns, which only Oxford's software decodes. In AZtec, export the map as "
            ".h5oina with its patterns, or the patterns as TIFF."
        )
    if compressed or not has_right_size:
        raise FormatError(f"{subject} is damaged: a pattern's record does not match its size.")
