"""The points of a run, as they accumulate."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import euler_from_quaternions
from indexsvc_client.grid.map_grid import position_keys
from indexsvc_client.result.columns import Columns, blank_value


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
        """Add points. Where these or the earlier ones lack a column, as an older journal's may, it is blank."""
        stop = self._count + len(rows["row"])
        if stop > self._capacity:
            self._capacity = max(stop, 2 * self._capacity)
            for name, values in self._columns.items():
                self._allocate(name, values, values[: self._count])
        for name, values in rows.items():
            if name not in self._columns:
                self._allocate(name, values, blank_value(values.dtype))
        for name, values in self._columns.items():
            values[self._count : stop] = rows.get(name, blank_value(values.dtype))
        self._count = stop

    def _allocate(self, name: str, like: Array, so_far: Array | float) -> None:
        column = np.empty((self._capacity, *like.shape[1:]), like.dtype)
        column[: self._count] = so_far
        self._columns[name] = column

    def select(self, points: Array | slice) -> Columns:
        """The columns of the points that have these numbers."""
        return {name: self[name][points] for name in self._columns}

    def in_scan_order(self) -> Columns:
        """The columns, row by row of the map, whatever the order in which the points came."""
        keys = position_keys(self["row"], self["col"])
        is_sorted = (keys[1:] > keys[:-1]).all()
        return self.select(slice(None) if is_sorted else np.argsort(keys))  # A slice copies nothing.
