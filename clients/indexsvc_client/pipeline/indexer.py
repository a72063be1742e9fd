"""One run of the pipeline, over patterns that come from a file or from a camera."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape, spans, spread_sample
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc_client.analysis.binning import check_binnable
from indexsvc_client.analysis.drift import PcShift, shifts_from_geometry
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
_EXISTING = ("refuse", "resume", "replace")


_Piece = tuple[int, Array, Array, Array, Array | None]  # a running number, and the fields of a `Batch`


class Batch(NamedTuple):
    """Patterns (n, height, width) and their map positions (n,); or one pattern and its row and column.

    `queries`, if given, are prepared patterns to search in their place.
    """

    row: ArrayLike
    col: ArrayLike
    patterns: ArrayLike
    queries: Array | None = None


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
        static, lit: The static background, and the pixels that the screen covers; see `Preparer`.
        pc_shift: For refinement: how far each point's pattern centre is from the dictionary's.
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
        lit: ArrayLike | None = None,
        pc_shift: PcShift | None = None,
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
        self.points, self._out = PointIndexer(searcher, settings, static, lit, live), out
        self.prepare, self.settings, self._searcher = self.points.prepare, settings, searcher
        if settings.screen_height_mm is not None and description.detector:
            if grid is None:
                raise InputError("The pattern centre's movement is measured from the map's middle. Give --map-shape.")
            pc_shift = shifts_from_geometry(
                grid, description.detector, settings.screen_height_mm, settings.scan_rotated
            )
        self._pc_shift = pc_shift
        self._held: dict[int, _Piece] = {}
        self._numbers = itertools.count()
        whole_map: dict[str, Any] = {
            "fit_background": settings.fit_background,
            "fixed_thresholds": vars(settings.thresholds),
        }
        whole_map |= {"grain_angle_deg": settings.grain_angle_deg, "min_grain_points": settings.min_grain_points}
        self.record: dict[str, Any] = {
            "settings": self.points.recipe() | whole_map | {"moving_pc": pc_shift is not None},
            "device": self.points.device,
            "dictionary": description.summary()
            | {"similarity_ceiling": float(np.linalg.norm(description.mean_pattern))},
            "scan": {"points": self.expected, "hexagonal": hexagonal, "step_um": None if grid is None else grid.step_um}
            | (scan or {}),
        }
        self._occupancy, self._table = Occupancy(grid, hexagonal), PointTable(self.expected or 0)
        self._provisional = ProvisionalClassifier(self._table, self._occupancy, self.record) if live else None
        self._journal = None if out is None else Journal(journal_path(out), self.record, existing)
        try:
            self.resumed = self._store(self._journal.take_stored()) if self._journal and self._journal.stored else None
            self.expected = self.expected or (self._journal.begun["scan"]["points"] if self._journal else None)
            if live or grid is None:
                searcher.expect(description.entries)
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
        arrays. Patterns that were taken from it are held until they are stored: after an error, such as a server that
        stays away, call `run` again and they go first. That includes a read that was still blocked at the error.
        """
        for number, rows in ordered_map(self._process, self._pieces(batches), self._searcher.in_flight):
            update = self.add(rows)
            del self._held[number]
            yield update

    def _pieces(self, batches: Iterable[Any]) -> Iterator[_Piece]:
        sent: set[int] = set()
        for batch in itertools.chain([None], batches, [None]):
            if batch is not None:
                self._take(*batch)
            held = self._held.copy()
            yield from (piece for number, piece in held.items() if number not in sent)
            sent = set(held)

    def _take(self, rows: ArrayLike, cols: ArrayLike, given: ArrayLike, queries: Array | None = None) -> None:
        row, col, patterns = checked_positions(rows, "row"), checked_positions(cols, "column"), np.asarray(given)
        patterns = patterns[None] if patterns.ndim == 2 else patterns
        if patterns.ndim != 3 or patterns.dtype.kind not in "uif" or not len(row) == len(col) == len(patterns):
            raise InputError(
                f"A batch has {len(row)} rows, {len(col)} columns and {patterns.dtype} patterns of shape "
                f"{patterns.shape}."
            )
        if self.record["settings"]["nlpar_radius"] and queries is None:
            raise InputError("NLPAR needs the whole map at hand. Use index_scan.")
        check_binnable((patterns.shape[1], patterns.shape[2]), self.points.shape, "A batch")
        fresh = self._occupancy.claim(row, col)
        if self.expected and not self._held:  # Not sooner: the points may all come from elsewhere, through `add`.
            self._searcher.expect(self.expected - len(self))
        for part in (fresh[span] for span in spans(len(fresh), BATCH)):
            number = next(self._numbers)
            self._held[number] = (
                number,
                row[part],
                col[part],
                patterns[part],
                None if queries is None else queries[part],
            )

    def _process(self, piece: _Piece) -> tuple[int, Columns]:
        return piece[0], self.rows_of(*piece[1:])

    def rows_of(
        self, row: Array, col: Array, patterns: Array, queries: Array | None = None, drift: float = 1
    ) -> Columns:
        """Index a batch without storing it. `drift` scales the movement of the pattern centre."""
        shifts = drift * self._pc_shift(row, col) if self._pc_shift else None
        return {"row": row, "col": col, **self.points(patterns, queries, shifts)}

    def add(self, rows: Columns) -> Update:
        """Store the `rows_of` new points, which another `Indexer` with the same record may have made."""
        if self._journal:
            self._journal.append(rows)
        return self._store(rows)

    def check_stored(self, read: Callable[[int, int], Array | None]) -> None:
        """Refuse to go on if a sample of the stored points did not come from what `read(row, col)` gives."""
        if not len(self):
            return
        moments = self._table["background_moments"]
        usable = np.flatnonzero(np.isfinite(moments[:, 0]))
        for point in usable[spread_sample(len(usable), 16)]:
            pattern = read(self._table["row"][point], self._table["col"][point])
            if pattern is not None and not np.allclose(
                self.prepare(pattern).moments[0], moments[point], rtol=0, atol=1e-5
            ):
                raise InputError(
                    "The stored points came from another scan, so they cannot be resumed. Leave out --resume."
                )

    def _store(self, rows: Columns) -> Update:
        first = len(self._table)
        self._occupancy.place(rows["row"], rows["col"], first)
        self._table.append(rows)
        settled = self._provisional.settle(first) if self._provisional else None
        return Update(
            rows["row"], rows["col"], rows["phase"], rows["euler_rad"], rows["neighbor_scores"][:, 0], settled
        )

    def finish(
        self, *, cut_short: bool = False, extend: Callable[[IndexResult], IndexResult] | None = None
    ) -> IndexResult:
        """Fit the thresholds to all the points, and write the result file if there is one.

        The journal is deleted, unless the run was `cut_short` or expected points are missing: it can then be resumed.
        `extend` may add to the result before it is written.
        """
        for _ in self.run(()):
            pass
        if not len(self):
            raise InputError("No patterns have been indexed.")
        result = assemble(self._table.in_scan_order(), self.record)
        incomplete = len(self) < self.expected if self.expected else cut_short
        if incomplete:
            cause = (
                f"{self.expected - len(self):,} of its {self.expected:,} points did not arrive"
                if self.expected
                else "the run was stopped"
            )
            result = replace(result, warnings=(*result.warnings, f"The map is incomplete: {cause}."))
        result = extend(result) if extend else result
        if self._out is not None and self._journal:
            save_result(result, self._out)
            self._journal.close(keep=incomplete)
        return result

    def close(self) -> None:
        """Leave the run. What it has stored stays in the journal."""
        if self._journal:
            self._journal.close(keep=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
