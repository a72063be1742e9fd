"""A map while it is being indexed: it feeds batches to the pipeline, and keeps their points safe."""

import functools
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import holding_a_core
from indexsvc.errors import IndexsvcError, InputError
from indexsvc_client.camera import IDEAL, Camera, are_close
from indexsvc_client.connection.ordered import ordered_map
from indexsvc_client.findings import Finding, texts_of
from indexsvc_client.grid.map_grid import MapGrid, position_keys
from indexsvc_client.preprocess.binning import check_binnable
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.journal import Journal
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.sources import Sources
from indexsvc_client.result.table import PointTable
from indexsvc_client.run.checks.geometry import SAMPLE, SampleKeeper, check_geometry, findings_of_check
from indexsvc_client.run.events import Update
from indexsvc_client.run.intake import Intake, Piece
from indexsvc_client.run.occupancy import Occupancy
from indexsvc_client.run.provisional import ProvisionalClassifier
from indexsvc_client.stages.pipeline import Pipeline

_log = logging.getLogger(__name__)

_LIVE_CHECK_GROWTH = 16  # A live run tests its geometry again whenever the map has grown by this factor.


class Indexing:
    """The points of one run. The result does not depend on their order, or on the size of the batches.

    Args:
        pipeline: What indexes the patterns.
        grid: The positions to expect. With None the map grows to fit.
        journal: Where the points are kept until the result is written.
        resume: Go on from the journal's points, which have been found to suit. Otherwise they are replaced.
        live: Report similarity, provisional classes and findings as points settle.

    Attributes:
        pipeline: That argument. A live run replaces it as it learns more of the geometry.
        expected: How many points the run is to store; None if that is not known.
        is_fresh: Whether the run is of a whole map, and neither live nor resumed.
        resumed: The points that were taken over from the journal; None if there were none.
        intake: The patterns that have been taken, and are not yet stored.
        keeper: A sample of the patterns, with which a geometry that was not fitted is tested.
    """

    def __init__(
        self, pipeline: Pipeline, grid: MapGrid | None, journal: Journal | None, *, resume: bool, live: bool
    ) -> None:
        self.pipeline = pipeline
        self.prepare = pipeline.setup.prepare
        self.settings = pipeline.setup.settings
        self.journal = journal
        self.expected = None if grid is None else len(grid)
        self.is_fresh = not (live or resume)
        self.intake = Intake(self._admit)
        self.keeper = SampleKeeper(pipeline.setup.shape)
        self._table = PointTable(self.expected or 0)
        self._occupancy = Occupancy(grid, pipeline.record.scan.hexagonal)
        self._provisional = ProvisionalClassifier(self._table, self._occupancy, pipeline.record) if live else None
        self._next_check = SAMPLE if live else math.inf  # points
        self._checked: tuple[Finding, ...] = ()
        self._devices: set[str] = set()
        self._is_journal_begun = False
        self._cameras: list[tuple[slice, Camera]] = []
        self.resumed = None
        if journal and resume and (earlier := journal.earlier) and earlier.record:
            self.expected = self.expected or earlier.record.scan.points
            self._devices.update(earlier.record.device.split("+"))
            self._is_journal_begun = True
            points = journal.resume()
            # An older run stored the centres only if they could change.
            stored = points.get("pc", np.nan)
            points["pc"] = np.where(np.isnan(stored), pipeline.centres(points["row"], points["col"]), stored)
            self.resumed = self._store(points, earlier.record.geometry.camera if earlier.record.geometry else IDEAL)
        elif journal:
            journal.begin(pipeline.record, self.expected)
        if live or grid is None:
            pipeline.matcher.searcher.expect(pipeline.matcher.description.entries)

    def __len__(self) -> int:
        return len(self._table)

    @property
    def run_record(self) -> RunRecord:
        """How the points are made. It names every device that has given any, as in "cpu+gpu"."""
        record = self.pipeline.record
        return replace(record, device="+".join(sorted(self._devices)) or record.device)

    @property
    def sources(self) -> Sources:
        """What the viewer needs to prepare and to simulate the run's patterns."""
        return Sources.of(self.prepare.mask, self.prepare.static, self.pipeline.matcher.masters)

    def limit_to(self, points: int) -> None:
        """Say that only so many of the map's points will be indexed, so that the run is complete without the others."""
        self.expected = points
        self.is_fresh = False

    def is_new(self, row: Array, col: Array) -> Array:
        """Which positions (n,) are still to be indexed."""
        return self._occupancy.is_new(row, col)

    def has_points(self, row: Array, col: Array) -> Array:
        """Which positions (n,) have been indexed and stored."""
        stored = position_keys(self._table["row"], self._table["col"]) if len(self) else np.zeros(0)
        return np.isin(position_keys(row, col), stored)

    def point(self, row: int, col: int, names: Iterable[str]) -> dict[str, Any]:
        """Some values of a point that has been stored. Any thread may ask."""
        number = self._occupancy.number_at(row, col)
        return {name: self._table[name][number] for name in names}

    def points(self) -> Columns:
        """The columns of the points that are stored so far, in scan order."""
        if not len(self):
            raise InputError("No patterns have been indexed.")
        return self._table.in_scan_order()

    def outdated(self) -> Array:
        """Which of the `points` (n,) were indexed with a camera that is unlike the present one."""
        is_close = functools.cache(lambda camera: are_close(camera, self.pipeline.matcher.camera))
        is_outdated = np.zeros(len(self), bool)
        for span, camera in self._cameras:
            is_outdated[span] = not is_close(camera)
        return is_outdated[np.argsort(position_keys(self._table["row"], self._table["col"]))]

    def run(self, batches: Iterable[Any]) -> Iterator[Update]:
        """Index and store batches as they come. Patterns that were taken before an error go first the next time."""

        def index(ticketed: tuple[int, Piece]) -> tuple[int, Piece, Columns, Camera]:
            ticket, piece = ticketed
            with holding_a_core():
                pipeline = self.pipeline
                return ticket, piece, pipeline.index(*piece), pipeline.matcher.camera

        in_flight = self.pipeline.matcher.searcher.in_flight
        for ticket, piece, rows, camera in ordered_map(index, self.intake.pieces(batches), in_flight):
            update = self.add(rows, camera=camera)
            self.intake.release(ticket)
            if not self.pipeline.is_fitted:
                self.keeper.offer(piece.row, piece.col, piece.patterns)
            if len(self) >= self._next_check:
                self._next_check = _LIVE_CHECK_GROWTH * len(self)
                self._checked = self._check_so_far()
            findings = update.findings if self.pipeline.is_fitted else self._checked + update.findings
            yield replace(update, findings=findings, warnings=texts_of(findings))

    def _check_so_far(self) -> tuple[Finding, ...]:
        """Test the geometry on a sample of the patterns so far. A test that fails is not worth the run's points."""
        try:
            check = check_geometry(self.keeper.sample, self.pipeline)
        except IndexsvcError as error:
            _log.warning("The pattern centre could not be tested. %s", error)
            return ()
        return findings_of_check(check, self.pipeline) if check else ()

    def _admit(self, batch: Piece) -> Array:
        """Claim the positions of a batch that are new, and return their numbers in it."""
        if self.settings.nlpar_radius and batch.queries is None:
            raise InputError("NLPAR needs the whole map at hand. Use a `Run`.")
        check_binnable((batch.patterns.shape[1], batch.patterns.shape[2]), self.pipeline.setup.shape, "A batch")
        new = self._occupancy.claim(batch.row, batch.col)
        if self.expected and not self.intake:  # Not sooner: the points may all come from elsewhere, through `add`.
            self.pipeline.matcher.searcher.expect(self.expected - len(self))
        return new

    def add(self, rows: Columns, *, device: str | None = None, camera: Camera | None = None) -> Update:
        """Store points that are new to the map. `device` and `camera` say how they were indexed, if not as now."""
        self._devices.update((device or self.pipeline.record.device).split("+"))
        if self.journal:
            if not self._is_journal_begun:  # Only now is it known where the points are searched.
                self.journal.begin(self.run_record, self.expected)
                self._is_journal_begun = True
            self.journal.append(rows)
        return self._store(rows, camera or self.pipeline.matcher.camera)

    def _store(self, rows: Columns, camera: Camera) -> Update:
        first = len(self._table)
        self._cameras.append((slice(first, first + len(rows["row"])), camera))
        self._occupancy.place(rows["row"], rows["col"], first)
        self._table.append(rows)
        settled = self._provisional.settle(first) if self._provisional else None
        findings = self._provisional.findings(self.pipeline.record) if self._provisional else ()
        score = rows["neighbor_scores"][:, 0]
        place = rows["row"], rows["col"]
        return Update(
            *place, rows["phase"], rows["euler_rad"], score, settled, texts_of(findings), rows.get("pc"), findings
        )
