"""What every scan reader offers."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import FormatError, InputError
from indexsvc.files import reading
from indexsvc.forward import Detector
from indexsvc.forward.detector import bruker_pc
from indexsvc_client.analysis.grid import MAX_POSITION, MapGrid
from indexsvc_client.maps import OrientationMap

MAX_POINTS = 200_000_000
MAX_PATTERN_SIDE = 8192


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What a file may not say.

    Attributes:
        name: Which scan, in a file with several; or the path of an HDF5 dataset of patterns.
        map_shape: Rows and columns of the map, for patterns that are stored as a plain list.
        hexagonal: Odd rows are shifted right by half a step.
        step_um: The distance between points along a row.
        growing: The file is still being written, so it is no error if it ends early.
    """

    name: str | None = None
    map_shape: Shape | None = None
    hexagonal: bool = False
    step_um: float | None = None
    growing: bool = False

    def __post_init__(self) -> None:
        if self.map_shape and not (min(self.map_shape) >= 1 and self.map_shape[0] * self.map_shape[1] <= MAX_POINTS):
            raise InputError(f"A map has 1 to {MAX_POINTS:,} points, not {shape_text(self.map_shape)}.")


@dataclass
class ScanMetadata:
    """What a file says beside its patterns. None of it need be there.

    Attributes:
        geometry: The fields of a `Detector` that the file states, with the mean pattern centre.
        centres: The pattern centre (n, 3) of each point, in Bruker's convention, if they differ. NaN where it has none.
        voltage_kv: The accelerating voltage.
        reference: The orientations that the maker's software found.
        notes: What the reader chose or left out.
        warnings: What it could not be sure of.
    """

    geometry: dict[str, Any] = field(default_factory=dict)
    centres: Array | None = None
    static_background: Array | None = None
    voltage_kv: float | None = None
    reference: OrientationMap | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Scan(ABC):
    """Patterns and their places on a map. Files are opened read-only, and read a slice at a time.

    Attributes:
        grid: The position of every pattern.
        stored: How many of them can be read now. It is less than `len(scan)` only while the file is growing.
        mapped: Whether the positions are known, rather than a plain list taken as one line.
        source: What another process gives `open_scan` to open it too; None for an array.
    """

    format: str
    source: tuple[Path, ScanOptions] | None = None
    #: Whether patterns may be missing from between others. `grid` then has only those that are there, `labels` what
    #: the file calls each, and `announced` how many there should be if it says.
    sparse = False
    labels: Array
    announced: int | None = None
    #: Whether a growing file may show a pattern as zeros before it is written.
    fills_in_place = False

    def __init__(self, path: Path | None, pattern_shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.dtype = path, dtype
        if len(pattern_shape) != 2 or not all(2 <= side <= MAX_PATTERN_SIDE for side in pattern_shape):
            raise FormatError(
                f"{self} holds {shape_text(pattern_shape)} patterns. Each side must be 2 to {MAX_PATTERN_SIDE:,} "
                f"pixels."
            )
        if dtype.kind not in "uif":
            raise FormatError(f"{self} holds values of type {dtype}. Patterns must be integers or floats.")
        self.pattern_shape: Shape = int(pattern_shape[0]), int(pattern_shape[1])
        self.metadata = ScanMetadata()
        self.resources = ExitStack()
        self.grid, self.stored, self.mapped = MapGrid.full((0, 0)), 0, False

    @property
    def detector(self) -> Detector | None:
        """The geometry, with defaults for any angle that the file leaves out; None if it has no pattern centre."""
        return Detector(self.pattern_shape, **self.metadata.geometry) if "pc" in self.metadata.geometry else None

    def state_geometry(self, convention: str = "bruker", **fields: Any) -> None:
        """Record the fields that are not None. One that is impossible is left out, with a note."""
        for name, value in fields.items():
            try:
                if value is not None:
                    value = bruker_pc(value, convention, self.pattern_shape) if name == "pc" else value
                    alone: dict[str, Any] = {"pc": (0.5, 0.5, 0.5), name: value}
                    checked = Detector(self.pattern_shape, **alone)
                    self.metadata.geometry[name] = getattr(checked, name)
            except InputError as error:
                self.metadata.notes.append(f"Part of the file's geometry is ignored. {error}")

    def state_voltage(self, kilovolts: float | None) -> None:
        """Files hold 0 or 1 where it was not recorded."""
        self.metadata.voltage_kv = round(kilovolts, 3) if kilovolts and 1 < kilovolts <= 400 else None

    def state_background(self, image: Array | None) -> None:
        if image is not None and image.shape == self.pattern_shape:
            self.metadata.static_background = image

    def _lay_out_sparse(self, grid: MapGrid, options: ScanOptions, has_positions: bool) -> None:
        self._lay_out(len(grid), replace(options, map_shape=None), grid)
        self.mapped = has_positions or bool(options.map_shape) or len(grid) == 1

    def _lay_out(
        self,
        count: int,
        options: ScanOptions,
        own: MapGrid | Shape | None = None,
        stored: int | None = None,
        x_um: float | None = None,
        y_um: float | None = None,
    ) -> None:
        """Place `count` patterns by the user's map shape, or else by the file's own, or else in a line."""
        if count > MAX_POINTS:
            raise FormatError(f"{self} claims {count:,} patterns. The limit is {MAX_POINTS:,}.")
        layout = options.map_shape or own
        if (
            options.map_shape
            and options.hexagonal
            and count == options.map_shape[0] * options.map_shape[1] - options.map_shape[0] // 2
        ):
            layout = MapGrid.staggered(options.map_shape)
        self.mapped = layout is not None or count == 1
        if layout is None:
            if count > MAX_POSITION:
                raise FormatError(f"{self} does not say how its {count:,} patterns lie on a map. Give --map-shape.")
            layout = 1, count
        points = len(layout) if isinstance(layout, MapGrid) else layout[0] * layout[1]
        if points > MAX_POINTS or points < count or (points > count and not options.growing):
            size = f"{points:,} points" if isinstance(layout, MapGrid) else f"{shape_text(layout)} = {points:,} points"
            raise FormatError(f"{self} holds {count:,} patterns, which do not make a map of {size}.")
        if not options.growing and stored is not None and stored < count:
            raise FormatError(
                f"{self} is truncated: it holds {stored:,} of its {count:,} patterns. Copy it again, or use --follow "
                f"if it is still being written."
            )
        grid = layout if isinstance(layout, MapGrid) else MapGrid.full(layout)
        self.grid = replace(grid, hexagonal=True) if options.hexagonal else grid
        if options.step_um is not None:
            self.grid = self.grid.with_step(options.step_um)
        elif x_um and x_um > 0:
            self.grid = self.grid.with_step(x_um, y_um if y_um and y_um > 0 else None)
        self.stored = count if stored is None else min(stored, count)
        if not options.growing and not count:
            raise FormatError(f"{self} holds no patterns.")

    @abstractmethod
    def _read(self, start: int, count: int) -> Array:
        """Patterns (count, rows, columns), for a range that is known to be valid."""

    def read(self, start: int, count: int) -> Array:
        """Up to `count` patterns (n, rows, columns), from number `start`."""
        if start < 0 or count < 0:
            raise InputError(f"Cannot read {count} patterns from number {start}.")
        count = min(count, self.stored - start)
        if count <= 0:
            return np.empty((0, *self.pattern_shape), self.dtype)
        with reading(str(self), f"patterns {start:,} to {start + count - 1:,}"):
            return self._read(start, count)

    def read_at(self, row: int, col: int) -> Array | None:
        """The pattern (1, rows, columns) at a map position; None if there is none."""
        numbers = np.flatnonzero((self.grid.row[: self.stored] == row) & (self.grid.col[: self.stored] == col))
        return self.read(int(numbers[0]), 1) if len(numbers) else None

    def batch_size(self, most: int) -> int:
        """How many patterns to read at a time, so that large ones do not fill the memory."""
        return max(1, min(most, (32 << 20) // (self.pattern_shape[0] * self.pattern_shape[1] * self.dtype.itemsize)))

    def close(self) -> None:
        self.resources.close()

    def __len__(self) -> int:
        return len(self.grid)

    def __str__(self) -> str:
        return "The array" if self.path is None else str(self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
