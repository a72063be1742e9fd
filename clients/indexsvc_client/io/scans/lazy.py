"""Scans in Dask arrays, which are computed a block at a time. Dask itself is never imported."""

import math
import sys
from itertools import accumulate
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_client.io.scans.npy import ArrayScan
from indexsvc_client.io.scans.options import ScanOptions

#: The most bytes of patterns that are computed before they are asked for.
_READ_AHEAD_BYTES = 128 << 20


def is_dask_array(thing: object) -> bool:
    """Whether this is a Dask array. Whoever made one has imported its module."""
    array_type = getattr(sys.modules.get("dask.array"), "Array", None)
    return array_type is not None and isinstance(thing, array_type)


class LazyScan(ArrayScan):
    """Patterns in a Dask array, with the arguments of `ArrayScan`.

    Dask may compute a whole chunk to give any part of it. So a read that carries on from the last one goes on to the
    end of its chunks, and the next reads are served from that.

    Raises:
        InputError: The array's shape is not known.
    """

    def __init__(self, patterns: Any, options: ScanOptions | None = None, format: str = "Dask array") -> None:
        if any(math.isnan(side) for side in patterns.shape):
            raise InputError("The Dask array's shape is not known. Call its compute_chunk_sizes() first.")
        super().__init__(patterns, options, format=format)
        if patterns.ndim == 2:
            self._patterns = patterns[None]
        patterns_per_row = math.prod(self._patterns.shape[1:-2])
        self._chunk_stops = [rows * patterns_per_row for rows in accumulate(self._patterns.chunks[0])]
        self._most_ahead = _READ_AHEAD_BYTES // (math.prod(self.pattern_shape) * self.dtype.itemsize)
        self._forget()
        self.resources.callback(self._forget)

    def _forget(self) -> None:
        # The first pattern's number and the patterns are one value, so that a reader in another thread gets a pair.
        self._block: tuple[int, Array] = -1, np.empty((0, *self.pattern_shape), self.dtype)

    def _read(self, start: int, count: int) -> Array:
        first, block = self._block
        stop = start + count
        carries_on = first <= start <= first + len(block)
        held = block[start - first :] if carries_on else block[:0]
        if len(held) >= count:
            return held[:count].copy()
        end = stop
        if carries_on:
            end = min(next(edge for edge in self._chunk_stops if edge >= stop), stop + self._most_ahead)
        block = np.concatenate([held, *self._compute(start + len(held), end)])
        self._block = start, block
        return block[:count].copy()

    def _compute(self, start: int, stop: int) -> list[Array]:
        """Consecutive patterns, in pieces (n, height, width). Dask can pass a plain slice on to its source."""
        patterns = self._patterns
        if patterns.ndim == 3:
            return [np.asarray(patterns[start:stop], self.dtype)]
        cols = patterns.shape[1]
        rows = range(start // cols, (stop - 1) // cols + 1)
        if len(rows) > 1 and cols <= self._most_ahead:  # Whole rows compute each chunk once, and not for each row.
            whole_rows = np.asarray(patterns[rows.start : rows.stop], self.dtype).reshape(-1, *self.pattern_shape)
            return [whole_rows[start - rows.start * cols : stop - rows.start * cols]]
        return [np.asarray(patterns[row, max(start - row * cols, 0) : stop - row * cols], self.dtype) for row in rows]
