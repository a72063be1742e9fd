"""What every scan reader offers, and how it places its patterns on a map."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import FormatError, InputError
from indexsvc.files import reading
from indexsvc.forward import Detector
from indexsvc.forward.detector import bruker_pc, looks_through_steep_sample
from indexsvc_client.grid.limits import MAX_POINTS, check_room, check_span
from indexsvc_client.grid.map_grid import MAX_POSITION, MapGrid, staggered_count
from indexsvc_client.io.scans.metadata import ScanMetadata
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.vendor_maps.model import believed_voltage

#: The longest side that a pattern may have, in pixels.
MAX_PATTERN_SIDE = 8192

#: The most bytes of patterns in a batch, unless one pattern is larger.
_BATCH_BYTES = 32 << 20
#: A point's own pattern centre is not believed if a coordinate is this far from the mean, in Bruker's convention.
_MAX_CENTRE_DEVIATION = 0.2
#: A valid pattern centre, with which a `Detector` can be made to check one other field.
_ANY_PC = (0.5, 0.5, 0.5)


class Scan(ABC):
    """Patterns and their positions on a map. `open_scan` returns one.

    The file is opened read-only and is read a slice at a time, so a scan may be larger than the memory. `len(scan)` is
    the number of points. Use a scan in a `with` block, or call `close`.

    Args:
        path: The file or folder, or None for patterns in memory.
        pattern_shape: The height and width of a pattern, in pixels.
        dtype: The type in which the pixels are stored.

    Attributes:
        path: The file or folder that is read, or None.
        pattern_shape: A pattern's (height, width), in pixels.
        dtype: The NumPy type of the patterns that `read` returns.
        format: The name of the file's format, such as "EDAX binary".
        grid: The position of each pattern on the map, as a `MapGrid`.
        options: The `ScanOptions` with which it is read.
        mapped: Whether those positions are known. If not, the patterns are a plain list that is taken as one row.
        stored: How many patterns can be read. It is less than `len(scan)` only if the file is growing.
        metadata: What else the file states, as a `ScanMetadata`: `geometry`, `centres`, `static_background`,
            `voltage_kv` and the vendor's `reference` map, with the reader's `notes` and `warnings`.
        source: The absolute path and the `ScanOptions` with which another process can open the same scan. None if the
            scan did not come from `open_scan`.
        sparse: Whether the format lets patterns be missing from between others, as a folder of images does. `grid`
            then has only the patterns that are there.
        labels: What the file calls each pattern (points,): an image's name, or an entry's number in a table. Only a
            sparse scan has this attribute.
        announced: How many points the file of a sparse scan says that its map has. None if it does not say.
        fills_in_place: Whether a growing file may show a pattern as zeros before it is written.
        resources: The `ExitStack` of open files, which `close` unwinds.

    Raises:
        FormatError: A side of the patterns is not 2 to 8,192 pixels, or their values are not integers or floats.

    Example:
        >>> from indexsvc_client import open_scan
        >>> with open_scan("scan.h5") as scan:
        ...     first_row = scan.read(0, 3)
        ...     middle = scan.read_at(1, 1)
        >>> first_row.shape, middle.shape
        ((3, 60, 60), (1, 60, 60))
    """

    format: str
    source: tuple[Path, ScanOptions] | None = None
    sparse = False
    labels: Array
    announced: int | None = None
    fills_in_place = False

    def __init__(self, path: Path | None, pattern_shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path = path
        self.dtype = dtype
        if len(pattern_shape) != 2 or not all(2 <= side <= MAX_PATTERN_SIDE for side in pattern_shape):
            raise FormatError(
                f"{self} holds {shape_text(pattern_shape)} patterns. Each side must be 2 to {MAX_PATTERN_SIDE:,} "
                "pixels."
            )
        if dtype.kind not in "uif":
            raise FormatError(f"{self} holds values of type {dtype}. Patterns must be integers or floats.")
        height, width = pattern_shape
        self.pattern_shape: Shape = int(height), int(width)
        self.metadata = ScanMetadata()
        self.resources = ExitStack()
        # A reader sets these four by calling `_lay_out`.
        self.options = ScanOptions()
        self.grid = MapGrid.full((0, 0))
        self.stored = 0
        self.mapped = False

    @property
    def detector(self) -> Detector | None:
        """The file's geometry, with defaults for any angle that it leaves out. None if it states no pattern centre."""
        if "pc" not in self.metadata.geometry:
            return None
        return Detector(self.pattern_shape, **self.metadata.geometry)

    def read(self, start: int, count: int) -> Array:
        """Read consecutive patterns. They are as the file stores them, unless `options` flip or invert them.

        Args:
            start: The number of the first pattern, from 0, in the order of `grid`.
            count: How many to read.

        Returns:
            Patterns (n, height, width) of type `dtype`. n is less than `count`, and may be 0, if the scan ends first.

        Raises:
            InputError: `start` or `count` is negative.
            FormatError: The file is damaged or truncated at these patterns.
        """
        if start < 0 or count < 0:
            raise InputError(f"Cannot read {count} patterns from number {start}.")
        count = min(count, self.stored - start)
        if count <= 0:
            return np.empty((0, *self.pattern_shape), self.dtype)
        with reading(str(self), f"patterns {start:,} to {start + count - 1:,}"):
            return self.options.correct(self._read(start, count))

    def read_at(self, row: int, col: int) -> Array | None:
        """Read the pattern at a position on the map.

        Args:
            row: The map row, from 0.
            col: The map column, from 0.

        Returns:
            The pattern (1, height, width) of type `dtype`, or None if none is stored for that position.

        Raises:
            FormatError: The file is damaged or truncated at this pattern.
        """
        numbers = np.flatnonzero((self.grid.row[: self.stored] == row) & (self.grid.col[: self.stored] == col))
        if not len(numbers):
            return None
        return self.read(int(numbers[0]), 1)

    def batch_size(self, most: int) -> int:
        """Choose how many patterns to read at a time, so that large ones do not fill the memory.

        Args:
            most: The largest number that the caller wants.

        Returns:
            `most`, or as many patterns as fit in 32 MiB if that is fewer, but at least 1.
        """
        height, width = self.pattern_shape
        fitting = _BATCH_BYTES // (height * width * self.dtype.itemsize)
        return max(1, min(most, fitting))

    def close(self) -> None:
        """Close the scan's files. `grid` and `metadata` can still be used."""
        self.resources.close()

    def __len__(self) -> int:
        return len(self.grid)

    def __str__(self) -> str:
        return "The array" if self.path is None else str(self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # The rest is for the readers of the formats.

    @abstractmethod
    def _read(self, start: int, count: int) -> Array:
        """Read patterns (count, height, width), in a range that is known to be valid."""

    def _as_stored(self, number: int) -> bytes:
        """Bytes that change if a pattern does. They come from the file, and not from a cache."""
        return self.read(number, 1).tobytes()

    def state_geometry(self, convention: str = "bruker", **fields: Any) -> None:
        """Record the geometry that the file states, in `metadata.geometry`.

        Args:
            convention: The convention of `pc`: "bruker", "tsl" (also called "edax") or "oxford".
            **fields: Arguments of `Detector`, such as `pc` or `sample_tilt_deg`. One that is None is skipped. One with
                an impossible value is left out, with a line in `metadata.notes`. So is the sign of a sample tilt that
                would turn the surface away from the screen, as some files' −70° would.
        """
        for name, value in fields.items():
            if value is None:
                continue
            try:
                if name == "pc":
                    value = bruker_pc(value, convention, self.pattern_shape)
                # Each field is checked alone, so that a bad one does not discard the others.
                arguments: dict[str, Any] = {"pc": _ANY_PC, name: value}
                checked = Detector(self.pattern_shape, **arguments)
            except InputError as error:
                self.metadata.notes.append(f"Part of the file's geometry is ignored. {error}")
            else:
                self.metadata.geometry[name] = getattr(checked, name)
        stated = replace(Detector(self.pattern_shape, _ANY_PC), **self.metadata.geometry)
        tilt_deg = -stated.sample_tilt_deg
        if 0 < tilt_deg <= 90 and looks_through_steep_sample(stated):
            self.metadata.geometry["sample_tilt_deg"] = tilt_deg
            self.metadata.notes.append(
                f"The file's sample tilt of {-tilt_deg:g}° would turn the surface away from the screen, so it is taken "
                f"as {tilt_deg:g}°."
            )

    def state_voltage(self, kilovolts: float | None) -> None:
        """Record the accelerating voltage that the file states, in `metadata.voltage_kv`.

        Args:
            kilovolts: The voltage, in kV. It is taken as unknown unless it is above 1 and at most 400.
        """
        self.metadata.voltage_kv = believed_voltage(kilovolts)

    def state_background(self, image: Array | None) -> None:
        """Record the static background that the file holds, in `metadata.static_background`.

        Args:
            image: The background (height, width), or None. Further axes of length 1 are dropped. One that differs from
                the patterns in shape is left out, with a line in `metadata.notes`.
        """
        if image is None or image.size == 1:  # kikuchipy writes −1 where there is none.
            return
        if image.squeeze().shape == self.pattern_shape:
            self.metadata.static_background = image.squeeze()
        else:
            self.metadata.notes.append(
                f"The static background is not used: it is {shape_text(image.shape)}, and the patterns "
                f"are {shape_text(self.pattern_shape)}. `background` gives another."
            )

    def _state_centres(self, convention: str, stated: Array | None) -> None:
        """Record each point's pattern centre (points, 3), if they differ and their mean has been accepted."""
        if stated is None or "pc" not in self.metadata.geometry:
            return
        centres = np.column_stack(bruker_pc(list(stated.T), convention, self.pattern_shape))
        plausible = (np.abs(centres - self.metadata.geometry["pc"]) < _MAX_CENTRE_DEVIATION).all(axis=1)
        if plausible.any() and np.ptp(centres[plausible], axis=0).any():
            self.metadata.centres = np.where(plausible[:, None], centres, np.nan)

    def _lay_out(
        self,
        count: int,
        options: ScanOptions,
        file_layout: MapGrid | Shape | None = None,
        *,
        stored: int | None = None,
        x_um: float | None = None,
        y_um: float | None = None,
    ) -> None:
        """Place the patterns by the user's map shape, or else by the file's own layout, or else in one row.

        Args:
            count: How many patterns the file claims.
            options: The user's options, which take precedence over the file.
            file_layout: The grid or the map shape that the file states.
            stored: How many whole patterns the file holds, if that can differ from `count`.
            x_um: The step along a row that the file states.
            y_um: The step between rows that the file states.
        """
        if count > MAX_POINTS:
            raise FormatError(f"{self} claims {count:,} patterns. The limit is {MAX_POINTS:,}.")
        layout = _choose_layout(count, options, file_layout)
        self.mapped = layout is not None or count == 1
        if layout is None:
            if count > MAX_POSITION:
                raise FormatError(f"{self} does not say how its {count:,} patterns lie on a map. Give `map_shape`.")
            layout = (1, count)
        self._check_layout(layout, count, options.growing)
        if not options.growing and stored is not None and stored < count:
            raise FormatError(
                f"{self} is truncated: it holds {stored:,} of its {count:,} patterns. Copy it again, or use "
                "`follow=True` if it is still being written."
            )

        if isinstance(layout, MapGrid):
            check_span(self, layout)
        elif options.growing:
            check_room(self, layout[0] * layout[1])
        grid = layout if isinstance(layout, MapGrid) else MapGrid.full(layout)
        if options.hexagonal:
            grid = replace(grid, hexagonal=True)
        if options.step_um is not None:
            grid = grid.with_step(options.step_um)
        elif x_um is not None and x_um > 0:
            has_row_step = y_um is not None and y_um > 0
            grid = grid.with_step(x_um, y_um if has_row_step else None)
        self.grid = grid
        self.options = options
        self.stored = count if stored is None else min(stored, count)
        if not options.growing and not count:
            raise FormatError(f"{self} holds no patterns.")

    def _lay_out_sparse(self, grid: MapGrid, options: ScanOptions, has_positions: bool) -> None:
        """Place the patterns on a grid with holes, to which the reader has already applied the user's map shape."""
        self._lay_out(len(grid), replace(options, map_shape=None), grid)
        self.mapped = has_positions or bool(options.map_shape) or len(grid) == 1

    def _check_layout(self, layout: MapGrid | Shape, count: int, growing: bool) -> None:
        """Refuse a layout that the patterns do not fill. Only a growing file may have fewer patterns than points."""
        if isinstance(layout, MapGrid):
            points = len(layout)
            size = f"{points:,} points"
        else:
            points = layout[0] * layout[1]
            size = f"{shape_text(layout)} = {points:,} points"
        if points > MAX_POINTS or points < count or (points > count and not growing):
            raise FormatError(f"{self} holds {count:,} patterns, which do not make a map of {size}.")


def _choose_layout(count: int, options: ScanOptions, file_layout: MapGrid | Shape | None) -> MapGrid | Shape | None:
    """The user's map shape, or else the file's layout. `count` shows whether a hexagonal map's odd rows are short."""
    if not options.map_shape:
        return file_layout
    if options.hexagonal and count == staggered_count(options.map_shape):
        return MapGrid.staggered(options.map_shape)
    return options.map_shape
