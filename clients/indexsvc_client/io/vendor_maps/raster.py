"""Placing a map's points on the raster that its header states, and telling holes from a file that was cut short."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike
from indexsvc_client.grid.coordinates import grid_from_coordinates
from indexsvc_client.grid.map_grid import MAX_POSITION, MapGrid

#: How far a coordinate may lie from a line of the header's raster, in steps.
_TOLERANCE_STEPS = 0.25
#: A gap at the end of a map with holes is suspect if it is this many times as long as any other.
_SUSPECT_GAP_RATIO = 2


class Raster(NamedTuple):
    """The whole map, as a header states it. It may be stale."""

    rows: int
    cols: int
    second_row_cols: int  # one fewer than `cols` on EDAX's hexagonal grid
    step_um: tuple[float, float] | None
    hexagonal: bool

    @classmethod
    def of(
        cls,
        counts: tuple[float | None, float | None, float | None],
        steps_um: tuple[float | None, float | None],
        hexagonal: bool = False,
    ) -> "Raster | None":
        """The raster of a header's three counts and two steps; None unless the counts are possible."""
        rows, cols, second_row_cols = (int(count) if count and 0 < count < MAX_POSITION else 0 for count in counts)
        x_um, y_um = steps_um
        step_um = (x_um, y_um) if x_um and y_um and 0 < x_um < np.inf and 0 < y_um < np.inf else None
        return cls(rows, cols, second_row_cols or cols, step_um, hexagonal) if rows and cols else None

    def numbers(self, row: Array, col: Array) -> Array:
        """How many points of the raster come before each position."""
        return (row.astype(np.int64) + 1) // 2 * self.cols + row.astype(np.int64) // 2 * self.second_row_cols + col

    @property
    def points(self) -> int:
        """How many points the raster has."""
        return int(self.numbers(np.array(self.rows), np.array(0)))


class Placed(NamedTuple):
    """Where a map's points lie."""

    grid: MapGrid
    map_shape: Shape | None  # as `OrientationMap.map_shape`
    notes: list[str]
    warnings: list[str]


def place_points(path: PathLike, x_um: Array, y_um: Array, raster: Raster | None, may_lack_rows: bool) -> Placed:
    """Find the grid of a table's coordinates, each (points,).

    Args:
        path: The file, for messages.
        x_um: The points' x.
        y_um: The points' y.
        raster: What the header states, if anything.
        may_lack_rows: The header may count more rows than a whole file has, as that of an `.ang` may.

    Raises:
        FormatError: The points lie on no grid, or they stop short of the header's count and have no holes.
    """
    name = Path(path).name
    notes = []
    if any(map(_runs_backwards, (x_um, y_um))):
        x_um, y_um = (-values if _runs_backwards(values) else values for values in (x_um, y_um))
        notes.append(f"The coordinates in {name} count down from 0. Its first point is taken as the top left.")
    try:
        grid = grid_from_coordinates(x_um, y_um)
    except InputError as error:
        raise FormatError(f"{path} cannot be read as a map. {error}") from error
    if raster is None:
        return Placed(grid, None, notes, [])
    if grid.hexagonal and not raster.hexagonal and not _on_raster(x_um, y_um, raster):
        # A .ctf cannot state a hexagonal grid. Its odd rows may be full or one point short.
        is_short = grid.col[grid.row % 2 == 1].max(initial=-1) < raster.cols - 1
        raster = raster._replace(second_row_cols=raster.cols - is_short, hexagonal=True)
    if len(grid) >= raster.points:
        return Placed(grid, None, notes, [])

    if grid.shape != (raster.rows, raster.cols) or grid.hexagonal != raster.hexagonal:
        grid = _on_raster(x_um, y_um, raster) or grid
    if grid.shape[0] > raster.rows or grid.shape[1] > raster.cols:
        return Placed(grid, None, notes, [])  # The header is of another map.

    numbers = np.sort(raster.numbers(grid.row, grid.col))
    gaps = np.diff(numbers, prepend=-1, append=raster.points) - 1
    has = f"it has {len(grid):,} points, and its header promises {raster.points:,}"
    if not gaps[:-1].any():
        if not (may_lack_rows and len(grid) == raster._replace(rows=grid.shape[0]).points):
            raise FormatError(f"{path} is truncated: {has}.")
        stale = f"{name} has {grid.shape[0]:,} rows, and its header states {raster.rows:,}."
        warning = f"{stale} The header is stale, or the file was cut short."
        return Placed(grid, None, notes, [warning])

    notes.append(f"{name} leaves out {raster.points - len(grid):,} of its {raster.points:,} points.")
    warnings = []
    is_crop = len(grid) == math.prod(grid.cropped().shape)
    if gaps[-1] > _SUSPECT_GAP_RATIO * gaps[:-1].max() and not is_crop:
        warnings.append(f"{name} may be truncated: the last {gaps[-1]:,} points that its header promises are missing.")
    return Placed(grid, (raster.rows, raster.cols), notes, warnings)


def _runs_backwards(coordinates: Array) -> bool:
    return bool(coordinates[0] == 0 == coordinates.max() and coordinates.min() < 0)


def _on_raster(x_um: Array, y_um: Array, raster: Raster) -> MapGrid | None:
    """The grid on which the header's steps put the points, counted from 0 µm or else from the first of them.

    The coordinates alone cannot show the rows and columns that are missing at the edges.
    """
    if raster.step_um is None:
        return None
    x_step, y_step = raster.step_um
    row = _lines(y_um / y_step, raster.rows)
    if row is None:
        return None
    col = _lines(x_um / x_step - raster.hexagonal * (row % 2) / 2, raster.cols)
    if col is None:
        return None
    grid = MapGrid(row, col, raster.hexagonal, raster.step_um)
    return grid if len(np.unique(row * raster.cols + col)) == len(grid) else None


def _lines(steps: Array, count: int) -> Array | None:
    """Which of `count` lines each coordinate lies on, if all do."""
    for shifted in (steps, steps - steps.min()):
        lines = np.rint(shifted)
        if np.abs(shifted - lines).max() <= _TOLERANCE_STEPS and lines.min() >= 0 and lines.max() < count:
            return lines.astype(np.int64)
    return None


def listed_points(path: PathLike, count: int) -> Placed:
    """The placing of points that were picked one by one: a single row, in the order of the file."""
    if count >= MAX_POSITION:
        raise FormatError(f"{path} lists {count:,} points that lie on no map. The limit is {MAX_POSITION - 1:,}.")
    note = f"{Path(path).name} holds points that were picked one by one, so it is read as a list."
    return Placed(MapGrid.full((1, count)), None, [note], [])
