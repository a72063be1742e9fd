"""The rectangle of positions in which a map is drawn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.grid.map_grid import HEXAGONAL_ROW_SPACING, MapGrid

_MAX_ASPECT = 8  # A map is drawn at most this many times longer than it is wide.


@dataclass(frozen=True, kw_only=True)
class Frame:
    """A map's rows and columns, with a cell for each position, whether or not it has a point.

    Attributes:
        first_row: The row of its top cells. It is even on a hexagonal grid, whose odd rows are shifted right.
        first_col: The column of its left cells.
    """

    rows: int
    cols: int
    first_row: int = 0
    first_col: int = 0
    hexagonal: bool = False
    step_um: tuple[float, float] | None = None

    @classmethod
    def of(cls, grid: MapGrid) -> Self:
        """The least frame that holds a grid."""
        first_row, first_col = grid.corner
        rows, cols = grid.shape
        return cls(
            rows=rows - first_row,
            cols=cols - first_col,
            first_row=first_row,
            first_col=first_col,
            hexagonal=grid.hexagonal,
            step_um=grid.step_um,
        )

    @property
    def row_height(self) -> float:
        """How high a row is drawn, in column steps. It is true to scale, except that a line scan is stretched."""
        spacing = HEXAGONAL_ROW_SPACING if self.hexagonal else 1
        if self.step_um:
            spacing = self.step_um[1] / self.step_um[0]
        square = max(self.cols, 1) / max(self.rows, 1)  # the height that would make the whole map square
        return float(np.clip(spacing, square / _MAX_ASPECT, square * _MAX_ASPECT))

    def cells(self, row: Array, col: Array, rgb: Array, stride: tuple[int, int] = (1, 1)) -> Array:
        """Points' colours (points, 3) as uint8 RGBA cells (rows, columns, 4). A cell with no point is transparent.

        With a `stride`, that many rows and columns fall into one cell.
        """
        rows, cols = (self.rows - 1) // stride[0] + 1, (self.cols - 1) // stride[1] + 1
        rgba = np.full((len(rgb), 4), 255, np.uint8)
        rgba[:, :3] = rgb
        cells = np.zeros((rows, cols), np.uint32)
        cells[(row - self.first_row) // stride[0], (col - self.first_col) // stride[1]] = rgba.view(np.uint32)[:, 0]
        return cells.view(np.uint8).reshape(rows, cols, 4)


def nearest_hexagon(x: Array, y: Array) -> tuple[Array, Array]:
    """The row and column of the hexagon at each place. Cell (0, 0) has its centre at x = y = 0, and steps are 1."""
    upper = np.floor(y).astype(int)
    rows = np.stack(np.broadcast_arrays(upper, upper + 1, x)[:2])
    cols = np.rint(x - rows % 2 / 2).astype(int)
    distances = np.hypot(x - cols - rows % 2 / 2, (y - rows) * HEXAGONAL_ROW_SPACING)
    is_lower = distances[1] < distances[0]
    return np.where(is_lower, rows[1], rows[0]), np.where(is_lower, cols[1], cols[0])
