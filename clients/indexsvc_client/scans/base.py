"""What every scan reader offers."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import FormatError, InputError
from indexsvc.files import reading
from indexsvc.forward import Detector
from indexsvc_client.analysis.grid import MAX_POSITION, MapGrid

MAX_POINTS = 200_000_000
MAX_PATTERN_SIDE = 8192


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What a file may not say.

    Attributes:
        name: Which scan, in a file with several; or the path of an HDF5 dataset of patterns.
        map_shape: Rows and columns of the map, for patterns that are stored as a plain list.
        hexagonal: Odd rows are shifted right by half a step.
        growing: The file is still being written, so it is no error if it ends early.
    """

    name: str | None = None
    map_shape: Shape | None = None
    hexagonal: bool = False
    growing: bool = False

    def __post_init__(self) -> None:
        if self.map_shape and not (min(self.map_shape) >= 1 and self.map_shape[0] * self.map_shape[1] <= MAX_POINTS):
            raise InputError(f"A map has 1 to {MAX_POINTS:,} points, not {shape_text(self.map_shape)}.")


@dataclass
class ScanMetadata:
    """What a file says beside its patterns. None of it need be there.

    Attributes:
        detector: The geometry, with the mean pattern centre, for patterns of the stored size.
        notes: What the reader assumed or left out, for the user.
    """

    detector: Detector | None = None
    static_background: Array | None = None
    notes: list[str] = field(default_factory=list)


class Scan(ABC):
    """Patterns and their places on a map. Files are opened read-only, and read a slice at a time.

    Attributes:
        grid: The position of every pattern.
        stored: How many of them can be read now. It is less than `len(scan)` only while the file is growing.
        mapped: Whether the positions are known, rather than a plain list taken as one line.
    """

    format: str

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

    def _lay_out(
        self, count: int, options: ScanOptions, own: MapGrid | Shape | None = None, stored: int | None = None
    ) -> None:
        """Place `count` patterns by the user's map shape, or else by the file's own, or else in a line."""
        if count > MAX_POINTS:
            raise FormatError(f"{self} claims {count:,} patterns. The limit is {MAX_POINTS:,}.")
        layout = options.map_shape or own
        self.mapped = layout is not None or count == 1
        if layout is None:
            if count > MAX_POSITION:
                raise FormatError(f"{self} does not say how its {count:,} patterns lie on a map. Give --map-shape.")
            layout = 1, count
        points = len(layout) if isinstance(layout, MapGrid) else layout[0] * layout[1]
        if points > MAX_POINTS or points < count or (points > count and not options.growing):
            size = f"{points:,} points" if isinstance(layout, MapGrid) else f"{shape_text(layout)} = {points:,} points"
            raise FormatError(f"{self} holds {count:,} patterns, which do not make a map of {size}.")
        grid = layout if isinstance(layout, MapGrid) else MapGrid.full(layout)
        self.grid = replace(grid, hexagonal=True) if options.hexagonal else grid
        self.stored = count if stored is None else min(stored, count)
        if not options.growing and self.stored < count:
            raise FormatError(
                f"{self} is truncated: it holds {self.stored:,} of its {count:,} patterns. Copy it again, or use "
                f"--follow if it is still being written."
            )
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
