"""The layers and points of a map that is still growing, for the page."""

import functools
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.plot.colours import NO_VALUE, NOT_INDEXED, css
from indexsvc_client.plot.frame import Frame
from indexsvc_client.plot.layer import Layer, Swatch, class_layer, ipf_layer, phase_layer, similarity_layer
from indexsvc_client.plot.layers import LAYERS
from indexsvc_client.result.sources import Sources
from indexsvc_client.run.events import Update
from indexsvc_client.run.indexing import Indexing
from indexsvc_client.run.occupancy import room_for
from indexsvc_client.stages.stage import declared_columns
from indexsvc_client.viewer.inspection import Inspection, Inspector
from indexsvc_client.viewer.loopback import Query
from indexsvc_client.viewer.maps import MAX_CELLS, Drawn, Maps
from indexsvc_client.viewer.pattern_file import PatternFile
from indexsvc_client.viewer.rejection import Match

_IPF_AXES = {"ipf": 2, "ipf_x": 0, "ipf_y": 1}
_BLACK = Swatch("not indexed", css(NOT_INDEXED))
_GREY = Swatch("no value", css(NO_VALUE))
_CELL = np.dtype(
    [
        ("has_arrived", bool),
        ("is_settled", bool),
        ("pixel_class", np.uint8),
        ("phase", np.int16),
        ("euler_rad", np.float32, 3),
        ("pc", np.float32, 3),
        ("score", np.float32),
        ("neighborhood_similarity", np.float32),
    ]
)


class GrowingMaps(Maps):
    """The points of a live run. They are only stored as they come, and are coloured when a browser asks for them."""

    def __init__(self, phases: Sequence[Phase]) -> None:
        self.phases = phases
        self.kinds = {name: LAYERS[name] for name in (*_IPF_AXES, "phases", "similarity", "classes")}
        self.version = 0
        self._lock = threading.Lock()
        self._indexer: Indexing | None = None
        self._frame = Frame(rows=0, cols=0)
        self._cells = np.zeros((0, 0), _CELL)  # with room to grow beyond the frame
        self._row_versions = np.zeros(0, np.int64)  # when each row last changed

    @property
    def frame(self) -> Frame:
        """The map's rows and columns so far."""
        return self._frame

    def start(self, grid: MapGrid | None, indexer: Indexing | None) -> None:
        """Learn the map's size, if it is known, and how it is indexed."""
        with self._lock:
            self._indexer = indexer
            if indexer is not None:
                self.phases = indexer.run_record.dictionary.phases
            if layout := indexer.run_record.scan if indexer is not None else grid:
                self._frame = replace(self._frame, hexagonal=layout.hexagonal, step_um=layout.step_um)
            if grid is not None:
                self._grow_to(grid.shape)
            self.version += 1

    def add(self, update: Update) -> bool:
        """Store a batch. False if the map has become too large to show."""
        with self._lock:
            if not self._grow_to((int(update.row.max()) + 1, int(update.col.max()) + 1)):
                return False
            self.version += 1
            pc = np.nan if update.pc is None else update.pc
            found = {"phase": update.phase, "euler_rad": update.euler_rad, "score": update.score, "pc": pc}
            self._store(update.row, update.col, has_arrived=True, **found)
            if settled := update.settled:
                judged = {
                    "neighborhood_similarity": settled.neighborhood_similarity,
                    "pixel_class": settled.pixel_class,
                }
                self._store(settled.row, settled.col, is_settled=True, **judged)
        return True

    def _store(self, row: Array, col: Array, **values: Any) -> None:
        for name, value in values.items():
            self._cells[name][row, col] = value
        self._row_versions[row] = self.version

    def _grow_to(self, shape: Shape) -> bool:
        rows = max(self._frame.rows, shape[0])
        cols = max(self._frame.cols, shape[1])
        if rows * cols > MAX_CELLS:
            return False
        held_rows, held_cols = self._cells.shape
        if rows > held_rows or cols > held_cols:
            cells = np.zeros((room_for(rows, held_rows), room_for(cols, held_cols)), _CELL)
            cells[:held_rows, :held_cols] = self._cells
            self._cells = cells
            self._row_versions = np.pad(self._row_versions, (0, len(cells) - held_rows))
        self._frame = replace(self._frame, rows=rows, cols=cols)
        return True

    def drawn(self, name: str, query: Query) -> Drawn:
        """A layer, from the first row that has changed since the query's version to the last."""
        since = query.whole("since") if "since" in query else 0
        with self._lock:
            frame = self._frame
            changed = np.flatnonzero(self._row_versions > since)
            first, end = (changed[0], changed[-1] + 1) if len(changed) else (0, 0)
            cells = self._cells[first:end].copy()
        row, col = np.nonzero(cells["is_settled" if name in ("similarity", "classes") else "has_arrived"])
        return Drawn(MapGrid(row + first, col, frame.hexagonal, frame.step_um), self._layer(name, cells[row, col]))

    def _layer(self, name: str, points: Array) -> Layer:
        """The layer of some points, with a key that suits all the others too."""
        phase = points["phase"].astype(int)
        if name in _IPF_AXES:
            orientations = quaternions_from_euler(points["euler_rad"])
            rotation_deg = 0.0 if self._indexer is None else self._indexer.run_record.scan.scan_rotation_deg
            layer = ipf_layer(orientations, phase, self.phases, _IPF_AXES[name], rotation_deg)
            return replace(layer, swatches=(_BLACK,), ipf_phases=tuple(range(len(self.phases))))
        if name == "similarity":
            return replace(similarity_layer(points["neighborhood_similarity"], phase >= 0), swatches=(_BLACK, _GREY))
        if name == "classes":
            layer = replace(class_layer(points["pixel_class"]), title="Classes (provisional)")
        else:
            layer = phase_layer(phase, self.phases)
        return replace(layer, swatches=tuple(swatch._replace(percent="") for swatch in layer.swatches))

    def inspect(self, query: Query) -> Inspection:
        """A point's numbers and patterns."""
        row, col = query.position()
        with self._lock:
            is_inside = row < self._frame.rows and col < self._frame.cols
            if self._indexer is None or not (is_inside and self._cells[row, col]["has_arrived"]):
                raise InputError(f"No point has been indexed at row {row}, column {col}.")
            cell = self._cells[row, col].copy()
            record = self._indexer.run_record
        names = ["phase", "euler_rad", "pc", "score"]
        if cell["is_settled"]:
            names += ["pixel_class", "neighborhood_similarity"]
        values = self._indexer.point(row, col, ("significance", "neighbor_ids")) | {name: cell[name] for name in names}
        inspector = Inspector(record, declared_columns(values), self._sources, PatternFile(record), self._best_match)
        return inspector.inspect(row, col, values)

    def _best_match(self, entry: int) -> Match | None:
        assert self._indexer is not None
        matcher = self._indexer.pipeline.matcher
        phase = int(matcher.description.phase_of(np.array([entry]))[0])
        return Match(phase, matcher.orientations[entry]) if entry >= 0 else None

    @functools.cached_property
    def _sources(self) -> Sources:
        assert self._indexer is not None
        return self._indexer.sources
