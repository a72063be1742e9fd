"""What a run on part of a scan searches, what it takes from elsewhere, and how the two are merged."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.progress import Progress
from indexsvc_client.grid.map_grid import MapGrid, position_keys
from indexsvc_client.result.columns import Columns, blank_value
from indexsvc_client.result.origin import Origin
from indexsvc_client.result.part_records import RegionRecord, UpdateRecord, VendorRecord
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.result import IndexResult
from indexsvc_client.stages.pipeline import Pipeline


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The points of a run on part of a scan.

    Attributes:
        grid: The whole scan's points.
        wanted: bool (points,): the points to search.
        taken: The points that come from elsewhere, with their "origin". A column that they lack is filled with NaN or
            −1. None if the result is to hold the wanted points alone.
        region: The region, for the run's record.
        vendor: The vendor's map, for the run's record.
        update: The change of phases, for the run's record.
    """

    grid: MapGrid
    wanted: Array
    taken: Columns | None = None
    region: RegionRecord | None = None
    vendor: VendorRecord | None = None
    update: UpdateRecord | None = None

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

    def merged(self, searched: Columns) -> Columns:
        """The points that were searched, if any were, and those that are taken, together in scan order."""
        taken = self.taken
        if not (taken and searched):
            return taken or searched
        searched = searched | {"origin": np.full(len(searched["row"]), Origin.THIS_RUN, np.uint8)}
        keys = np.concatenate([position_keys(part["row"], part["col"]) for part in (searched, taken)])
        places = np.empty(len(keys), np.intp)
        places[np.argsort(keys, kind="stable")] = np.arange(len(keys))
        searched_places, taken_places = np.split(places, [len(searched["row"])])
        points = {}
        for name, values in (taken | searched).items():
            points[name] = np.empty((len(keys), *values.shape[1:]), values.dtype)
            points[name][searched_places] = searched.get(name, blank_value(values.dtype))
            points[name][taken_places] = taken.get(name, blank_value(values.dtype))
        return points


class Planner(ABC):
    """Decides which of a scan's points a run searches.

    Attributes:
        kv: The voltage of the points that it keeps, in kV; None if it keeps none of ours.
    """

    kv: float | None = None

    def fitted_run(self) -> RunRecord | None:
        """An earlier run whose geometry this one is to take, if there is one."""
        return None

    @abstractmethod
    def plan(self, pipeline: Pipeline, progress: Progress) -> Plan:
        """The plan. It may index a sample of the points, but stores none."""
