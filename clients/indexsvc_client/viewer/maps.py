"""What the page asks of a map, whether it is finished or still growing."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from indexsvc.arrays import Array
from indexsvc.crystal import Phase
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.plot.colours import colour_table, css
from indexsvc_client.plot.frame import Frame
from indexsvc_client.plot.layer import Layer
from indexsvc_client.plot.layers import LayerKind
from indexsvc_client.result.result import IndexResult
from indexsvc_client.viewer.inspection import Inspection
from indexsvc_client.viewer.loopback import Query, Reply

#: The most that a map's rows times its columns may come to. A browser holds four bytes for each, in each layer.
MAX_CELLS = 64_000_000
_GRADIENT_STRIDE = 15  # A colour bar is sent as every so many of its 256 colours.


class Drawn(NamedTuple):
    """A layer and where its points lie."""

    grid: MapGrid
    layer: Layer


class Maps(ABC):
    """The source of a page's layers and points. Its methods are called from the server's threads.

    Attributes:
        phases: The phases that its points' numbers count among.
        kinds: Its layers, by their names.
        version: Changes whenever a layer does.
        path: The result's file, if it has one.
    """

    phases: Sequence[Phase]
    kinds: Mapping[str, LayerKind]
    version: int
    path: Path | None = None

    @property
    @abstractmethod
    def frame(self) -> Frame:
        """The map's rows and columns."""

    @abstractmethod
    def drawn(self, name: str, query: Query) -> Drawn:
        """A layer. If the query has a version as "since", the rows that have not changed since then may be left out."""

    @abstractmethod
    def inspect(self, query: Query) -> Inspection:
        """The numbers and the patterns of the point at a query's position."""

    @property
    def result(self) -> IndexResult:
        """The whole result, which the tools need."""
        raise InputError("This needs the whole map, so it works when the run has finished.")

    def classes(self, query: Query) -> Array:
        """The result's classes under the thresholds of a query."""
        return self.result.pixel_class

    def described(self) -> dict[str, Any]:
        """The layers, the phases and the version that the page needs, as plain values."""
        return {
            "layers": [[name, kind.label] for name, kind in self.kinds.items()],
            "phases": [phase.name for phase in self.phases],
            "version": self.version,
        }

    def checked_name(self, query: Query) -> str:
        """The name of the layer that a query asks for."""
        if query["layer"] not in self.kinds:
            raise InputError("This map has no such layer.")
        return query["layer"]

    def layer_reply(self, query: Query) -> Reply:
        """A layer for the page: the length of a JSON header in four bytes, the header, and RGBA cells row by row."""
        version = self.version  # Points that arrive from here on are sent again next time.
        grid, layer = self.drawn(self.checked_name(query), query)
        frame = self.frame
        first = int(grid.row.min(initial=frame.first_row + frame.rows))
        rows = int(grid.row.max(initial=first - 1)) + 1 - first
        band = Frame(rows=rows, cols=frame.cols, first_row=first, first_col=frame.first_col)
        scale = layer.scale
        header = {
            "version": version,
            "frame": asdict(frame) | {"row_height": frame.row_height},
            "from_row": first - frame.first_row,
            "title": layer.title,
            "swatches": layer.swatches,
            "scale": scale and scale._asdict(),
            "gradient": scale and [css(colour) for colour in colour_table(scale.colormap)[::_GRADIENT_STRIDE]],
            "ipf_phases": layer.ipf_phases,
        }
        text = json.dumps(header).encode()
        cells = band.cells(grid.row, grid.col, layer.rgb)
        return Reply("application/octet-stream", len(text).to_bytes(4, "little") + text + cells.tobytes())
