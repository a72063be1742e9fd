"""One run of the pipeline, over patterns that come from a file or from a camera."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape, spans
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc_client.analysis.grid import MapGrid, checked_positions
from indexsvc_client.connection import Searcher
from indexsvc_client.ordered import ordered_map
from indexsvc_client.pipeline.occupancy import Occupancy
from indexsvc_client.pipeline.points import PointIndexer
from indexsvc_client.pipeline.provisional import ProvisionalClassifier, Settled
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.results import IndexResult, save_result
from indexsvc_client.results.assembly import assemble
from indexsvc_client.results.journal import Journal, journal_path
from indexsvc_client.results.storage import check_replaceable
from indexsvc_client.results.table import Columns, PointTable

BATCH = 512
_IN_FLIGHT = 3
_EXISTING = ("refuse", "resume", "replace")


class Batch(NamedTuple):
    """Patterns (n, height, width) and their map positions (n,); or one pattern and its row and column."""

    row: ArrayLike
    col: ArrayLike
    patterns: ArrayLike


@dataclass(frozen=True)
class Update:
    """Points that were just indexed and stored. Their values are final.

    Attributes:
        settled: Points, from this batch or earlier ones, whose neighbours are now all in. None unless the run is live.
    """

    row: Array
    col: Array
    phase: Array
    euler_rad: Array
    score: Array
    settled: Settled | None


class Indexer:
    """Indexes one map. Give batches to `run`, in any order, and then call `finish`.

    The result does not depend on the order of the points or the size of the batches. A position that has been indexed
    is skipped if it comes again.

    Args:
        static: The static background.
        grid: The positions to expect, or the shape of a full map. Without it the map grows to fit, and the points on
            its far edges settle only at the end.
        hexagonal: Odd rows are shifted right by half a step. A `MapGrid` says so itself.
        live: Go ahead of bulk work on a server, and report similarity and provisional classes as points settle.
        out: The result file. Until it is written, points are stored in a journal beside it.
        existing: What to do with the journal of an unfinished run: "refuse", "resume" or "replace".
        scan: Plain values to record about where the patterns come from.
    """

    def __init__(
        self,
        searcher: Searcher,
        settings: Settings | None = None,
        *,
        static: ArrayLike | None = None,
        grid: MapGrid | Shape | None = None,
        hexagonal: bool = False,
        live: bool = False,
        out: PathLike | None = None,
        existing: str = "refuse",
        scan: dict[str, Any] | None = None,
    ) -> None:
        if existing not in _EXISTING:
            raise InputError(f"existing must be one of {', '.join(_EXISTING)}, not {existing!r}.")
        if out is not None:
            check_replaceable(out)
        settings, description = settings or Settings(), searcher.description
        if grid is not None and not isinstance(grid, MapGrid):
            grid = replace(MapGrid.full(grid), hexagonal=hexagonal)
        hexagonal, self.expected = hexagonal if grid is None else grid.hexagonal, None if grid is None else len(grid)
        self._index, self._out = PointIndexer(searcher, settings, static, live), out
        whole_map = {"fit_background": settings.fit_background, "fixed_thresholds": vars(settings.thresholds)}
        self.record: dict[str, Any] = {
            "settings": self._index.recipe() | whole_map,
            "device": self._index.device,
            "dictionary": description.summary()
            | {"similarity_ceiling": float(np.linalg.norm(description.mean_pattern))},
            "scan": {"hexagonal": hexagonal, "step_um": None if grid is None else grid.step_um} | (scan or {}),
        }
        self._occupancy, self._table = Occupancy(grid, hexagonal), PointTable(self.expected or 0)
        self._provisional = ProvisionalClassifier(self._table, self._occupancy, self.record) if live else None
        self._journal = None if out is None else Journal(journal_path(out), self.record, existing)
        try:
            self.resumed = self._store(self._journal.take_stored()) if self._journal and self._journal.stored else None
            searcher.expect(description.entries if live or grid is None else len(grid) - len(self))
        except BaseException:
            self.close()
            raise

    def __len__(self) -> int:
        """How many points are stored."""
        return len(self._table)

    def is_new(self, row: Array, col: Array) -> Array:
        """Whether each position is still to be indexed."""
        return self._occupancy.is_new(row, col)

    def run(self, batches: Iterable[Batch | tuple[ArrayLike, ArrayLike, ArrayLike]]) -> Iterator[Update]:
        """Index batches as they come, and yield each outcome as soon as it is stored.

        `batches` is read in another thread, and only as fast as it can be searched. It may block, and may reuse its
        arrays. After an error, `run` can be called again with whatever `is_new`.
        """
        self._occupancy.release_claims()
        for rows in ordered_map(self._process, self._fresh(batches), _IN_FLIGHT):
            if self._journal:
                self._journal.append(rows)
            yield self._store(rows)

    def _fresh(self, batches: Iterable[Any]) -> Iterator[tuple[Array, Array, Array]]:
        for rows, cols, given in batches:
            row, col, patterns = checked_positions(rows, "row"), checked_positions(cols, "column"), np.asarray(given)
            patterns = patterns[None] if patterns.ndim == 2 else patterns
            if patterns.ndim != 3 or not len(row) == len(col) == len(patterns):
                raise InputError(
                    f"A batch has {len(row)} rows, {len(col)} columns and patterns of shape {patterns.shape}."
                )
            fresh = self._occupancy.claim(row, col)
            for span in spans(len(fresh), BATCH):
                yield row[fresh[span]], col[fresh[span]], patterns[fresh[span]]

    def _process(self, batch: tuple[Array, Array, Array]) -> Columns:
        return {"row": batch[0], "col": batch[1], **self._index(batch[2])}

    def _store(self, rows: Columns) -> Update:
        first = len(self._table)
        self._occupancy.place(rows["row"], rows["col"], first)
        self._table.append(rows)
        settled = self._provisional.settle(first) if self._provisional else None
        return Update(
            rows["row"], rows["col"], rows["phase"], rows["euler_rad"], rows["neighbor_scores"][:, 0], settled
        )

    def finish(self) -> IndexResult:
        """Fit the thresholds to all the points, and write the result file if there is one.

        The journal is deleted, unless expected points are missing: a later run can then resume.
        """
        if not len(self):
            raise InputError("No patterns have been indexed.")
        result = assemble(self._table.in_scan_order(), self.record)
        missing = (self.expected or 0) - len(self)
        if missing > 0:
            warning = f"The map is incomplete: {missing:,} of its {self.expected:,} points did not arrive."
            result = replace(result, warnings=(*result.warnings, warning))
        if self._out is not None and self._journal:
            save_result(result, self._out)
            self._journal.close(keep=missing > 0)
        return result

    def close(self) -> None:
        """Leave the run. What it has stored stays in the journal."""
        if self._journal:
            self._journal.close(keep=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
