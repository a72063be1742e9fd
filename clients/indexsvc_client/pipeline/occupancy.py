"""Which positions of a growing map have arrived."""

import threading

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import InputError
from indexsvc_client.analysis.grid import MapGrid, adjacent

_AWAITED, _CLAIMED, _ABSENT = -1, -2, -3
_MAX_AREA = 400_000_000


def room_for(needed: int, present: int) -> int:
    """A size that holds `needed`, with a margin if it has to grow, so that it seldom does."""
    return present if needed <= present else needed * 5 // 4 + 1


class Occupancy:
    """A point's number for each position. A position is claimed when its pattern is taken, so it is taken only once."""

    def __init__(self, expected: MapGrid | None, hexagonal: bool) -> None:
        self._hexagonal, self._bounded, self._lock = hexagonal, expected is not None, threading.Lock()
        self._slots = np.full((2, 2), _ABSENT, np.int32)  # with a border, so that neighbours need no bounds check
        if expected is not None:
            self._grow(*expected.shape, _ABSENT)
            self._slots[expected.row + 1, expected.col + 1] = _AWAITED

    def _grow(self, rows: int, cols: int, fill: int) -> None:
        if rows * cols > _MAX_AREA:
            raise InputError(
                f"The positions span {shape_text((rows, cols))} points. Rows and columns count steps from 0."
            )
        old, self._slots = self._slots[:-1, :-1], np.full((rows + 2, cols + 2), fill, np.int32)
        self._slots[0] = self._slots[:, 0] = _ABSENT
        self._slots[: old.shape[0], : old.shape[1]] = old

    def _reach(self, row: Array, col: Array) -> None:
        rows, cols = self._slots.shape[0] - 2, self._slots.shape[1] - 2
        need_rows, need_cols = int(row.max(initial=-1)) + 1, int(col.max(initial=-1)) + 1
        if need_rows > rows or need_cols > cols:
            if self._bounded:
                raise InputError(
                    f"A point at row {need_rows - 1} or column {need_cols - 1} is outside the {rows}×{cols} map."
                )
            rows, cols = room_for(need_rows, rows), room_for(need_cols, cols)
            self._grow(rows, cols, _AWAITED)

    def is_new(self, row: Array, col: Array) -> Array:
        """Whether each position is still to come."""
        with self._lock:
            self._reach(row, col)
            return np.isin(self._slots[row + 1, col + 1], (_AWAITED, _ABSENT))

    def claim(self, row: Array, col: Array) -> Array:
        """Claim the positions that are new, and return which of these they are."""
        fresh = np.flatnonzero(self.is_new(row, col))
        with self._lock:
            places = np.ravel_multi_index((row[fresh] + 1, col[fresh] + 1), self._slots.shape)
            self._slots.flat[places] = _CLAIMED
        return fresh[np.sort(np.unique(places, return_index=True)[1])]

    def place(self, row: Array, col: Array, first: int) -> None:
        """Record that these positions are the points numbered from `first`."""
        with self._lock:
            self._reach(row, col)
            self._slots[row + 1, col + 1] = first + np.arange(len(row))

    def around(self, row: Array, col: Array) -> tuple[Array, Array]:
        """The numbers of the points around each position (negative for none), and whether no more are awaited."""
        rows, cols = adjacent(row, col, self._hexagonal)
        with self._lock:
            numbers = self._slots[rows + 1, cols + 1]
        return numbers, ((numbers >= 0) | (numbers == _ABSENT)).all(axis=1)
