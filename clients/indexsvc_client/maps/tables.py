"""What the text formats share: a header, and then one line of numbers for each point."""

import io
import re
import unicodedata
from typing import TextIO

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike
from indexsvc_client.analysis.coordinates import grid_from_coordinates
from indexsvc_client.analysis.grid import MapGrid, position_keys

MAX_BYTES = 1 << 30


def header_number(text: str | None) -> float | None:
    """The number at the start of a header's value, with a decimal point or comma."""
    match = re.match(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?(?![\d.,])", (text or "").replace("−", "-"))
    return float(match[0].replace(",", ".")) if match else None


def read_numbers(path: PathLike, text: str, start: int, least_columns: int) -> Array:
    """The table that begins at the character `start`. Its numbers may have decimal commas."""
    body = text[start:].replace(",", ".")
    if not body.strip():
        raise FormatError(f"{path} has a header but no points.")
    try:
        table = np.loadtxt(io.StringIO(body), ndmin=2)
        if table.shape[1] >= least_columns:
            return table
    except ValueError:
        pass
    expected = 0
    for number, line in enumerate(io.StringIO(text[start:]), text.count("\n", 0, start) + 1):
        if words := line.partition("#")[0].split():
            expected = expected or max(len(words), least_columns)
            if odd := [
                word
                for word in words
                if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|nan", word, re.I | re.A)
            ]:
                raise FormatError(
                    f"Line {number} of {path} holds {odd[0][:40]!r} where a number belongs. Columns are parted by "
                    f"spaces or tabs."
                )
            if len(words) != expected:
                raise FormatError(
                    f"Line {number} of {path} has {len(words)} columns, not {expected}. Is the file truncated?"
                )
    raise FormatError(f"The points of {path} cannot be read as numbers.")


def read_grid(path: PathLike, x: Array, y: Array) -> MapGrid:
    try:
        return grid_from_coordinates(x, y)
    except InputError as error:
        raise FormatError(f"{path} cannot be read as a map. {error}") from error


def read_phase_numbers(path: PathLike, column: Array) -> Array:
    if not (np.abs(column) < 1000).all() or (column != np.rint(column)).any():
        raise FormatError(f"The phase column of {path} does not hold small whole numbers.")
    return column.astype(np.int32)


def header_name(name: str, fallback: str) -> str:
    """A phase's name on one line, in the ASCII that other programs' readers expect. Greek letters are spelled out."""
    letters = (
        unicodedata.name(letter).split()[-1].lower() if unicodedata.name(letter, "").startswith("GREEK") else letter
        for letter in unicodedata.normalize("NFKD", name)
        if not unicodedata.combining(letter)
    )
    return " ".join(re.sub(r"[^A-Za-z0-9()+,./_-]", " ", "".join(letters)).split()).lstrip("()+,./- ")[:80] or fallback


def filled_grid(grid: MapGrid) -> tuple[MapGrid, Array]:
    """The grid with its holes filled, as the formats need; and each of its points' number in `grid`, or −1."""
    rows, cols = grid.shape
    if rows * cols > 20 * len(grid) + 10**7:
        raise InputError(f"The map's {len(grid):,} points span {rows}×{cols} positions, too many to write out in full.")
    short_rows = grid.hexagonal and cols > 1 and grid.col[grid.row % 2 == 1].max(initial=-1) < cols - 1
    full = MapGrid.staggered(grid.shape) if short_rows else MapGrid.full(grid.shape)
    full = MapGrid(full.row, full.col, grid.hexagonal, grid.step_um or grid.with_step(1).step_um)
    source = np.full(len(full), -1)
    source[np.searchsorted(position_keys(full.row, full.col), position_keys(grid.row, grid.col))] = np.arange(len(grid))
    return full, source


def write_rows(file: TextIO, layout: str, columns: list[Array]) -> None:
    for start in range(0, len(columns[0]), 1 << 14):
        file.writelines(
            layout % row for row in zip(*(c[start : start + (1 << 14)].tolist() for c in columns), strict=True)
        )
