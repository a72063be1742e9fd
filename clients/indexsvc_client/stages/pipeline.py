"""Taking patterns, and then their map, through the stages."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from indexsvc.arrays import Array
from indexsvc.search import SearchOptions
from indexsvc_client.classification.decision_tree import PixelClass
from indexsvc_client.findings import texts_of
from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.result.diagnosis import diagnose
from indexsvc_client.result.record import DictionaryRecord, RunRecord, ScanRecord
from indexsvc_client.result.result import IndexResult
from indexsvc_client.stages.estimate import Estimate
from indexsvc_client.stages.setup import Setup
from indexsvc_client.stages.stage import MapStage, MapWork, PatternStage, PatternWork, all_stages, declared_columns


class Pipeline:
    """Indexes batches of one scan's patterns. It keeps no points and never changes, so threads may share it.

    Args:
        setup: The dictionary and the settings.
        geometry: The scan's geometry; None for a dictionary that was imported without one.
        scan: The record of where the patterns come from.

    Attributes:
        record: How the points are made.
    """

    def __init__(self, setup: Setup, geometry: ScanGeometry | None, scan: ScanRecord) -> None:
        self.setup = setup
        self.matcher = matcher = setup.matcher
        self.geometry = geometry
        self._stages = [stage(setup) for stage in all_stages() if issubclass(stage, PatternStage)]
        self.record = RunRecord(
            settings=setup.settings_record(moving_pc=bool(geometry and geometry.stated_movement)),
            device=matcher.device(setup.options),
            dictionary=DictionaryRecord.of(matcher.description),
            scan=scan,
            geometry=_recorded(geometry),
            kv=matcher.masters[0].voltage_kv if matcher.masters else None,
        )

    @property
    def is_fitted(self) -> bool:
        """Whether the geometry was fitted to the scan's own patterns, so that it needs no test."""
        return bool(self.geometry and self.geometry.is_fitted)

    def with_record(self, **parts: Any) -> Self:
        """The pipeline with these parts of its record replaced."""
        changed = copy.copy(self)
        changed.record = replace(self.record, **parts)
        return changed

    def with_geometry(self, geometry: ScanGeometry | None) -> Self:
        """The pipeline with another geometry. The matcher keeps its detector, so that IDs keep their meaning."""
        changed = self.with_record(geometry=_recorded(geometry))
        if geometry and geometry.camera != self.matcher.camera:
            setup = self.setup.for_matcher(self.matcher.for_camera(geometry.camera))
            changed = type(self)(setup, geometry, self.record.scan).with_record(**vars(changed.record))
        changed.geometry = geometry
        return changed

    def centres(self, row: Array, col: Array) -> Array:
        """The pattern centres (n, 3) of the points in these rows and columns (n,). NaN if there is no geometry."""
        return self.geometry.centres(row, col) if self.geometry else np.full((len(row), 3), np.nan)

    def pc_shifts(self, row: Array, col: Array) -> Array | None:
        """The centres of those points less the matcher's (n, 3). None if every point of the map has the matcher's."""
        geometry = self.geometry
        detector = self.matcher.description.detector
        if not (geometry and detector) or (geometry.is_built_in and not geometry.stated_movement):
            return None
        return geometry.centres(row, col) - detector.pc

    def index(self, row: Array, col: Array, patterns: Array, averaged: Array | None = None) -> Columns:
        """The columns that need no other point, for camera frames (n, height, width) and their places (n,).

        `averaged` are prepared patterns to search in their place.
        """
        work = PatternWork(patterns, self.pc_shifts(row, col), self.setup.options, averaged)
        # The geometry may change during a run, so each point keeps the centre that it had.
        work.columns = {"row": row, "col": col, "pc": self.centres(row, col)}
        return self.apply(work).columns

    def match(
        self, patterns: Array, pc_shifts: Array | None = None, options: SearchOptions | None = None
    ) -> PatternWork:
        """Take camera frames as far as their unrefined orientations, by the run's search or another."""
        return self.apply(PatternWork(patterns, pc_shifts, options or self.setup.options), last=Estimate)

    def apply(self, work: PatternWork, last: type[PatternStage] | None = None) -> PatternWork:
        """Take a batch through the stages, or only as far as the `last`."""
        for stage in self._stages:
            stage.write(stage(work), work.columns)
            if type(stage) is last:
                break
        return work


def _recorded(geometry: ScanGeometry | None) -> ScanGeometry | None:
    """A geometry as the record has it. One that came with the dictionary is in the dictionary's record."""
    return replace(geometry, stated_movement=None) if geometry and not geometry.is_built_in else None


def analyze_map(points: Columns, record: RunRecord) -> IndexResult:
    """The result for a map's points in scan order, with its similarities, grains, classes and findings."""
    work = MapWork(dict(points), record, MapGrid(points["row"], points["col"], record.scan.hexagonal).neighbours())
    for stage in (kind() for kind in all_stages() if issubclass(kind, MapStage)):
        stage.write(stage(work), work.columns)
    findings = diagnose(work.columns, work.columns["pixel_class"] == PixelClass.GRAIN_BOUNDARY, record)
    arrays: dict[str, Any] = work.columns
    return IndexResult(
        **arrays,
        columns=declared_columns(arrays),
        grains=work.grains,
        thresholds=work.thresholds,
        run=record.as_plain(),
        warnings=texts_of(findings),
        findings=findings,
    )


def described_columns(result: IndexResult) -> dict[str, Column]:
    """The description of every array of a result: as its stage declares it, as it was stored, or else just its name."""
    declared = declared_columns(result.arrays)
    return declared | {
        name: result.columns.get(name, Column(name, name)) for name in result.extra if name not in declared
    }
