"""Files in which patterns of one size follow each other after a header."""

import io
import os
import threading
import weakref
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import FormatError
from indexsvc_client.io.scans.base import Scan

#: The read buffer is tiny, because a larger one could answer a second look at a growing file with stale bytes.
_BUFFER_BYTES = 64


class BinaryScan(Scan):
    """Uncompressed patterns, one after another from byte `offset` of a file.

    The file is read rather than memory-mapped. Memory use then stays flat, and a file that shrinks gives an error
    and not a crash.

    Attributes:
        record_bytes: The size of one pattern, with the `prefix_bytes` that stand before each.
        file_bytes: The size of the file when it was opened.
        whole_patterns: How many complete patterns it had room for then.
    """

    def __init__(
        self, path: Path, offset: int, pattern_shape: tuple[int, ...], dtype: np.dtype, prefix_bytes: int = 0
    ) -> None:
        super().__init__(path, pattern_shape, dtype)
        self._prefix_bytes = prefix_bytes
        self._offset = offset
        self._lock = threading.Lock()
        self._file = io.BufferedReader(io.FileIO(path), _BUFFER_BYTES)
        # The finalizer also closes the file if a subclass's constructor fails, when nobody can call `close`.
        self.resources.callback(weakref.finalize(self, self._file.close))
        height, width = self.pattern_shape
        self.record_bytes = prefix_bytes + height * width * dtype.itemsize
        self.file_bytes = os.fstat(self._file.fileno()).st_size
        self.whole_patterns = max(0, self.file_bytes - offset) // self.record_bytes

    def _check_whole(self) -> None:
        """Refuse a file that ends inside a pattern."""
        if self.file_bytes < self._offset or (self.file_bytes - self._offset) % self.record_bytes:
            raise FormatError(
                f"{self} is truncated, or its pattern size is not {shape_text(self.pattern_shape)}: it ends inside "
                f"pattern {self.whole_patterns + 1:,}."
            )

    def _read_into(self, offset: int, target: Array) -> None:
        """Fill a contiguous array with the file's bytes from `offset`."""
        with self._lock:
            self._file.seek(offset)
            bytes_read = self._file.readinto(target.reshape(-1).view(np.uint8).data)
        if bytes_read != target.nbytes:
            raise FormatError(f"{self} is truncated: it ends inside a pattern.")

    def _read(self, start: int, count: int) -> Array:
        records = np.empty((count, self.record_bytes), np.uint8)
        self._read_into(self._offset + start * self.record_bytes, records)
        pixels = np.ascontiguousarray(records[:, self._prefix_bytes :])
        return pixels.view(self.dtype).reshape(count, *self.pattern_shape)
