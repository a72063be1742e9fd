"""Scans in arrays and `.npy` files: (map rows, map columns, height, width), (points, height, width), or one pattern."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import FormatError
from indexsvc.files import map_npy, parsing_npy
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.binary import BinaryScan
from indexsvc_client.io.scans.options import ScanOptions

#: The first bytes of a `.npy` file.
MAGIC = b"\x93NUMPY"


def split_shape(shape: tuple[int, ...], subject: object) -> tuple[int, Shape | None]:
    """Tell how the patterns of an array lie.

    Args:
        shape: The array's shape, which ends in the patterns' height and width.
        subject: What to call the array in a message.

    Returns:
        The number of patterns, and the shape of their map, which is None unless the array has four axes.

    Raises:
        FormatError: The array does not have two, three or four axes.
    """
    if len(shape) not in (2, 3, 4) or min(shape) < 0:
        raise FormatError(
            f"{subject} has the shape {shape_text(shape) or '()'}. A scan is map rows × map columns × height × width, "
            "or points × height × width."
        )
    count = math.prod(shape[:-2])
    map_shape = (shape[0], shape[1]) if len(shape) == 4 else None
    return count, map_shape


def read_slices(patterns: Any, start: int, count: int) -> Array:
    """Read consecutive patterns (count, height, width) from an array or HDF5 dataset with two, three or four axes."""
    stop = start + count
    if len(patterns.shape) == 2:
        return np.asarray(patterns[()][None])
    if len(patterns.shape) == 3:
        return np.asarray(patterns[start:stop])
    cols = patterns.shape[1]
    pieces = []
    for row in range(start // cols, (stop - 1) // cols + 1):
        first_col = max(start - row * cols, 0)
        stop_col = min(stop - row * cols, cols)
        pieces.append(patterns[row, first_col:stop_col])
    return np.concatenate(pieces)


class ArrayScan(Scan):
    """A scan in anything that is sliced like an array, such as a NumPy array or an HDF5 dataset.

    Args:
        patterns: (map rows, map columns, height, width), (points, height, width) or (height, width). It is not copied.
        options: The map's shape and step, where the array does not show them.
        path: The file that the array came from, if any.
        format: The name of that file's format.

    Raises:
        FormatError: The array's shape or type is not that of patterns, or they do not fill the map.
    """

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


class StoredArrayScan(BinaryScan):
    """An array of this `shape` that a file holds in C order from byte `offset`, as `.npy` and plain TIFF files do."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, options: ScanOptions, format: str
    ) -> None:
        self.format = format
        count, map_shape = split_shape(shape, path)
        super().__init__(path, offset, shape[-2:], dtype)
        self._lay_out(count, options, map_shape, stored=self.whole_patterns)


def _read_header(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. The file is left at the first value."""
    file.seek(0)
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def open_npy(path: Path, options: ScanOptions) -> Scan:
    """Open a `.npy` file as a scan. Raises `FormatError` if it is damaged or does not hold patterns."""
    with path.open("rb") as file:
        try:
            shape, fortran_order, dtype = parsing_npy(lambda: _read_header(file))
        except Exception as error:  # NumPy parses the header as Python, and lets the tokenizer's errors through.
            raise FormatError(f"{path} has a truncated or damaged .npy header.") from error
        offset = file.tell()
    if not fortran_order:
        return StoredArrayScan(path, offset, shape, dtype, options, "NumPy")
    # In Fortran order each pattern is scattered over the whole file, so the file is memory-mapped.
    split_shape(shape, path)  # This names a wrong shape more clearly than a failure to map it would.
    return ArrayScan(map_npy(path), options, path, "NumPy")
