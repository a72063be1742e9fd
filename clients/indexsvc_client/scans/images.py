"""Folders with one image for each pattern, named by a running number (`_12`) or by position (`_x150y20`)."""

import fnmatch
import os
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, map_npy, reading
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.scans.base import MAX_PATTERN_SIDE, Scan, ScanOptions
from indexsvc_client.scans.npy import MAGIC

_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".npy")
_FORMATS = ("TIFF", "PNG", "BMP", "JPEG")
_POSITION = re.compile(r"(.*)x([0-9]{1,12})[_ -]?y([0-9]{1,12})([^0-9]*)", re.IGNORECASE)
_NUMBER = re.compile(r"([0-9]{1,18})")


def grey(image: Image.Image) -> Array:
    return np.asarray(image if image.mode in ("L", "I", "F") or image.mode.startswith("I;16") else image.convert("L"))


def read_image(path: PathLike) -> Array:
    """A grey image from a TIFF, PNG, BMP, JPEG or .npy file. Colour is reduced to its luminance."""
    if first_bytes(path, len(MAGIC)) == MAGIC:
        return np.array(map_npy(path))
    with reading(path, "an image"):
        try:
            with Image.open(path, formats=_FORMATS) as image:
                if max(image.size) > MAX_PATTERN_SIDE:
                    raise FormatError(f"{path} is larger than {MAX_PATTERN_SIDE:,} pixels on a side.")
                return grey(image)
        except (Image.DecompressionBombError, SyntaxError) as error:
            raise FormatError(f"{path} cannot be read as an image: {error}.") from error


def _steps(values: Array) -> Array:
    """Coordinates in any unit as whole steps from the smallest."""
    offsets = values - values.min()
    return offsets // max(1, int(np.gcd.reduce(offsets)))


def _series(folder: Path, names: list[str]) -> tuple[list[str], Array]:
    """The largest set of names that differ only in their numbers, and those numbers (n, 1 or 2)."""
    groups: dict[tuple[str, ...], list[tuple[list[int], str]]] = defaultdict(list)
    for name in names:
        if position := _POSITION.fullmatch(name):
            groups["xy", position[1], position[4].lower()].append(([int(position[3]), int(position[2])], name))
        elif (parts := _NUMBER.split(name))[1:]:
            groups["number", *parts[0:-1:2], parts[-1].lower()].append(([int(part) for part in parts[1::2]], name))
    if not groups:
        raise FormatError(f"{folder} holds no numbered images ({', '.join(_SUFFIXES)}), such as pattern_1.tif.")
    (kind, *_), members = max(groups.items(), key=lambda group: len(group[1]))
    if rivals := [group for group in groups.values() if group is not members and 2 * len(group) > max(len(members), 2)]:
        raise FormatError(
            f"{folder} holds more than one series of images, such as {min(members)[1]} and {min(rivals[0])[1]}. "
            "Pick one with a quoted wildcard, such as 'FOLDER/name_*.tif'."
        )
    members.sort()
    numbers = np.array([numbers for numbers, _ in members], dtype=np.int64)
    if kind == "number":
        varying = np.flatnonzero(np.ptp(numbers, axis=0))
        if len(varying) > 1:
            raise FormatError(
                f"The names in {folder} have more than one changing number, as in {members[0][1]} and "
                f"{members[-1][1]}, so their order is unclear. "
                "Pick one series with a quoted wildcard, such as 'FOLDER/name_*_raw.tif'."
            )
        numbers = numbers[:, varying if len(varying) else [-1]]
    return [name for _, name in members], numbers


class FolderScan(Scan):
    """A missing number or position is a hole in the map. Other files in the folder are passed over."""

    format = "image folder"
    sparse = True

    def __init__(self, folder: Path, options: ScanOptions, only: str = "*") -> None:
        listing = [name for name in os.listdir(folder) if name.lower().endswith(_SUFFIXES) and name[0] != "."]  # noqa: PTH208
        listing = fnmatch.filter(listing, only)
        self._folder = folder
        self.names, numbers = _series(folder, listing)
        self.labels = np.array(self.names)
        first = read_image(folder / self.names[0])
        super().__init__(folder, first.shape, first.dtype)
        shape = options.map_shape
        if numbers.shape[1] == 2:
            row, col = _steps(numbers[:, 0]), _steps(numbers[:, 1])
        else:
            row, col = np.divmod(numbers[:, 0] - numbers[0, 0], shape[1] if shape else 1 << 62)
        grid = MapGrid(row, col)
        if shape and (grid.shape[0] > shape[0] or grid.shape[1] > shape[1]):
            raise FormatError(f"The images in {folder} span {shape_text(grid.shape)} points, not {shape_text(shape)}.")
        self._lay_out_sparse(grid, options, numbers.shape[1] == 2)
        if shape and numbers.shape[1] == 1 and not options.growing and np.ptp(numbers) + 1 < shape[0] * shape[1]:
            self.metadata.warnings.append(
                f"The images' numbers span {np.ptp(numbers) + 1:,} of the map's {shape[0] * shape[1]:,} points. "
                f"{self.names[0]} was taken as the first point; if earlier ones are missing, the map is shifted."
            )
        if others := len(listing) - len(self.names):
            self.metadata.notes.append(f"Passed over {others} images whose names are not like {self.names[0]}.")

    def _read(self, start: int, count: int) -> Array:
        images = [read_image(self._folder / name) for name in self.names[start : start + count]]
        for name, image in zip(self.names[start:], images, strict=False):
            if image.shape != self.pattern_shape:
                raise FormatError(
                    f"{self._folder / name} is {shape_text(image.shape)}, but {self.names[0]} is "
                    f"{shape_text(self.pattern_shape)}."
                )
        return np.stack(images)
