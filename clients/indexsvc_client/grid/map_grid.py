"""Where a scan's points lie, and which are adjacent."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from indexsvc.arrays import Array, Shape, spans
from indexsvc.errors import InputError

#: Rows and columns are numbered below this.
MAX_POSITION = 1_000_000

#: The (row, column) offsets of the points around a point of a square grid.
_SQUARE_OFFSETS = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))
#: The (row, column) offsets of the points around a point in an even row of a hexagonal grid.
_HEXAGONAL_OFFSETS = ((-1, -1), (-1, 0), (0, -1), (0, 1), (1, -1), (1, 0))
#: The distance between the rows of a regular hexagonal grid, in steps along a row.
HEXAGONAL_ROW_SPACING = 3**0.5 / 2
#: The column takes this many low bits of a position's key, and the row takes the rest.
_COLUMN_BITS = 32
#: How many points have their neighbours looked up at a time, which bounds the temporary arrays.
_LOOKUP_POINTS = 1 << 14


def position_keys(row: Array, col: Array) -> Array:
    """One int64 key for each position, in the shape of `row`. The keys sort row by row, as a scan runs."""
    return (row.astype(np.int64) << _COLUMN_BITS) + col


def adjacent(row: Array, col: Array, hexagonal: bool) -> tuple[Array, Array]:
    """The positions around each of some points, whether or not the map has a point there.

    Args:
        row: The points' rows (points,).
        col: The points' columns (points,).
        hexagonal: Whether odd rows are shifted right by half a step.

    Returns:
        The rows and the columns, each (points, 8), or (points, 6) on a hexagonal grid.
    """
    row_offsets, col_offsets = np.array(_HEXAGONAL_OFFSETS if hexagonal else _SQUARE_OFFSETS).T
    rows = row[:, None] + row_offsets
    cols = col[:, None] + col_offsets
    if hexagonal:
        # From an odd row, the neighbours above and below are one column further right.
        cols = cols + (row[:, None] % 2) * np.abs(row_offsets)
    return rows, cols


def staggered_count(shape: Shape) -> int:
    """How many points `MapGrid.staggered(shape)` has: every odd row is one short."""
    rows, cols = shape
    return rows * cols - rows // 2


def checked_positions(values: object, name: str) -> Array:
    """Check map rows or columns, and return them as int32 (points,).

    Args:
        values: A whole number, or a sequence of them.
        name: "row" or "column", for the message.

    Raises:
        InputError: They are not whole numbers from 0 to below `MAX_POSITION`.
    """
    array = np.atleast_1d(np.asarray(values))
    valid = array.ndim == 1
    if valid and array.size:
        valid = array.dtype.kind in "ui" and array.min() >= 0 and array.max() < MAX_POSITION
    if not valid:
        raise InputError(f"Map {name}s must be whole numbers from 0 to {MAX_POSITION - 1:,}.")
    return array.astype(np.int32)


@dataclass(frozen=True, eq=False)
class MapGrid:
    """The positions of a scan's points on a square or hexagonal grid, which may have holes.

    The points are in the order of the scan's patterns. `len(grid)` is their number.

    Attributes:
        row: Each point's row, int32 (points,), from 0 at the top.
        col: Each point's column, int32 (points,), from 0 at the left.
        hexagonal: Whether odd rows are shifted right by half a step.
        step_um: The distances between columns and between rows, in µm. None if they are unknown. Steps that are not
            positive and finite are taken as unknown.

    Raises:
        InputError: `row` and `col` differ in length, or are not whole numbers from 0 to 999,999.

    Example:
        >>> from indexsvc_client import MapGrid
        >>> grid = MapGrid.full((2, 3)).with_step(0.5)
        >>> len(grid), grid.shape, grid.step_um
        (6, (2, 3), (0.5, 0.5))
        >>> grid.neighbours()[0].tolist()
        [-1, -1, -1, -1, 1, -1, 3, 4]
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
        """Make a square grid with no holes.

        Args:
            shape: The numbers of rows and columns.
            step_um: The distances between columns and between rows, in µm, if they are known.

        Returns:
            The grid, with its points row by row.

        Raises:
            InputError: There are more than a million rows or columns.
        """
        rows, cols = shape[0], shape[1]
        row, col = np.divmod(np.arange(rows * cols, dtype=np.int32), np.int32(max(cols, 1)))
        return cls(row, col, hexagonal=False, step_um=step_um)

    @classmethod
    def staggered(cls, shape: Shape) -> Self:
        """Make a hexagonal grid as EDAX scans it: the odd rows are shifted right, and are one point short.

        Args:
            shape: The number of rows, and the number of points in an even row.

        Returns:
            The grid, with its points row by row and no `step_um`.

        Raises:
            InputError: There are more than a million rows or columns.
        """
        full = cls.full(shape)
        kept = (full.row % 2 == 0) | (full.col < shape[1] - 1)
        return cls(full.row[kept], full.col[kept], hexagonal=True)

    def __len__(self) -> int:
        return len(self.row)

    @property
    def shape(self) -> Shape:
        """The numbers of rows and columns from position (0, 0) to the furthest point, with any holes."""
        rows = int(self.row.max(initial=-1)) + 1
        cols = int(self.col.max(initial=-1)) + 1
        return rows, cols

    @property
    def corner(self) -> tuple[int, int]:
        """The first row and column that a picture or an export needs. It is (0, 0) unless the map is a region.

        On a hexagonal grid the row is even, so that the same rows are shifted whether they count from it or from 0.
        """
        if not len(self):
            return 0, 0
        row = int(self.row.min())
        return row - self.hexagonal * (row % 2), int(self.col.min())

    def cropped(self) -> Self:
        """The grid with its rows and columns counted from `corner`."""
        row, col = self.corner
        return replace(self, row=self.row - row, col=self.col - col)

    def with_step(self, x_um: float, y_um: float | None = None) -> Self:
        """Give the grid a scale.

        Args:
            x_um: The distance between the points of a row, in µm.
            y_um: The distance between rows, in µm. The default is that of a regular grid: `x_um` if it is square, and
                √3/2 of `x_um` if it is hexagonal.

        Returns:
            A new grid with the same points and these steps.

        Raises:
            InputError: `x_um` is not positive and finite.
        """
        if not 0 < x_um < np.inf:
            raise InputError(f"A step is a positive number of micrometres, not {x_um}.")
        if not y_um:
            y_um = x_um * self._regular_row_spacing
        return replace(self, step_um=(x_um, y_um))

    @property
    def _regular_row_spacing(self) -> float:
        return HEXAGONAL_ROW_SPACING if self.hexagonal else 1

    def coordinates(self) -> tuple[Array, Array]:
        """Where the points lie, measured from row 0, column 0.

        Returns:
            x along the rows and y down the map, each (points,). They are in µm, or in steps along a row if `step_um` is
            unknown.
        """
        x_step, y_step = self.step_um or (1, self._regular_row_spacing)
        shift = (self.row % 2) / 2 if self.hexagonal else 0.0
        return (self.col + shift) * x_step, self.row * y_step

    def check_distinct(self) -> None:
        """Check that each point has a position of its own.

        Raises:
            InputError: Two points have the same row and column.
        """
        keys = np.sort(position_keys(self.row, self.col), kind="stable")
        repeated = keys[1:][keys[1:] == keys[:-1]]
        if repeated.size:
            row, col = divmod(int(repeated[0]), 1 << _COLUMN_BITS)
            raise InputError(f"Two points lie at row {row}, column {col}.")

    def neighbours(self) -> Array:
        """Find the points that are adjacent to each point.

        Returns:
            Point numbers, int32 (points, 8), or (points, 6) on a hexagonal grid. They run row by row from the upper
            left neighbour to the lower right one. −1 marks a hole or the edge of the map.

        Raises:
            InputError: Two points have the same row and column.
        """
        keys = position_keys(self.row, self.col)
        order = np.argsort(keys, kind="stable").astype(np.int32)
        keys = keys[order]
        self.check_distinct()
        offsets = _HEXAGONAL_OFFSETS if self.hexagonal else _SQUARE_OFFSETS
        table = np.empty((len(self), len(offsets)), np.int32)
        for span in spans(len(self), _LOOKUP_POINTS):
            wanted = position_keys(*adjacent(self.row[span], self.col[span], self.hexagonal))
            found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            table[span] = np.where(keys[found] == wanted, order[found], -1)
        return table
