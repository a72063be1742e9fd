"""NumPy arrays: (map rows, map columns, height, width), (points, height, width), or one pattern."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import FormatError
from indexsvc.files import map_npy
from indexsvc_client.scans.base import Scan, ScanOptions
from indexsvc_client.scans.binary import BinaryScan

MAGIC = b"\x93NUMPY"


def split_shape(shape: tuple[int, ...], subject: object) -> tuple[int, Shape | None]:
    """The number of patterns in an array of this shape, and the shape of their map if it has one."""
    if len(shape) not in (2, 3, 4) or min(shape) < 0:
        raise FormatError(
            f"{subject} has the shape {shape_text(shape) or '()'}. A scan is map rows × map columns × height × width, "
            "or points × height × width."
        )
    return math.prod(shape[:-2]), (shape[0], shape[1]) if len(shape) == 4 else None


class ArrayScan(Scan):
    """A scan in anything that is sliced like an array, such as a NumPy array or an HDF5 dataset."""

    def __init__(
        self, patterns: Any, options: ScanOptions | None = None, path: Path | None = None, format: str = "array"
    ) -> None:
        self.format = format
        count, map_shape = split_shape(patterns.shape, path or "The array")
        super().__init__(path, patterns.shape[-2:], patterns.dtype)
        self._patterns = patterns
        self._lay_out(count, options or ScanOptions(), map_shape)

    def _read(self, start: int, count: int) -> Array:
        return read_slices(self._patterns, start, count)


def read_slices(patterns: Any, start: int, count: int) -> Array:
    """Consecutive patterns (count, height, width) of an array with two, three or four axes."""
    if len(patterns.shape) < 4:
        return np.asarray(patterns[start : start + count] if len(patterns.shape) == 3 else patterns[()][None])
    cols, stop = patterns.shape[1], start + count
    rows = range(start // cols, (stop - 1) // cols + 1)
    return np.concatenate([patterns[row, max(start - row * cols, 0) : min(stop - row * cols, cols)] for row in rows])


class NpyScan(BinaryScan):
    format = "NumPy"


def open_npy(path: Path, options: ScanOptions) -> Scan:
    with path.open("rb") as file:
        try:
            version = np.lib.format.read_magic(file)
            header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            shape, fortran_order, dtype = header(file)
        except Exception as error:  # NumPy parses the header as Python, and lets the tokenizer's errors through.
            raise FormatError(f"{path} has a truncated or damaged .npy header.") from error
        offset = file.tell()
    count, map_shape = split_shape(shape, path)
    if fortran_order:
        return ArrayScan(map_npy(path), options, path, "NumPy")
    scan = NpyScan(path, offset, shape[-2:], dtype)
    scan._lay_out(count, options, map_shape, scan.whole_patterns)
    return scan
