"""Which positions of a growing map have arrived."""

import threading

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid, adjacent

# What a position holds until it has a point's number
_AWAITED = -1  # Its pattern is still to come.
_CLAIMED = -2  # Its pattern is being indexed.
_ABSENT = -3  # It is a hole, or off the map.

_MAX_AREA = 400_000_000  # positions


def room_for(needed: int, present: int) -> int:
    """A size that holds `needed`, with a margin if it has to grow, so that it seldom does."""
    return present if needed <= present else needed * 5 // 4 + 1


class Occupancy:
    """The number of the point at each position. A position is claimed when its pattern is taken, and only once.

    Args:
        expected: The positions to expect. With None, the map grows to hold any.
        hexagonal: Whether odd rows are shifted right by half a step.
    """

    def __init__(self, expected: MapGrid | None, hexagonal: bool) -> None:
        self._hexagonal = hexagonal
        self._bounded = expected is not None
        self._lock = threading.RLock()
        self._slots = np.full((2, 2), _ABSENT, np.int32)  # with a border, so that neighbours need no bounds check
        if expected is not None:
            self._grow(*expected.shape, _ABSENT)
            self._slots[expected.row + 1, expected.col + 1] = _AWAITED

    def _grow(self, rows: int, cols: int, fill: int) -> None:
        if rows * cols > _MAX_AREA:
            raise InputError(
                f"The positions span {shape_text((rows, cols))} points. Rows and columns count steps from 0."
            )
        old = self._slots[:-1, :-1]
        self._slots = np.full((rows + 2, cols + 2), fill, np.int32)
        self._slots[0] = _ABSENT
        self._slots[:, 0] = _ABSENT
        self._slots[: old.shape[0], : old.shape[1]] = old

    def _make_room(self, row: Array, col: Array) -> None:
        rows, cols = (size - 2 for size in self._slots.shape)
        last_row = int(row.max(initial=-1))
        last_col = int(col.max(initial=-1))
        if last_row < rows and last_col < cols:
            return
        if self._bounded:
            raise InputError(f"A point at row {last_row} or column {last_col} is outside the {rows}×{cols} map.")
        self._grow(room_for(last_row + 1, rows), room_for(last_col + 1, cols), _AWAITED)

    def is_new(self, row: Array, col: Array) -> Array:
        """Whether each position is still to come."""
        with self._lock:
            self._make_room(row, col)
            return np.isin(self._slots[row + 1, col + 1], (_AWAITED, _ABSENT))

    def claim(self, row: Array, col: Array) -> Array:
        """Claim the positions that are new, and return their numbers among those given."""
        with self._lock:  # The look and the claim are one step, or two threads could both find a position new.
            fresh = np.flatnonzero(self.is_new(row, col))
            places = np.ravel_multi_index((row[fresh] + 1, col[fresh] + 1), self._slots.shape)
            self._slots.flat[places] = _CLAIMED
        _, first_of_each = np.unique(places, return_index=True)  # A batch may hold one position twice.
        return fresh[np.sort(first_of_each)]

    def place(self, row: Array, col: Array, first: int) -> None:
        """Record that these positions are the points numbered from `first`."""
        with self._lock:
            self._make_room(row, col)
            self._slots[row + 1, col + 1] = first + np.arange(len(row))

    def number_at(self, row: int, col: int) -> int:
        """The number of the point that has been placed at a position."""
        with self._lock:
            return int(self._slots[row + 1, col + 1])

    def around(self, row: Array, col: Array) -> tuple[Array, Array]:
        """What lies around each position (n,).

        Returns:
            The numbers (n, 8 or 6) of the adjacent points, negative for none; and bool (n,): whether all have arrived.
        """
        rows, cols = adjacent(row, col, self._hexagonal)
        with self._lock:
            numbers = self._slots[rows + 1, cols + 1]
        return numbers, ((numbers >= 0) | (numbers == _ABSENT)).all(axis=1)
