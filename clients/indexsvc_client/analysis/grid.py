"""Where a scan's points lie, and which are adjacent."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from indexsvc.arrays import Array, Shape, spans
from indexsvc.errors import InputError

MAX_POSITION = 1_000_000

_SQUARE = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))
_HEXAGONAL = ((-1, -1), (-1, 0), (0, -1), (0, 1), (1, -1), (1, 0))  # for an even row


def position_keys(row: Array, col: Array) -> Array:
    """One int64 for each position, which sorts in scan order."""
    return (row.astype(np.int64) << 32) + col


def adjacent(row: Array, col: Array, hexagonal: bool) -> tuple[Array, Array]:
    """The rows and columns (n, 8 or 6) of the positions around each one."""
    steps = np.array(_HEXAGONAL if hexagonal else _SQUARE)
    shift = (row[:, None] % 2) * np.abs(steps[:, 0]) if hexagonal else 0
    return row[:, None] + steps[:, 0], col[:, None] + steps[:, 1] + shift


def checked_positions(values: object, name: str) -> Array:
    """Rows or columns as int32."""
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1 or (
        array.size and (array.dtype.kind not in "ui" or array.min() < 0 or array.max() >= MAX_POSITION)
    ):
        raise InputError(f"Map {name}s must be whole numbers from 0 to {MAX_POSITION - 1:,}.")
    return array.astype(np.int32)


@dataclass(frozen=True, eq=False)
class MapGrid:
    """The positions of a scan's points, in scan order. It may have holes.

    Attributes:
        row, col: int32 (n,), from 0.
        hexagonal: Whether odd rows are shifted right by half a step.
        step_um: The distances between columns and between rows, if known.
    """

    row: Array
    col: Array
    hexagonal: bool = False
    step_um: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "row", checked_positions(self.row, "row"))
        object.__setattr__(self, "col", checked_positions(self.col, "column"))
        if len(self.row) != len(self.col):
            raise InputError(f"There are {len(self.row):,} map rows but {len(self.col):,} columns.")
        if self.step_um is not None and not all(0 < step < np.inf for step in self.step_um):
            object.__setattr__(self, "step_um", None)

    @classmethod
    def full(cls, shape: Shape, step_um: tuple[float, float] | None = None) -> Self:
        """A square grid with every point, row by row."""
        row, col = np.divmod(np.arange(shape[0] * shape[1], dtype=np.int32), np.int32(max(shape[1], 1)))
        return cls(row, col, False, step_um)

    @classmethod
    def staggered(cls, shape: Shape) -> Self:
        """A hexagonal grid as EDAX scans it: the shifted rows are one point short."""
        full = cls.full(shape)
        kept = (full.row % 2 == 0) | (full.col < shape[1] - 1)
        return cls(full.row[kept], full.col[kept], True)

    def __len__(self) -> int:
        return len(self.row)

    @property
    def shape(self) -> Shape:
        return int(self.row.max(initial=-1)) + 1, int(self.col.max(initial=-1)) + 1

    def with_step(self, x_um: float, y_um: float | None = None) -> Self:
        """The grid with these steps. Without `y_um`, the rows are as far apart as a regular grid's."""
        if not 0 < x_um < np.inf:
            raise InputError(f"A step is a positive number of micrometres, not {x_um}.")
        return replace(self, step_um=(x_um, y_um or x_um * (3**0.5 / 2 if self.hexagonal else 1)))

    def coordinates(self) -> tuple[Array, Array]:
        """x and y in micrometres, or in steps if those are unknown."""
        dx, dy = (self if self.step_um else self.with_step(1)).step_um or (1, 1)
        return (self.col + self.hexagonal * (self.row % 2) / 2) * dx, self.row * dy

    def check_distinct(self) -> None:
        keys = np.sort(position_keys(self.row, self.col), kind="stable")
        if (repeated := keys[1:][keys[1:] == keys[:-1]]).size:
            raise InputError(f"Two points lie at row {repeated[0] >> 32}, column {repeated[0] & 0xFFFFFFFF}.")

    def neighbours(self) -> Array:
        """The numbers (n, 8 or 6) of the points around each point; −1 where there is none."""
        keys = position_keys(self.row, self.col)
        order = np.argsort(keys, kind="stable").astype(np.int32)
        keys = keys[order]
        self.check_distinct()
        table = np.empty((len(self), 6 if self.hexagonal else 8), np.int32)
        for span in spans(len(self), 1 << 14):
            wanted = position_keys(*adjacent(self.row[span], self.col[span], self.hexagonal))
            at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            table[span] = np.where(keys[at] == wanted, order[at], -1)
        return table
