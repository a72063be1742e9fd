"""What a run on part of a scan searches, what it takes from elsewhere, and how the two are merged."""

from dataclasses import dataclass, replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid, position_keys
from indexsvc_client.result.origin import Origin
from indexsvc_client.result.part_records import RegionRecord, UpdateRecord, VendorRecord
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.table import Columns
from indexsvc_client.run.indexer import Indexer


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The points of a run on part of a scan.

    Attributes:
        grid: The whole scan's points.
        wanted: bool (points,): those of them to search.
        taken: The points that come from elsewhere, with their "origin". A column that they lack is filled with NaN or
            −1. None if the result is to hold the wanted points alone.
        region: For the run's record, as are the next two.
        vendor: See `RunRecord`.
        update: See `RunRecord`.
    """

    grid: MapGrid
    wanted: Array
    taken: Columns | None = None
    region: RegionRecord | None = None
    vendor: VendorRecord | None = None
    update: UpdateRecord | None = None

    def begin(self, indexer: Indexer) -> None:
        """Tell a run that it is to search the wanted points alone."""
        if np.count_nonzero(self.wanted & ~indexer.is_new(self.grid.row, self.grid.col)) < len(indexer):
            raise InputError(
                "The unfinished run has points that this one would not index. Resume it with the same `region`, `only` "
                "and `update`, or start afresh without `resume`."
            )
        record = replace(indexer.run_record, region=self.region, vendor=self.vendor, update=self.update)
        indexer.record = record.as_plain()
        indexer.limit_to(int(self.wanted.sum()))

    def made(self, result: IndexResult) -> bool:
        """Whether a result has searched just these points, and taken the others from the same place."""
        record = result.run_record
        searched = slice(None) if result.origin is None else result.origin == Origin.THIS_RUN
        wanted_keys = np.sort(position_keys(self.grid.row, self.grid.col)[self.wanted])
        return (
            (record.region, record.vendor, record.update) == (self.region, self.vendor, self.update)
            and len(result) == len(wanted_keys) + len(self.taken["row"] if self.taken else ())
            and np.array_equal(position_keys(result.row, result.col)[searched], wanted_keys)
        )

    def merged(self, searched: Columns | None) -> Columns:
        """The points that were searched, if any were, and those that are taken, together in scan order."""
        taken = self.taken
        if taken is None or searched is None:
            return taken or searched or {}
        searched = searched | {"origin": np.full(len(searched["row"]), Origin.THIS_RUN, np.uint8)}
        keys = np.concatenate([position_keys(part["row"], part["col"]) for part in (searched, taken)])
        places = np.empty(len(keys), np.intp)
        places[np.argsort(keys, kind="stable")] = np.arange(len(keys))
        searched_places, taken_places = np.split(places, [len(searched["row"])])
        points = {}
        for name, values in searched.items():
            points[name] = np.empty((len(keys), *values.shape[1:]), values.dtype)
            points[name][searched_places] = values
            points[name][taken_places] = taken.get(name, np.nan if values.dtype.kind == "f" else -1)
        return points
