"""One run of the pipeline: it feeds batches to the driver, keeps their points safe, and writes the result."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape, spread_sample
from indexsvc.compiled import holding_a_core
from indexsvc.errors import IndexsvcError, InputError
from indexsvc.files import PathLike
from indexsvc_client.connection import Searcher
from indexsvc_client.connection.ordered import ordered_map
from indexsvc_client.geometry.drift import PcShift, shifts_from_geometry
from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.grid.map_grid import MapGrid, position_keys
from indexsvc_client.preprocess.binning import check_binnable
from indexsvc_client.result.diagnosis import with_geometry_check
from indexsvc_client.result.geometry_warnings import check_warnings
from indexsvc_client.result.journal import Journal, journal_path
from indexsvc_client.result.record import DictionaryRecord, GeometryCheck, RunRecord, ScanRecord
from indexsvc_client.result.result import IndexResult, with_warnings
from indexsvc_client.result.sameness import are_same_patterns
from indexsvc_client.result.storage import check_result_path
from indexsvc_client.result.succession import retire_journal, save_in_place_of_earlier
from indexsvc_client.result.table import Columns, PointTable
from indexsvc_client.run.intake import Batch, Intake, Piece
from indexsvc_client.run.occupancy import Occupancy
from indexsvc_client.run.provisional import ProvisionalClassifier, Settled
from indexsvc_client.run.sample_test import SAMPLE, SampleKeeper, check_geometry
from indexsvc_client.stages.driver import analyze_map, index_patterns
from indexsvc_client.stages.settings import Settings
from indexsvc_client.stages.stages import Stages

_log = logging.getLogger(__name__)

INCOMPLETE = "The map is incomplete"  # how the warning of missing points begins
_EXISTING = ("refuse", "resume", "replace")
_LIVE_CHECK_GROWTH = 16  # A live run tests its geometry again whenever the map has grown by this factor.
_RESUME_SAMPLE = 16  # stored points that are held against the scan before a run is resumed


@dataclass(frozen=True)
class Update:
    """Points that were just indexed and stored. Their values are final.

    Attributes:
        row: int32 (n,): each point's row on the map.
        col: int32 (n,): its column.
        phase: int32 (n,): the number of its phase, or −1 if it is not indexed.
        euler_rad: (n, 3): Bunge angles in radians; NaN if it is not indexed.
        score: float32 (n,): the score of its best match.
        settled: The points, from this batch or earlier ones, whose neighbours are now all in: their `row`, `col`,
            `neighborhood_similarity` and provisional `pixel_class`. None unless the run is live.
        warnings: The warnings that the result would have if the run ended now, judged lately from a sample. There are
            none unless the run is live.
        pc: (n, 3): the pattern centre with which each point was indexed, in Bruker's convention.
    """

    row: Array
    col: Array
    phase: Array
    euler_rad: Array
    score: Array
    settled: Settled | None
    warnings: tuple[str, ...] = ()
    pc: Array | None = None


class Indexer:
    """Indexes one map from patterns that you hand to it. For a file, `index_scan` and `follow_scan` do all this.

    Give batches to `run`, in any order, and then call `finish`. The result does not depend on the order of the points
    or the size of the batches. A position that has been indexed is skipped if it comes again.

    Args:
        searcher: The dictionary, from `embed` or `connect`.
        settings: How to index. The default is `Settings()`.
        static: The static background (rows, columns), at the camera's or the dictionary's size.
        lit: The detector mask: bool, in the dictionary's shape, true where the screen covers the pixel.
        pc_shift: For refinement: a function from map rows and columns (n,) to each point's pattern centre less the
            dictionary's (n, 3), in Bruker's convention.
        grid: The positions to expect, or the (rows, columns) of a full map. Without it the map grows to fit, and the
            points on its far edges settle only at the end.
        hexagonal: Odd rows are shifted right by half a step. A `MapGrid` says so itself.
        live: Go ahead of bulk work on a server, and report similarity and provisional classes as points settle.
        out: The result file. Until it is written, points are stored in a journal beside it. An earlier result there
            is replaced by a whole map of known size that is neither live nor resumed. Any other run keeps it as
            "result.backup-1.h5" or the like, with a logged warning, unless the run holds all that it does.
        existing: What to do with the journal of an unfinished run: "refuse", "resume" or "replace".
        scan: Plain values to record about where the patterns come from, such as {"name": "sample 3"}.
        geometry: With a searcher from `for_detector`: the `run_record.geometry` of a run on the same map.

    Attributes:
        settings: How it indexes.
        geometry: That argument. A live run replaces it as it learns more.
        record: The plain values that the result will have as its `run`.
        expected: How many points the map will have; None if that is not known.
        resumed: An `Update` with the points that were taken over from a journal; None if there were none.

    Raises:
        InputError: The settings do not suit the dictionary, `out` holds another file, or its journal is in use or
            belongs to another run.
        DictionaryChangedError: The journal that is to be resumed was begun with another dictionary.
        StorageError: The journal cannot be written.

    Example:
        >>> from indexsvc_client import Batch, Indexer, embed, open_scan
        >>> with embed("nickel") as searcher, open_scan("scan.h5") as scan:
        ...     camera = (Batch(n // 3, n % 3, scan.read(n, 1)) for n in range(9))
        ...     with Indexer(searcher, static=scan.metadata.static_background, grid=(3, 3)) as indexer:
        ...         phases = [int(update.phase[0]) for update in indexer.run(camera)]
        ...         result = indexer.finish()
        >>> phases
        [0, 0, 0, 0, 0, 0, 0, 0, 0]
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
        geometry: ScanGeometry | None = None,
    ) -> None:
        if existing not in _EXISTING:
            raise InputError(f"`existing` must be one of {', '.join(_EXISTING)}, not {existing!r}.")
        if out is not None:
            check_result_path(out)
        if isinstance(grid, MapGrid):
            hexagonal = grid.hexagonal
        elif grid is not None:
            grid = replace(MapGrid.full(grid), hexagonal=hexagonal)

        self._searcher = searcher
        self._out = out
        self._is_fresh = not live and existing != "resume"
        self.settings = settings or Settings()
        self.expected = None if grid is None else len(grid)
        self.stages = Stages(searcher, self.settings, static, lit, live)
        self.prepare = self.stages.prepare
        self._stated_shift = self._pc_shift_from_screen_height(grid) or pc_shift
        self.geometry = geometry

        record = RunRecord(
            settings=self.stages.settings_record(moving_pc=self._stated_shift is not None),
            device=self.stages.device,
            dictionary=DictionaryRecord.of(searcher.description),
            scan=ScanRecord.of(grid, hexagonal, scan or {}),
            geometry=geometry,
        )
        self.record = record.as_plain()

        self._intake = Intake(self._admit)
        self._sample = SampleKeeper(self.stages.shape)
        self._next_live_check = SAMPLE if live else math.inf  # points
        self._live_warnings: tuple[str, ...] = ()
        self._occupancy = Occupancy(grid, hexagonal)
        self._table = PointTable(self.expected or 0)
        self._provisional = ProvisionalClassifier(self._table, self._occupancy, record) if live else None
        self._journal = None if out is None else Journal(journal_path(out), record, existing)
        try:
            self.resumed = self._take_over_journal()
            if live or grid is None:
                searcher.expect(searcher.description.entries)
        except BaseException:
            self.close()
            raise

    @property
    def searcher(self) -> Searcher:
        """The dictionary, in the shape of the patterns that are matched."""
        return self._searcher

    @property
    def pc_shift(self) -> PcShift | None:
        """From map rows and columns to each point's pattern centre less the dictionary's; None if it never differs."""
        detector = self._searcher.description.detector
        if self.geometry is None or detector is None:
            return self._stated_shift
        return lambda row, col: self.centres(row, col) - detector.pc

    def centres(self, row: Array, col: Array) -> Array:
        """The pattern centres with which points are indexed now.

        Args:
            row: Map rows (n,).
            col: Map columns (n,).

        Returns:
            (n, 3), in Bruker's convention. NaN if the dictionary was imported without a geometry.
        """
        geometry = self.geometry
        if geometry and geometry.patterns:
            return geometry.centres(row, col)
        detector = geometry.detector if geometry else self._searcher.description.detector
        shifts = self._stated_shift(row, col) if self._stated_shift else np.zeros((len(row), 3))
        return shifts + (detector.pc if detector else np.nan)

    def _pc_shift_from_screen_height(self, grid: MapGrid | None) -> PcShift | None:
        detector = self._searcher.description.detector
        if self.settings.screen_height_mm is None or detector is None:
            return None
        if grid is None:
            raise InputError("The pattern centre's movement is measured from the map's middle. Give `Indexer.grid`.")
        return shifts_from_geometry(grid, detector, self.settings.screen_height_mm, self.settings.scan_rotated)

    def _take_over_journal(self) -> Update | None:
        if self._journal is None:
            return None
        self.expected = self.expected or self._journal.begun.scan.points
        if not self._journal.stored:
            return None
        self._record_device(self._journal.begun.device)
        return self._store(self._journal.take_stored())

    def _record_device(self, device: str) -> None:
        """Note where the next points were searched. The record names every device that gave any, as "cpu+gpu"."""
        earlier = self.record["device"] if len(self) else device
        devices = "+".join(sorted({*earlier.split("+"), *device.split("+")}))
        if devices != self.record["device"]:
            self.record["device"] = devices
            if self._journal and not self._journal.stored:
                self._journal.begin(self.run_record)

    def __len__(self) -> int:
        """How many points are stored."""
        return len(self._table)

    @property
    def run_record(self) -> RunRecord:
        """`record` with names and types."""
        return RunRecord.from_plain(self.record)

    def limit_to(self, points: int) -> None:
        """Say that only some of the map's points will be indexed, so that the run is complete without the others.

        An earlier result at `out` is then kept as a backup, unless this run's holds all that it does.

        Args:
            points: How many will be.
        """
        self.expected = points
        self._is_fresh = False

    def is_new(self, row: Array, col: Array) -> Array:
        """Which positions are still to be indexed.

        Args:
            row: Map rows (n,).
            col: Map columns (n,).

        Returns:
            bool (n,).

        Raises:
            InputError: A position is outside the map that was given as `grid`.
        """
        return self._occupancy.is_new(row, col)

    def has_points(self, row: Array, col: Array) -> Array:
        """Which positions have been indexed and stored.

        Args:
            row: Map rows (n,).
            col: Map columns (n,).

        Returns:
            bool (n,).
        """
        return np.isin(
            position_keys(row, col), position_keys(self._table["row"], self._table["col"]) if len(self) else []
        )

    def points(self) -> Columns:
        """The columns of the points that are stored so far, in scan order. Do not change them.

        Raises:
            InputError: There are none.
        """
        if not len(self):
            raise InputError("No patterns have been indexed.")
        return self._table.in_scan_order()

    def run(self, batches: Iterable[Batch | tuple[ArrayLike, ArrayLike, ArrayLike]]) -> Iterator[Update]:
        """Index batches as they come.

        Patterns that were taken from `batches` are held until they are stored. After an error, such as a server that
        stays away, call `run` again and they go first. That includes a read that was still blocked at the error.

        Args:
            batches: Each is a `Batch`, or a tuple of rows, columns and patterns. They are read in another thread, and
                only as fast as they can be searched. The source may block, and may reuse its arrays.

        Yields:
            The points of each batch, as soon as they are stored.

        Raises:
            InputError: A batch is malformed, does not bin to the dictionary's shape, or lies outside the map.
            ServerError: The server refused the search, or stayed away.
            StorageError: The journal cannot be written.
        """

        def index(ticketed: tuple[int, Piece]) -> tuple[int, Piece, Columns]:
            ticket, piece = ticketed
            with holding_a_core():
                return ticket, piece, self.rows_of(*piece)

        for ticket, piece, rows in ordered_map(index, self._intake.pieces(batches), self._searcher.in_flight):
            update = self.add(rows)
            self._intake.release(ticket)
            if not self._is_fitted():
                self._sample.offer(piece.row, piece.col, piece.patterns)
            if len(self) >= self._next_live_check:
                self._next_live_check = _LIVE_CHECK_GROWTH * len(self)
                check = self._check_geometry()
                self._live_warnings = check_warnings(check, self.run_record) if check else ()
            yield replace(update, warnings=self._live_warnings + update.warnings)

    def _is_fitted(self) -> bool:
        """Whether the geometry was fitted to this run's own patterns, so that it needs no test."""
        return bool(self.geometry and self.geometry.patterns)

    def _check_geometry(self) -> GeometryCheck | None:
        """Test the geometry on a sample of the patterns so far. A test that fails is not worth the run's points."""
        if self._is_fitted():
            return None
        try:
            return check_geometry(self._sample.sample, self._searcher, self.stages, self.pc_shift)
        except IndexsvcError as error:
            _log.warning("The pattern centre could not be tested. %s", error)
            return None

    def _admit(self, batch: Piece) -> Array:
        """Claim the positions of a batch that are new, and return their numbers in it."""
        if self.settings.nlpar_radius and batch.queries is None:
            raise InputError("NLPAR needs the whole map at hand. Use `index_scan()`.")
        check_binnable((batch.patterns.shape[1], batch.patterns.shape[2]), self.stages.shape, "A batch")
        new = self._occupancy.claim(batch.row, batch.col)
        if self.expected and not self._intake:  # Not sooner: the points may all come from elsewhere, through `add`.
            self._searcher.expect(self.expected - len(self))
        return new

    def rows_of(
        self, row: Array, col: Array, patterns: Array, queries: Array | None = None, drift: float = 1
    ) -> Columns:
        """Index a batch without storing it. `run` is this and `add` together.

        Args:
            row: Map rows (n,).
            col: Map columns (n,).
            patterns: Camera frames (n, height, width).
            queries: Prepared patterns to search in their place.
            drift: A factor on the movement of the pattern centre across the map.

        Returns:
            Arrays with one row for each point, under the names that they have in an `IndexResult`.
        """
        detector = self._searcher.description.detector
        if self.geometry and detector:  # The geometry may change, so each point keeps the centre that it had.
            centres = self.centres(row, col)
            columns = index_patterns(self.stages, patterns, queries, centres - detector.pc)
            return {"row": row, "col": col, "pc": centres, **columns}
        pc_shifts = drift * self.pc_shift(row, col) if self.pc_shift else None
        return {"row": row, "col": col, **index_patterns(self.stages, patterns, queries, pc_shifts)}

    def add(self, rows: Columns, *, device: str | None = None) -> Update:
        """Store points that are new to this map.

        Args:
            rows: From `rows_of`, of this indexer or of another with the same record.
            device: Where they were searched, "cpu" or "gpu", if that was not by this indexer.

        Returns:
            The points.

        Raises:
            StorageError: The journal cannot be written.
        """
        self._record_device(device or self.stages.device)
        if self._journal:
            self._journal.append(rows)
        return self._store(rows)

    def _store(self, rows: Columns) -> Update:
        first = len(self._table)
        self._occupancy.place(rows["row"], rows["col"], first)
        self._table.append(rows)
        settled = self._provisional.settle(first) if self._provisional else None
        return Update(
            row=rows["row"],
            col=rows["col"],
            phase=rows["phase"],
            euler_rad=rows["euler_rad"],
            score=rows["neighbor_scores"][:, 0],
            settled=settled,
            warnings=self._provisional.warnings(rows.keys()) if self._provisional else (),
            pc=rows.get("pc"),
        )

    def check_stored(self, read: Callable[[int, int], Array | None]) -> None:
        """Before resuming, check on a sample that the stored points came from this scan.

        Args:
            read: Gives the pattern (1, height, width) at a row and a column, or None if it has none: `Scan.read_at`.

        Raises:
            InputError: They came from other patterns.
        """
        if not len(self):
            return
        moments = self._table["background_moments"]
        usable = np.flatnonzero(np.isfinite(moments[:, 0]))
        for point in usable[spread_sample(len(usable), _RESUME_SAMPLE)]:
            pattern = read(self._table["row"][point], self._table["col"][point])
            if pattern is None:
                continue
            if not are_same_patterns(self.prepare(pattern).moments[0], moments[point]):
                raise InputError(
                    "The stored points came from another scan, so they cannot be resumed. Leave out `resume`."
                )

    def analyze(self, *, cut_short: bool = False, points: Columns | None = None) -> IndexResult:
        """Find the similarities, grains and classes of the points stored so far.

        Nothing is written and the run may go on, so it can be called between the updates of `run`.

        Args:
            cut_short: The run was stopped early. This matters only if the size of the map is not known.
            points: What to take in the place of `points()`, once that has been corrected for the present `geometry`.

        Returns:
            The result, with a warning if the map is incomplete.

        Raises:
            InputError: No pattern has been indexed.
        """
        record = self.record
        if self.geometry and points is not None:
            geometry = asdict(self.geometry)
            record = record | {
                "geometry": geometry,
                "dictionary": record["dictionary"] | {"detector": geometry["detector"]},
            }
        points = points or self.points()
        if "pc" not in points:
            points = points | {"pc": self.centres(points["row"], points["col"])}
        result = replace(analyze_map(points, RunRecord.from_plain(record)), run=record)
        if why := self._why_incomplete(cut_short):
            return with_warnings(result, f"{INCOMPLETE}: {why}.")
        return result

    def _why_incomplete(self, cut_short: bool) -> str | None:
        if not self.expected:
            return "the run was stopped" if cut_short else None
        missing = self.expected - len(self)
        return f"{missing:,} of its {self.expected:,} points did not arrive" if missing > 0 else None

    def save(self, result: IndexResult, *, cut_short: bool = False) -> None:
        """End the run, and write its result to `out` if there is one.

        The journal is deleted, unless the map is incomplete or the result lacks some of the run's points. The run can
        then be resumed.

        Args:
            result: From `analyze`, with whatever has been added to it.
            cut_short: As for `analyze`.

        Raises:
            StorageError: The result cannot be written. The journal is kept.
        """
        if self._out is None or not self._journal:
            return
        has_every_point = len(result) >= len(self) and not self._intake
        is_complete = has_every_point and self._why_incomplete(cut_short) is None
        is_whole_and_fresh = is_complete and bool(self.expected) and self._is_fresh
        save_in_place_of_earlier(result, self._out, is_whole_and_fresh)
        if is_complete:
            retire_journal(self._journal.previous, result, is_whole_and_fresh)
        self._journal.close(keep=not is_complete)

    def finish(
        self, *, cut_short: bool = False, extend: Callable[[IndexResult], IndexResult] | None = None
    ) -> IndexResult:
        """Index any patterns that are still held, `analyze` the map, test its geometry, and `save` the result.

        Args:
            cut_short: The run was stopped early, so keep its journal even if the size of the map is not known.
            extend: A function that may add to the result before it is written.

        Returns:
            The result.

        Raises:
            InputError: No pattern has been indexed.
            StorageError: The result cannot be written. The journal is kept.
        """
        for _ in self.run(()):  # Patterns may still be held after an error.
            pass
        result = self.analyze(cut_short=cut_short)
        if check := self._check_geometry():
            result = with_geometry_check(result, check)
        if extend:
            result = extend(result)
        self.save(result, cut_short=cut_short)
        return result

    def close(self) -> None:
        """Leave the run. What it has stored stays in the journal."""
        if self._journal:
            self._journal.close(keep=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
