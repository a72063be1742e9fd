"""Folders with one image for each pattern, named by a running number (`_12`) or by position (`_x150y20`, `3_7`)."""

import fnmatch
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import FormatError, InputError
from indexsvc_client.grid.coordinates import grid_from_coordinates
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.scans.aztec_tiff import AztecTag, read_tags, state_tags
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.image_names import SUFFIXES, Series, find_series
from indexsvc_client.io.scans.images import read_image
from indexsvc_client.io.scans.options import ScanOptions


class FolderScan(Scan):
    """The largest series of images among a folder's names that match `wildcard`.

    A missing number or position is a hole in the map. Other files in the folder are ignored.
    """

    format = "image folder"
    sparse = True

    def __init__(self, folder: Path, options: ScanOptions, wildcard: str = "*") -> None:
        image_names = _list_images(folder, wildcard)
        self._folder = folder
        series = find_series(folder, image_names)
        first = read_image(folder / series.names[0])
        super().__init__(folder, first.shape, first.dtype)
        shape = options.map_shape
        if series.kind == "pair":
            series = self._with_row_first(series, shape)
        self._names = series.names
        self.labels = np.array(self._names)
        tags = read_tags(folder, self._names)

        numbers = series.numbers
        has_positions = series.kind != "running"
        grid = self._grid_from_positions(numbers) if has_positions else _grid_from_running_numbers(numbers[:, 0], shape)
        if has_positions or shape:
            grid = _with_beam_steps(grid, tags)
        if shape and (grid.shape[0] > shape[0] or grid.shape[1] > shape[1]):
            raise FormatError(f"The images in {folder} span {shape_text(grid.shape)} points, not {shape_text(shape)}.")
        self._lay_out_sparse(grid, options, has_positions)
        state_tags(self, tags)

        if shape and not has_positions and not options.growing:
            self._warn_if_start_is_uncertain(numbers, shape)
        ignored = len(image_names) - len(self._names)
        if ignored:
            self.metadata.notes.append(f"Ignored {ignored} images whose names are not like {self._names[0]}.")

    def _with_row_first(self, series: Series, map_shape: Shape | None) -> Series:
        """Settle which of a name's two numbers is the row: by AZtec's beam positions, the map's shape, or a guess."""
        tags = read_tags(self._folder, series.names)
        slopes = _beam_slopes(series.numbers, tags)
        spans = np.ptp(series.numbers, axis=0) + 1
        fits = bool(map_shape and (spans <= map_shape).all())
        fits_swapped = bool(map_shape and (spans[::-1] <= map_shape).all())
        if slopes is not None:
            x_slopes = np.abs(slopes[:, 0])
            row_first = x_slopes[0] < x_slopes[1]
            evidence = "the beam's positions show"
        elif fits != fits_swapped:
            row_first = fits
            evidence = "`map_shape` shows"
        else:
            rows, cols = spans
            way_out = f": give `map_shape` as {cols}x{rows}" if rows != cols else ", though no orientation changes"
            self.metadata.warnings.append(
                f"Names such as {series.names[-1]} were taken as the row and then the column. If the column comes "
                f"first, the map is transposed{way_out}."
            )
            return series
        self.metadata.notes.append(f"The names have the {'row' if row_first else 'column'} first, as {evidence}.")
        return series if row_first else series.swapped()

    def _grid_from_positions(self, positions: Array) -> MapGrid:
        """The grid of each image's y and x (images, 2), which are whole numbers in any unit."""
        y, x = (positions - positions.min(axis=0)).T
        try:
            return grid_from_coordinates(x, y, in_micrometres=False)
        except InputError:
            grid = MapGrid(_in_common_units(y), _in_common_units(x))
        self.metadata.warnings.append(
            f"The positions in the images' names lie on no regular grid, so the map is {shape_text(grid.shape)} with "
            "holes. Its grains and classes may mean nothing."
        )
        return grid

    def _warn_if_start_is_uncertain(self, numbers: Array, map_shape: Shape) -> None:
        """If the running numbers do not span the map, the missing images may be its first ones or its last."""
        spanned = np.ptp(numbers) + 1
        points = map_shape[0] * map_shape[1]
        if spanned < points:
            self.metadata.warnings.append(
                f"The images' numbers span {spanned:,} of the map's {points:,} points. "
                f"{self._names[0]} was taken as the first point; if earlier ones are missing, the map is shifted. "
                "If the folder is still being written, use `follow=True`."
            )

    def _read(self, start: int, count: int) -> Array:
        names = self._names[start : start + count]
        images = [read_image(self._folder / name) for name in names]
        for name, image in zip(names, images, strict=True):
            if image.shape != self.pattern_shape:
                raise FormatError(
                    f"{self._folder / name} is {shape_text(image.shape)}, but {self._names[0]} is "
                    f"{shape_text(self.pattern_shape)}."
                )
        return np.stack(images)


def _list_images(folder: Path, wildcard: str) -> list[str]:
    """The names of the images that match a wildcard, without hidden files."""
    names = os.listdir(folder)  # noqa: PTH208
    images = [name for name in names if name.lower().endswith(SUFFIXES) and not name.startswith(".")]
    return fnmatch.filter(images, wildcard)


def _beam_slopes(positions: Array, tags: dict[int, AztecTag]) -> Array | None:
    """How far the beam's x and y move for each of two position numbers, as (numbers, 2). None if tags do not show."""
    numbers = [number for number, tag in tags.items() if np.isfinite(tag.beam_um).all()]
    if not numbers:
        return None
    beam_um = np.array([tags[number].beam_um for number in numbers])
    moves = positions[numbers] - positions[numbers[0]]
    slopes, _, rank, _ = np.linalg.lstsq(moves, beam_um - beam_um[0], rcond=None)
    return slopes if rank == 2 and np.ptp(beam_um, axis=0).all() else None


def _with_beam_steps(grid: MapGrid, tags: dict[int, AztecTag]) -> MapGrid:
    """The grid with the steps that the beam's positions show, if they do."""
    slopes = _beam_slopes(np.column_stack([grid.col, grid.row]), tags) if tags and not grid.hexagonal else None
    if slopes is None:
        return grid
    x_um, y_um = (float(f"{step:.6g}") for step in np.linalg.norm(slopes, axis=1))
    return replace(grid, step_um=(x_um, y_um))


def _in_common_units(coordinates: Array) -> Array:
    """Integer coordinates from the smallest, in units of their greatest common divisor."""
    offsets = coordinates - coordinates.min()
    step = max(1, int(np.gcd.reduce(offsets)))
    return offsets // step


def _grid_from_running_numbers(numbers: Array, map_shape: Shape | None) -> MapGrid:
    """Place ascending numbers row by row, with the first at the top left. Without a shape they make one row."""
    offsets = numbers - numbers[0]
    if not map_shape:
        return MapGrid(np.zeros_like(offsets), offsets)
    row, col = np.divmod(offsets, map_shape[1])
    return MapGrid(row, col)
