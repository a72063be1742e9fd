"""EDAX's `.up1` and `.up2` files, with the `.ang` beside them for the grid and the geometry."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.errors import FormatError
from indexsvc.files import sibling
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.maps import OrientationMap, read_map
from indexsvc_client.scans.base import MAX_PATTERN_SIDE, MAX_POINTS, ScanOptions
from indexsvc_client.scans.binary import BinaryScan

_HEADER, _MAP_HEADER = struct.Struct("<4I"), struct.Struct("<BIIBdd")


def recognises(start: bytes) -> bool:
    if len(start) < _HEADER.size:
        return False
    version, width, height, offset = _HEADER.unpack_from(start)
    return (
        1 <= version < 32 and all(2 <= side <= MAX_PATTERN_SIDE for side in (width, height)) and 16 <= offset < 1 << 16
    )


def _own_grid(cols: int, rows: int, hexagonal: bool, counts: tuple[int, ...]) -> MapGrid:
    """On a hexagonal grid every other row is one point short, unless the number of patterns shows otherwise."""
    if hexagonal and rows * cols not in counts:
        return MapGrid.staggered((rows, cols))
    return replace(MapGrid.full((rows, cols)), hexagonal=hexagonal)


class EdaxScan(BinaryScan):
    format = "EDAX binary"

    def __init__(self, path: Path, start: bytes, options: ScanOptions) -> None:
        version, width, height, offset = _HEADER.unpack_from(start)
        if version not in (1, 3, 4):
            raise FormatError(f"{path} is an EDAX pattern file of version {version}. Versions 1, 3 and 4 can be read.")
        if version > 1 and min(len(start), offset) < _HEADER.size + _MAP_HEADER.size:
            raise FormatError(f"{path} is truncated: it ends inside its header.")
        extra, cols, rows, hexagonal, dx, dy = _MAP_HEADER.unpack_from(start, _HEADER.size) if version > 1 else (0,) * 6
        if rows * cols > MAX_POINTS:
            raise FormatError(f"{path} claims {rows * cols:,} patterns. The limit is {MAX_POINTS:,}.")
        ang = self._sidecar(path, options)
        promised = len(ang.grid) if isinstance(ang, OrientationMap) else rows * cols
        super().__init__(path, offset, (height, width), _pixel_type(path, offset, width * height, promised, extra))
        stored, grid = self.whole_patterns, None
        if not options.growing:
            self.check_whole()
            if 2 * (stored + 1) < rows * cols:  # before a grid of the claimed size is made
                raise FormatError(f"{path} is truncated: it holds {stored:,} of its {rows * cols:,} patterns.")
        if rows * cols:
            counts = (stored, stored - extra) if not options.growing else () if isinstance(ang, str) else (promised,)
            grid = _own_grid(cols, rows, bool(hexagonal), counts)
            grid = grid.with_step(dx, dy) if 0 < dx < np.inf and 0 < dy < np.inf else grid
        if isinstance(ang, OrientationMap):
            if grid is None and (options.growing or options.map_shape or len(ang.grid) >= stored):
                order = np.lexsort((ang.grid.col, ang.grid.row))
                grid = MapGrid(ang.grid.row[order], ang.grid.col[order], ang.grid.hexagonal, ang.grid.step_um)
            self.metadata.reference = ang
            self.state_geometry("tsl", **ang.geometry)
            self.metadata.notes.append(f"Read {ang.source} beside the patterns.")
        else:
            self.metadata.notes.append(ang)
        # Version 3 may end in a stated number of patterns that belong to no point.
        count = stored if grid is None or options.map_shape or stored > len(grid) + extra else len(grid)
        self._lay_out(count, options, grid, stored)

    @staticmethod
    def _sidecar(path: Path, options: ScanOptions) -> OrientationMap | str:
        """The `.ang`, or a note on why there is none."""
        found = sibling(path, f"{path.stem}.ang")
        if found is None:
            return f"There is no {path.stem}.ang beside the patterns to give their geometry."
        try:
            return read_map(found)
        except FormatError as error:
            return f"The .ang beside the patterns is not used{' yet' if options.growing else ''}. {error}"


def _pixel_type(path: Path, offset: int, pixels: int, points: int, extra: int) -> np.dtype:
    """The header does not say. The name does; and for a renamed file, its length."""
    if path.suffix.lower() in (".up1", ".up2"):
        return np.dtype(f"<u{path.suffix[-1]}")
    for size in (1, 2):
        if points and path.stat().st_size - offset in (size * pixels * points, size * pixels * (points + extra)):
            return np.dtype(f"<u{size}")
    raise FormatError(f"{path} is an EDAX pattern file, but does not say if it has 8 or 16 bits. Name it .up1 or .up2.")
