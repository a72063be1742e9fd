"""Writing what exported maps have in common: phase names, and a table with a line for every position."""

import re
import unicodedata
from typing import TextIO

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid, position_keys

_MAX_NAME_LENGTH = 80
#: A map is not filled if it has more than this many positions for each point, beyond `_FREE_POSITIONS`.
_MAX_POSITIONS_PER_POINT = 20
#: A map of up to this many positions is filled, however few points it has.
_FREE_POSITIONS = 10**7
#: What is written for an indexed point that has no error bound. It is more than a vendor's good fit.
_UNKNOWN_BOUND_DEG = 2.0
#: How many lines are converted to Python numbers at a time, which bounds the memory.
_LINES_PER_BLOCK = 1 << 14


def header_name(name: str, fallback: str) -> str:
    """A phase's name on one line, in the ASCII that other programs expect, or `fallback` if nothing is left of it.

    Greek letters are spelled out, and accents are dropped.
    """
    letters = [letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter)]
    spelled_out = "".join(_spell_out_greek(letter) for letter in letters)
    words = re.sub(r"[^A-Za-z0-9()+,./_-]", " ", spelled_out).split()
    cleaned = " ".join(words).lstrip("()+,./- ")
    return cleaned[:_MAX_NAME_LENGTH] or fallback


def hdf5_text(text: str) -> Array:
    """ASCII text as EDAX and orix store it: one string of fixed length, which ends in a zero byte."""
    return np.array([text.encode()], f"S{len(text) + 1}")


def map_title(corner: tuple[int, int]) -> str:
    """What a header calls a map that starts at this row and column of its scan. It marks the file as an export."""
    row, col = corner
    return f"indexsvc, from row {row} and column {col} of the scan" if row or col else "indexsvc"


def _spell_out_greek(letter: str) -> str:
    unicode_name = unicodedata.name(letter, "")  # such as "GREEK SMALL LETTER ALPHA"
    return unicode_name.split()[-1].lower() if unicode_name.startswith("GREEK") else letter


def filled_grid(grid: MapGrid) -> tuple[MapGrid, Array]:
    """Fill a grid's holes, because the vendors' formats need a point at every position.

    Returns:
        The full grid, row by row, with a step of 1 µm if `grid` has none; and for each of its points the number of
        that point in `grid`, or −1 in a hole.

    Raises:
        InputError: The points are scattered over too many positions.
    """
    rows, cols = grid.shape
    if rows * cols > _MAX_POSITIONS_PER_POINT * len(grid) + _FREE_POSITIONS:
        raise InputError(f"The map's {len(grid):,} points span {rows}×{cols} positions, too many to write out in full.")
    odd_rows_are_short = grid.hexagonal and cols > 1 and grid.col[grid.row % 2 == 1].max(initial=-1) < cols - 1
    full = MapGrid.staggered(grid.shape) if odd_rows_are_short else MapGrid.full(grid.shape)
    step_um = grid.step_um or grid.with_step(1).step_um
    full = MapGrid(full.row, full.col, grid.hexagonal, step_um)

    occupied = np.searchsorted(position_keys(full.row, full.col), position_keys(grid.row, grid.col))
    source = np.full(len(full), -1)
    source[occupied] = np.arange(len(grid))
    return full, source


def write_rows(file: TextIO, line_format: str, columns: list[Array]) -> None:
    """Write one line for each point, by a % format with a field for each of the `columns` (points,).

    `np.savetxt` would need a copy of all the columns in one array, and is slower.
    """
    for span in spans(len(columns[0]), _LINES_PER_BLOCK):
        block = [column[span].tolist() for column in columns]
        file.writelines(line_format % row for row in zip(*block, strict=True))


def known_fit_deg(precision_deg: Array) -> Array:
    """Precisions for a vendor's column of fits, where NaN is unreadable and 0 would claim a perfect one."""
    return np.nan_to_num(precision_deg, nan=_UNKNOWN_BOUND_DEG)
