"""The limits on the size of a map. They are checked before anything of that size is made."""

import psutil

from indexsvc.arrays import shape_text, size_text
from indexsvc.errors import FormatError, InputError
from indexsvc_client.grid.map_grid import MapGrid

#: The most points that a scan may have.
MAX_POINTS = 200_000_000

#: A file may claim this many points, whatever its size.
_FREE_POINTS = 1_000_000
#: Beyond that it needs a byte for this many. Blank maps are compressed to more than that.
_POINTS_PER_BYTE = 10
#: A map may span this many positions, and this many more for each of its points.
_FREE_POSITIONS = 10_000_000
_POSITIONS_PER_POINT = 20
#: The least memory that a run needs for each point. docs/performance.md has the usual figure.
_RUN_BYTES_PER_POINT = 400


def check_claim(source: object, points: int, file_bytes: int) -> None:
    """Refuse a file that claims more points than the limit, or far more than it has the bytes for."""
    if points > MAX_POINTS:
        raise FormatError(f"{source} claims {points:,} points. The limit is {MAX_POINTS:,}.")
    if points > max(_FREE_POINTS, _POINTS_PER_BYTE * file_bytes):
        raise FormatError(f"{source} claims {points:,} points, and is far too small to hold them. It is damaged.")


def check_span(source: object, grid: MapGrid) -> None:
    """Refuse points that are scattered over so many positions that their map would fill the memory."""
    rows, cols = grid.shape
    if rows * cols > _FREE_POSITIONS + _POSITIONS_PER_POINT * len(grid):
        raise FormatError(
            f"The {len(grid):,} points of {source} span {shape_text((rows, cols))} positions, too many for a map."
        )


def check_room(source: object, points: int) -> None:
    """Refuse a run whose result cannot fit in this computer's memory."""
    needed, memory = points * _RUN_BYTES_PER_POINT, psutil.virtual_memory().total
    if needed > memory:
        raise InputError(
            f"The result for the {points:,} points of {source} needs over {size_text(needed)} of memory, and this "
            f"computer has {size_text(memory)}. Index the finished scan in parts, with `region` and `crop=True`."
        )
