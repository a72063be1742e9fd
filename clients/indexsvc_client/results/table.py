"""The points of a run, as they accumulate."""

from typing import TypeAlias

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.analysis.grid import position_keys

#: Arrays by name, with one row for each point.
Columns: TypeAlias = dict[str, Array]


class PointTable:
    """Columns that grow at the end."""

    def __init__(self, capacity: int = 0) -> None:
        self._capacity, self._count = capacity, 0
        self._columns: Columns = {}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Array:
        return self._columns[name][: self._count]

    def append(self, rows: Columns) -> None:
        stop = self._count + len(rows["row"])
        if stop > self._capacity or not self._columns:
            self._capacity = self._capacity if stop <= self._capacity else max(stop, 2 * self._capacity)
            for name, values in rows.items():
                grown = np.empty((self._capacity, *values.shape[1:]), values.dtype)
                if name in self._columns:
                    grown[: self._count] = self[name]
                self._columns[name] = grown
        for name, values in rows.items():
            self._columns[name][self._count : stop] = values
        self._count = stop

    def in_scan_order(self) -> Columns:
        """The columns, row by row of the map, whatever the order in which the points came."""
        keys = position_keys(self["row"], self["col"])
        order = slice(None) if (keys[1:] > keys[:-1]).all() else np.argsort(keys)
        return {name: self[name][order] for name in self._columns}
