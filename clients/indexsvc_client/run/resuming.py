"""Going on from earlier work: an unfinished run's journal, a result, or the slices of a series."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, spread_sample
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike
from indexsvc.search import SearchOptions
from indexsvc_client.connection import Searcher
from indexsvc_client.grid.map_grid import MapGrid, position_keys
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.io.vendor_maps.matching import points_at
from indexsvc_client.matching import matcher_for
from indexsvc_client.matching.choice import needs_scan
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.journal import JournalContent, journal_path, read_begun
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.record import DictionaryRecord, RunRecord, predates_voltage
from indexsvc_client.result.result import IndexResult, has_finding
from indexsvc_client.result.sameness import (
    POINT_SETTINGS,
    are_same_patterns,
    check_same_dictionary,
    check_same_run,
    check_same_settings,
    has_same_geometry,
    is_same_run,
    may_be_simulated_again,
)
from indexsvc_client.result.storage import read_record, read_result_file
from indexsvc_client.run.batches import column_names, indexed_sample, is_from, read_points
from indexsvc_client.run.events import Update
from indexsvc_client.run.indexing import Indexing
from indexsvc_client.run.partial.plan import Plan
from indexsvc_client.stages.pipeline import Pipeline
from indexsvc_client.stages.settings import Settings
from indexsvc_client.stages.setup import Setup

_log = logging.getLogger(__name__)

_JOURNAL_SAMPLE = 16  # points of a journal that are held against the scan
_RESCORED = 32  # points that are searched again, to recognise a dictionary that was simulated again
#: Simulating a phase again changes real patterns' scores by 0.01%, and a voltage that is 5% off by 1%. Releases
#: differ by 0.3%, as they round the blur and each point's centre in other ways.
_SCORE_TOLERANCE = 0.006
# The settings that a caller chooses. The rest follow from each scan, so they may differ within a series.
_CHOSEN = {"search_mode", *(field.name for kind in (Settings, SearchOptions) for field in fields(kind))}


def check_series(results: Iterable[PathLike], searcher: Searcher, settings: Settings | None = None) -> None:
    """Before resuming a series of scans, refuse if any of them was indexed with another dictionary or other settings.

    Then run the job of each with `resume=True`, which passes over those that are finished.

    Args:
        results: The result file of each scan. They need not exist. An unfinished run's journal stands for its result.
        searcher: The dictionary to go on with.
        settings: The settings to go on with. The default is `Settings()`.

    Raises:
        DictionaryChangedError: One of them had another dictionary.
        InputError: One of them had other settings, such as another k.

    Example:
        >>> from indexsvc_client import check_series, embed
        >>> with embed("nickel") as searcher:
        ...     check_series(["slice_1.h5", "slice_2.h5"], searcher)
    """
    if needs_scan(searcher):  # Each scan may have its own phases, so its own run checks it.
        return
    names = [name for name in POINT_SETTINGS if name in _CHOSEN]
    for result in results:
        for path, read in ((journal_path(result), read_begun), (Path(result), read_record)):
            try:
                begun = read(path)
            except FormatError:  # There is nothing to go on from.
                continue
            if begun is None:
                continue
            detector = begun.geometry.detector if begun.geometry else None
            matcher = matcher_for(searcher, begun.kv, detector.sample_tilt_deg if detector else None)
            if detector:
                matcher = matcher.for_detector(detector, np.ones(detector.shape, bool))
            dictionary = DictionaryRecord.of(matcher.description)
            if not may_be_simulated_again(begun, dictionary):  # Its own run will find out.
                check_same_dictionary(path, begun, dictionary)
            planned = Setup(matcher, settings_for(settings or Settings(), begun)).settings_record(moving_pc=False)
            check_same_settings(path, begun, planned, names)
            break


def record_at(out: PathLike | None) -> RunRecord | None:
    """The record of the result at `out`, if there is one."""
    try:
        return None if out is None else read_record(out)
    except FormatError:
        return None


def settings_for(settings: Settings, begun: RunRecord | None) -> Settings:
    """The settings for going on with a run. One that does not record its voltage is from when Python refined less."""
    if begun and predates_voltage(begun) and settings.refine is None and not begun.settings.refine:
        needs_refinement = settings.overlap or settings.refine_shape or settings.screen_height_mm
        return settings if needs_refinement else replace(settings, refine=False)
    return settings


def check_journal(path: Path, unfinished: JournalContent, scan: Scan, pipeline: Pipeline, plan: Plan | None) -> None:
    """Refuse to go on from a journal's points unless they are of this scan, and were indexed as this run would."""
    assert unfinished.record is not None
    points = unfinished.points.select(slice(None))
    check_same_run(path, _recognised(unfinished.record, points, scan, pipeline), pipeline.record)
    check_stored(points, scan.read_at, pipeline)
    wanted = None if plan is None else position_keys(plan.grid.row, plan.grid.col)[plan.wanted]
    if wanted is not None and not np.isin(position_keys(points["row"], points["col"]), wanted).all():
        raise InputError(
            "The unfinished run has points that this one would not index. Resume it with the same `region`, `only` "
            "and `update`, or start afresh without `resume`."
        )
    _log.info("Resuming after %s stored points.", f"{len(unfinished.points):,}")


def check_stored(points: Columns, read: Callable[[int, int], Array | None], pipeline: Pipeline) -> None:
    """Refuse stored points if a sample of them came from other patterns than `read` gives for their places."""
    moments = points["background_moments"]
    usable = np.flatnonzero(np.isfinite(moments[:, 0]))
    for point in usable[spread_sample(len(usable), _JOURNAL_SAMPLE)]:
        pattern = read(points["row"][point], points["col"][point])
        if pattern is not None and not are_same_patterns(pipeline.setup.prepare(pattern).moments[0], moments[point]):
            raise InputError("The stored points came from another scan, so they cannot be resumed. Leave out `resume`.")


def _recognised(begun: RunRecord, points: Columns, scan: Scan, pipeline: Pipeline) -> RunRecord:
    """An earlier run's record. It gets this run's dictionary if that has only another fingerprint for the same phases.

    An upgrade of the simulation changes the fingerprint. The scores of some stored points tell.
    """
    dictionary = pipeline.record.dictionary
    detector = begun.dictionary.detector
    has_its_voltage = begun.kv in (None, pipeline.record.kv)
    if not (may_be_simulated_again(begun, dictionary) and has_its_voltage and detector and pipeline.geometry):
        return begun
    if begun.geometry:  # The scores are those of that run's own detector and camera.
        matcher = matcher_for(pipeline.matcher.searcher).for_detector(detector, pipeline.setup.prepare.mask)
        setup = pipeline.setup.for_matcher(matcher.for_camera(begun.geometry.camera))
        geometry = replace(begun.geometry, stated_movement=pipeline.geometry.stated_movement)
        pipeline = Pipeline(setup, geometry, pipeline.record.scan)
    in_scan = points_at(MapGrid(points["row"], points["col"]), scan.grid)
    best = points["neighbor_scores"][:, 0]
    usable = np.flatnonzero((best > 0) & is_ours(points) & (in_scan >= 0) & (in_scan < scan.stored))
    if not len(usable):
        return begun
    sample = usable[spread_sample(len(usable), _RESCORED)]
    if begun.settings.nlpar_radius or "pc" not in points:
        again = indexed_sample(scan, pipeline, in_scan[sample])
    else:  # A live run's points each had the centre of their time.
        _, patterns = read_points(scan, points["row"][sample], points["col"][sample], pipeline.setup.shape)
        again = pipeline.match(patterns, points["pc"][sample] - detector.pc).columns
    is_same = np.median(np.abs(again["neighbor_scores"][:, 0] / best[sample] - 1)) <= _SCORE_TOLERANCE
    return replace(begun, dictionary=dictionary) if is_same else begun


def earlier_result(out: PathLike, scan: Scan, indexing: Indexing) -> IndexResult | None:
    """The result at `out`, if its points are from this scan and this run would index them in the same way.

    It is None if the run has taken points from a journal, since those are the later ones.
    """
    if len(indexing):
        return None
    pipeline = indexing.pipeline
    try:
        record = read_record(out)
        sizes = {record.scan.points, pipeline.record.scan.points or indexing.expected} - {None}
        if len(sizes) > 1 or not is_same_run(replace(record, dictionary=pipeline.record.dictionary), pipeline.record):
            return None
        earlier = read_result_file(out)
        is_same = is_same_run(_recognised(record, earlier.arrays, scan, pipeline), pipeline.record)
        return earlier if is_same and is_from(earlier, scan, pipeline) else None
    except FormatError:
        return None


def is_finished(
    earlier: IndexResult, points: int | None, scan: Scan, pipeline: Pipeline, reference: OrientationMap | None
) -> bool:
    """Whether an `earlier_result` is all that a run of this many points would make."""
    record = earlier.run_record
    has_comparison = reference is None or (record.reference is not None and record.reference.source == reference.source)
    return (
        len(earlier) == points
        and record.vendor == pipeline.record.vendor
        and not has_finding(earlier, "incomplete")
        and record.settings == pipeline.record.settings
        and record.scan.step_um == scan.grid.step_um
        and has_comparison
        and (has_same_geometry(record, pipeline.record) or _asked_the_same_of_no_camera(record, pipeline.record))
    )


def _asked_the_same_of_no_camera(earlier: RunRecord, now: RunRecord) -> bool:
    """Whether an earlier release, which fitted no camera and so found another centre, had the same first guess."""
    old, new = earlier.geometry, now.geometry
    if not (old and new and old.camera.kv is None and new.camera.kv is not None):
        return False
    tilt_deg = (
        new.detector.camera_tilt_deg if old.tilt_error_deg and new.tilt_error_deg else old.detector.camera_tilt_deg
    )
    refitted = replace(old.detector, pc=new.detector.pc, camera_tilt_deg=tilt_deg)
    return refitted == new.detector and all(
        getattr(old, name) == getattr(new, name) for name in ("stated_pc", "stated_by", "is_fitted")
    )


def take_over(earlier: IndexResult, scan: Scan, indexing: Indexing) -> Update | None:
    """Store the points of an `earlier_result`, so that they are not searched again.

    Returns:
        The points; None if they lack a column, as those of an earlier release may, or if the run has a geometry of
        its own, which their IDs and error bounds depend on. The vendor's points are not taken over.
    """
    arrays = earlier.arrays
    if "by_chemistry" in arrays:  # Their phases are no longer those of their patterns alone.
        return None
    if indexing.pipeline.record.geometry or not (names := set(column_names(scan, indexing.pipeline))) <= arrays.keys():
        return None
    ours = is_ours(arrays)
    _log.info("Going on from the %s points of the earlier result.", f"{ours.sum():,}")
    return indexing.add({name: arrays[name][ours] for name in sorted(names)}, device=earlier.run_record.device)
