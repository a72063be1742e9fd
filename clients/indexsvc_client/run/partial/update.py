"""Changing the phases of a result, and searching again only the points that the change can affect."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc.progress import Progress
from indexsvc.search.request import chance_level
from indexsvc_client.connection import Searcher
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps.matching import points_at
from indexsvc_client.matching.ring_view import needs_detector
from indexsvc_client.result.origin import Origin, is_ours
from indexsvc_client.result.part_records import UpdateRecord, VendorRecord
from indexsvc_client.result.record import DictionaryRecord, RunRecord
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.sameness import POINT_SETTINGS, has_same_geometry
from indexsvc_client.result.sources import small_masters
from indexsvc_client.result.storage import read_result_file
from indexsvc_client.result.table import Columns
from indexsvc_client.run.batches import column_names
from indexsvc_client.run.indexer import INCOMPLETE, Indexer
from indexsvc_client.run.partial.plan import Plan
from indexsvc_client.run.partial.screening import best_scores
from indexsvc_client.run.partial.vendor import UNPAIRED
from indexsvc_client.run.resuming import is_from
from indexsvc_client.run.start_rings import shape_for_rings
from indexsvc_client.stages.settings import Settings

_log = logging.getLogger(__name__)

#: A phase competes for a point if it scores this fraction of the best. Falling between entries costs about a tenth.
_COMPETING = 0.7
_PHASE_COLUMNS = ("phase", "unrefined_phase", "runner_up_phase", "second_phase")
_FOLLOW_THE_DICTIONARY = ("nlist", "nprobe", "min_significance")  # settings whose defaults change with its size
_TILTS = ("sample_tilt_deg", "camera_tilt_deg", "azimuth_deg", "twist_deg")


class Earlier:
    """A result that is to be updated for the phases of a ring dictionary.

    Args:
        result: The result, or its file.
        searcher: All the phases that the new result is to have.
    """

    def __init__(self, result: IndexResult | PathLike, searcher: Searcher) -> None:
        self._source = None if isinstance(result, IndexResult) else Path(result).name
        self._name = self._source or "The earlier result"
        self._result = result if isinstance(result, IndexResult) else read_result_file(result)
        self._record = self._result.run_record
        self._searcher = searcher
        if not (needs_detector(searcher.description) and self._record.dictionary.is_rings):
            raise InputError(
                "`update` needs ring dictionaries in both runs, since all of a fixed dictionary changes with its "
                "phases. Index afresh without it."
            )
        if any(warning.startswith(INCOMPLETE) for warning in self._result.warnings):
            raise InputError(f"{self._name} is incomplete. Finish it with `resume=True` first.")
        # For each earlier phase, its number now; or −1 if it was removed or changed.
        self._numbers = self._same_phases()

    def _same_phases(self) -> Array:
        """Phases are the same if their cells, entries and master patterns are, whatever their names."""
        before = self._record.dictionary
        now = DictionaryRecord.of(self._searcher.description)
        if before.fingerprint == now.fingerprint:
            return np.arange(len(now.phases))
        sources = self._result.sources
        if sources is None:
            raise InputError(f"{self._name} does not record its master patterns. Index afresh without `update`.")

        def identities(dictionary: DictionaryRecord, masters: Array) -> list[tuple[object, ...]]:
            parts = zip(dictionary.phases, dictionary.phase_entries, masters, strict=True)
            sampling = dictionary.grid, dictionary.plain["cap"]
            return [(one.space_group, one.lattice, count, sampling, master.tobytes()) for one, count, master in parts]

        present = identities(now, small_masters(self._searcher.masters()))
        return np.array([present.index(one) if one in present else -1 for one in identities(before, sources.masters)])

    def fitted_run(self, scan: Scan, settings: Settings) -> RunRecord | None:
        """The earlier run, if its fitted geometry still serves: a phase is kept, and no tilt that is given differs."""
        geometry = self._record.geometry
        if not (geometry and geometry.patterns and settings.geometry.fit and (self._numbers >= 0).any()):
            return None
        corrected = () if geometry.tilt_error_deg is None else ("camera_tilt_deg",)
        tilts = (name for name in _TILTS if name not in corrected)
        if any(getattr(settings.geometry, name) not in (None, getattr(geometry.detector, name)) for name in tilts):
            return None
        return self._record if geometry.detector.shape == shape_for_rings(scan, settings) else None

    def plan(self, scan: Scan, indexer: Indexer, progress: Progress) -> Plan:
        """Find the points that must be searched again, and renumber the others for the new phases."""
        self._check_same_run(scan, indexer)
        result = self._result
        phases = indexer.searcher.description.phases
        added = [number for number in range(len(phases)) if number not in self._numbers]
        removed = np.flatnonzero(self._numbers < 0).tolist()
        in_scan = points_at(result.grid, scan.grid)
        ours = is_ours(result.arrays)

        affected = self._depend_on(removed)
        if not has_same_geometry(self._record, indexer.run_record):
            _log.warning("The geometry is no longer that of %s, so every point is indexed again.", self._name)
            affected |= ours
        elif added or removed:
            affected |= np.isfinite(result.significance) & ~result.indexed
        if added and (indexer.settings.overlap or indexer.stages.options.space == "raw"):
            affected |= ours  # A weak second crystal, or a raw score, says nothing by the size of its score.
        elif added:
            tested = np.flatnonzero(ours & result.indexed & ~affected)
            scores = best_scores(scan, indexer, added, in_scan[tested], progress)
            affected[tested] = scores >= _COMPETING * result.score[tested]

        wanted = np.zeros(len(scan), bool)
        wanted[in_scan[affected]] = True
        _log.info("Indexing %s points again, and keeping %s.", f"{affected.sum():,}", f"{(~affected).sum():,}")
        record = UpdateRecord(
            source=self._source,
            added=[phases[number].name for number in added],
            removed=[result.phases[number].name for number in removed],
        )
        vendor = self._vendor_record(indexer, has_new_phases=bool(added)) if (~ours & ~affected).any() else None
        taken = self._renumbered(~affected, scan, indexer)
        return Plan(
            grid=scan.grid, wanted=wanted, taken=taken, region=self._record.region, vendor=vendor, update=record
        )

    def _vendor_record(self, indexer: Indexer, has_new_phases: bool) -> VendorRecord | None:
        vendor = self._record.vendor
        if vendor and vendor.anomaly_threshold:
            vendor = replace(vendor, anomaly_threshold=vendor.anomaly_threshold * self._ceiling_ratio(indexer))
        if vendor and has_new_phases and not self._record.region:  # The points of a missing phase are searched again.
            vendor = replace(vendor, warnings=[text for text in vendor.warnings if not text.startswith(UNPAIRED)])
        return vendor

    def _check_same_run(self, scan: Scan, indexer: Indexer) -> None:
        before = self._record
        now = indexer.run_record
        names = [name for name in POINT_SETTINGS if name not in _FOLLOW_THE_DICTIONARY]
        was_given = before.settings.min_significance != chance_level(before.dictionary.entries)
        if was_given or indexer.settings.min_significance is not None:
            names.append("min_significance")
        for name in names:
            earlier = getattr(before.settings, name)
            value = getattr(now.settings, name)
            if earlier != value:
                raise InputError(
                    f"{self._name} was indexed with {name} = {earlier}, not {value}. Give the same scan and settings, "
                    f"or index afresh without `update`."
                )
        is_same_map = before.scan.hexagonal == now.scan.hexagonal and before.scan.points in (None, len(scan))
        if not (is_same_map and is_from(self._result, scan, indexer)):
            raise InputError(f"{self._name} was not made from the patterns of {scan}, as they are read now.")

    def _phase_of(self, ids: Array) -> Array:
        """The earlier phase of each entry; −1 for no match."""
        ends = np.cumsum(self._record.dictionary.phase_entries)
        return np.where(ids >= 0, np.searchsorted(ends, ids, side="right"), -1)

    def _depend_on(self, phases: Sequence[int]) -> Array:
        """The points, bool (points,), for which one of these earlier phases is an answer, or competes with it."""
        result = self._result
        arrays = result.arrays
        depend = np.zeros(len(result), bool)
        if not phases:
            return depend
        for name in arrays.keys() & _PHASE_COLUMNS:
            depend |= np.isin(arrays[name], phases)
        for ids, scores in zip(result.neighbor_ids.T, result.neighbor_scores.T, strict=True):
            depend |= np.isin(self._phase_of(ids), phases) & (scores >= _COMPETING * result.score)
        return depend

    def _ceiling_ratio(self, indexer: Indexer) -> float:
        """The factor by which the new phases change every mean similarity."""
        return indexer.run_record.dictionary.similarity_ceiling / self._record.dictionary.similarity_ceiling

    def _renumbered(self, kept: Array, scan: Scan, indexer: Indexer) -> Columns:
        """The kept points, with the new numbers of their phases and entries. Matches of a removed phase are dropped."""
        arrays = self._result.arrays
        points = {name: arrays[name][kept] for name in column_names(scan, indexer)}
        points["origin"] = np.where(is_ours(arrays)[kept], Origin.EARLIER_RESULT, Origin.VENDOR).astype(np.uint8)
        points["pc"] = indexer.centres(points["row"], points["col"])
        points["raw_mean_similarity"] *= np.float32(self._ceiling_ratio(indexer))

        numbers = np.append(self._numbers, -1).astype(np.int32)  # The last stands for no phase.
        for name in points.keys() & _PHASE_COLUMNS:
            points[name] = numbers[points[name]]

        firsts_before = np.cumsum([0, *self._record.dictionary.phase_entries])
        firsts_now = np.cumsum([0, *indexer.searcher.description.phase_entries])
        ids = points["neighbor_ids"]
        for column in ids.T:
            phase = self._phase_of(column)
            column[:] = np.where(numbers[phase] >= 0, column - firsts_before[phase] + firsts_now[numbers[phase]], -1)
        scores = points["neighbor_scores"]
        scores[ids < 0] = np.nan
        gapped = np.flatnonzero(((ids[:, :-1] < 0) & (ids[:, 1:] >= 0)).any(axis=1))
        order = np.argsort(ids[gapped] < 0, axis=1, kind="stable")
        for values in (ids, scores):
            values[gapped] = np.take_along_axis(values[gapped], order, axis=1)
        return points
