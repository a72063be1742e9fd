"""Files in which patterns of one size follow each other after a header."""

import io
import os
import threading
import weakref
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import FormatError
from indexsvc_client.scans.base import Scan


class BinaryScan(Scan):
    """It reads rather than maps: memory then stays flat, and a file that shrinks is an error and not a crash."""

    def __init__(self, path: Path, offset: int, pattern_shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(path, pattern_shape, dtype)
        self._offset, self._lock = offset, threading.Lock()
        self.pattern_bytes = self.pattern_shape[0] * self.pattern_shape[1] * dtype.itemsize
        # A larger buffer could answer a second look at a growing file.
        self._file = io.BufferedReader(io.FileIO(path), 64)
        self.resources.callback(weakref.finalize(self, self._file.close))  # also if a reader fails as it is made
        self.file_bytes = os.fstat(self._file.fileno()).st_size
        self.whole_patterns = max(0, self.file_bytes - offset) // self.pattern_bytes

    def check_whole(self) -> None:
        if self.file_bytes < self._offset or (self.file_bytes - self._offset) % self.pattern_bytes:
            raise FormatError(
                f"{self} is truncated, or its pattern size is not {shape_text(self.pattern_shape)}: it ends inside "
                f"pattern {self.whole_patterns + 1:,}."
            )

    def _read_into(self, offset: int, target: Array) -> None:
        with self._lock:
            self._file.seek(offset)
            if self._file.readinto(target.reshape(-1).view(np.uint8).data) != target.nbytes:
                raise FormatError(f"{self} is truncated: it ends inside a pattern.")

    def _read(self, start: int, count: int) -> Array:
        patterns = np.empty((count, *self.pattern_shape), self.dtype)
        self._read_into(self._offset + start * self.pattern_bytes, patterns)
        return patterns
