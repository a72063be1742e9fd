"""The layers and points of a finished result, for the page."""

import threading
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc_client.classification.decision_tree import Thresholds
from indexsvc_client.plot.decisions import ThresholdTrial
from indexsvc_client.plot.frame import Frame
from indexsvc_client.plot.layer import Layer, class_layer
from indexsvc_client.plot.layers import layers_of
from indexsvc_client.result.columns import Column
from indexsvc_client.result.result import IndexResult
from indexsvc_client.stages.pipeline import described_columns
from indexsvc_client.viewer.inspection import Inspection, Inspector
from indexsvc_client.viewer.loopback import Query
from indexsvc_client.viewer.maps import MAX_CELLS, Drawn, Maps
from indexsvc_client.viewer.pattern_file import PatternFile
from indexsvc_client.viewer.rejection import BestMatches
from indexsvc_client.viewer.words import detail_rows, main_rows

#: The values of layers that a result's columns do not list.
_OF_LAYERS = (
    Column("spread_deg", "Spread of the best matches", "°", "{:.2f}°"),
    Column("kam_deg", "KAM", "°", "{:.2f}°"),
    Column("grod_deg", "GROD", "°", "{:.2f}°"),
)


class ResultMaps(Maps):
    """A result's layers. Each is made when it is first asked for.

    Args:
        result: The result.
        scan: Its scan's file, if the user has named it.
        beside: The result's own file, beside which the scan may be.

    Raises:
        InputError: The map is too large to show, or `scan` is not this result's.
    """

    version = -1  # A growing map's versions count up from 0, so a page sees that this is another map.

    def __init__(self, result: IndexResult, scan: PathLike | None = None, beside: PathLike | None = None) -> None:
        self._result = result
        self._grid = result.grid
        self._frame = Frame.of(self._grid)
        if self._frame.rows * self._frame.cols > MAX_CELLS:
            size = f"{self._frame.rows:,}×{self._frame.cols:,}"
            raise InputError(f"The map spans {size} positions, and the viewer can show at most {MAX_CELLS:,}.")
        self.phases = result.phases
        self.kinds = layers_of(result)
        record = result.run_record
        columns = described_columns(result) | {column.name: column for column in _OF_LAYERS}
        file = PatternFile(record, result, scan, beside)
        self._inspector = Inspector(record, columns, result.sources, file, BestMatches(result))
        self.path = None if beside is None else Path(beside).absolute()
        self._identity = xxhash.xxh3_64_hexdigest(result.euler_rad.tobytes() + result.pixel_class.tobytes())
        self._summary = main_rows(result) + detail_rows(result)
        self._layers: dict[str, Layer] = {}
        self._making = {name: threading.Lock() for name in self.kinds}
        self._trial = ThresholdTrial(result)

    @property
    def frame(self) -> Frame:
        """The map's rows and columns."""
        return self._frame

    @property
    def result(self) -> IndexResult:
        """The result."""
        return self._result

    def described(self) -> dict[str, Any]:
        """The layers that the page needs, with the summary and what cannot be shown, as plain values."""
        own = {"summary": self._summary, "missing": self._inspector.missing, "result": self._identity}
        return super().described() | own

    def drawn(self, name: str, query: Query) -> Drawn:
        """A whole layer. The classes follow the query's thresholds."""
        with self._making[name]:
            if name == "classes" and asked_thresholds(self._result, query) != self._result.thresholds:
                layer = class_layer(self.classes(query))
                return Drawn(self._grid, replace(layer, title="Classes, with trial thresholds"))
            if name not in self._layers:
                self._layers[name] = self.kinds[name].make(self._result)
            return Drawn(self._grid, self._layers[name])

    def classes(self, query: Query) -> Array:
        """The classes under the thresholds of a query."""
        return self._trial.classes(asked_thresholds(self._result, query))

    def inspect(self, query: Query) -> Inspection:
        """A point's numbers and patterns. Its class follows the query's thresholds."""
        result = self._result
        row, col = query.position()
        found = np.flatnonzero((result.row == row) & (result.col == col))
        if not len(found):
            raise InputError(f"There is no point at row {row}, column {col}.")
        kam_deg, grod_deg = (self.drawn(name, query).layer.values for name in ("kam", "grod"))
        assert kam_deg is not None and grod_deg is not None
        arrays = {**result.arrays, "kam_deg": kam_deg, "grod_deg": grod_deg, "pixel_class": self.classes(query)}
        values = {name: values[found[0]] for name, values in arrays.items()}
        if values["pixel_class"] != result.pixel_class[found[0]]:
            values["stored_class"] = result.pixel_class[found[0]]
        return self._inspector.inspect(row, col, values)


def asked_thresholds(result: IndexResult, query: Query) -> Thresholds:
    """A result's thresholds, with those of a query in their place."""
    asked = {field.name: query.number(field.name) for field in fields(Thresholds) if field.name in query}
    return replace(result.thresholds, **asked)
