"""The points of a run, as they accumulate."""

from typing import TypeAlias

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import euler_from_quaternions
from indexsvc_client.grid.map_grid import position_keys

#: Arrays with one row for each point, under the names that they have in an `IndexResult`.
Columns: TypeAlias = dict[str, Array]


def stored_euler(orientations: Array) -> Array:
    """Bunge angles, cut at 10⁻¹⁰ radians, since the last bit can depend on the process that computed it."""
    return np.floor(euler_from_quaternions(orientations) * 2**33) / 2**33


class PointTable:
    """Columns that grow at the end.

    Args:
        capacity: How many points to make room for at first.
    """

    def __init__(self, capacity: int = 0) -> None:
        self._capacity = capacity
        self._count = 0
        self._columns: Columns = {}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Array:
        return self._columns[name][: self._count]

    def append(self, rows: Columns) -> None:
        """Add points. Each call must bring the same columns."""
        stop = self._count + len(rows["row"])
        if stop > self._capacity:
            self._capacity = max(stop, 2 * self._capacity)
            self._allocate(like=rows)
        elif not self._columns:
            self._allocate(like=rows)
        for name, values in rows.items():
            self._columns[name][self._count : stop] = values
        self._count = stop

    def _allocate(self, like: Columns) -> None:
        for name, values in like.items():
            grown = np.empty((self._capacity, *values.shape[1:]), values.dtype)
            if name in self._columns:
                grown[: self._count] = self[name]
            self._columns[name] = grown

    def in_scan_order(self) -> Columns:
        """The columns, row by row of the map, whatever the order in which the points came."""
        keys = position_keys(self["row"], self["col"])
        is_sorted = (keys[1:] > keys[:-1]).all()
        order = slice(None) if is_sorted else np.argsort(keys)  # A slice copies nothing.
        return {name: self[name][order] for name in self._columns}
