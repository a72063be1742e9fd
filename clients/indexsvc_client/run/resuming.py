"""Resuming where there is a result and no journal: a run that has finished, or the slices of a series."""

import logging
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path

import numpy as np

from indexsvc.arrays import spread_sample
from indexsvc.errors import FormatError
from indexsvc.files import PathLike
from indexsvc.forward import Detector
from indexsvc.search import SearchOptions
from indexsvc_client.connection import Searcher
from indexsvc_client.geometry.stated import PLACEHOLDER_PC
from indexsvc_client.grid.map_grid import position_keys
from indexsvc_client.io.scans import Scan
from indexsvc_client.io.vendor_maps import OrientationMap
from indexsvc_client.matching.ring_view import for_detector, needs_detector
from indexsvc_client.result.journal import journal_path, read_begun
from indexsvc_client.result.origin import is_ours
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.sameness import (
    POINT_SETTINGS,
    are_same_patterns,
    check_same_method,
    has_same_geometry,
    is_same_run,
)
from indexsvc_client.result.storage import read_record, read_result_file
from indexsvc_client.run.batches import column_names
from indexsvc_client.run.indexer import INCOMPLETE, Indexer, Update
from indexsvc_client.run.start import usual_settings
from indexsvc_client.stages.settings import Settings
from indexsvc_client.stages.stages import Stages

_log = logging.getLogger(__name__)

_ANY_SHAPE = (60, 60)
_SAMPLE = 256  # points of a result that are held against the scan
# The settings that a caller chooses. The rest follow from each scan, so they may differ within a series.
_CHOSEN = {"search_mode", *(field.name for kind in (Settings, SearchOptions) for field in fields(kind))}


def check_series(results: Iterable[PathLike], searcher: Searcher, settings: Settings | None = None) -> None:
    """Before resuming a series of scans, refuse if any of them was indexed with another dictionary or other settings.

    Then call `index_scan` for each with `resume=True`, which passes over those that are finished.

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
    settings = settings or usual_settings(searcher)
    if needs_detector(searcher.description):  # No setting that a caller chooses depends on the detector.
        searcher = for_detector(searcher, Detector(settings.geometry.shape or _ANY_SHAPE, PLACEHOLDER_PC))
    planned = Stages(searcher, settings, None, None, live=False).settings_record(moving_pc=False)
    names = [name for name in POINT_SETTINGS if name in _CHOSEN]
    if searcher.description.cap and settings.highpass_px is None:
        names.remove("highpass_px")  # Its default follows each scan's shape.
    for result in results:
        for path, read in ((journal_path(result), read_begun), (Path(result), read_record)):
            try:
                begun = read(path)
            except FormatError:  # There is nothing to go on from.
                continue
            if begun is not None:
                check_same_method(path, begun, searcher.description.fingerprint, planned, names)
                break


def earlier_result(out: PathLike | None, scan: Scan, indexer: Indexer) -> IndexResult | None:
    """The result at `out`, if its points are from this scan and this run would index them in the same way.

    It is None if the run has taken points from a journal, since those are the later ones.
    """
    if out is None or len(indexer):
        return None
    try:
        record = read_record(out)
        sizes = {record.scan.points, indexer.expected} - {None}
        if len(sizes) > 1 or not is_same_run(record, indexer.run_record):
            return None
        earlier = read_result_file(out)
        return earlier if is_from(earlier, scan, indexer) else None
    except FormatError:
        return None


def is_from(result: IndexResult, scan: Scan, indexer: Indexer) -> bool:
    """Whether the scan has every point of a result, and a sample of them have the same patterns."""
    in_scan = position_keys(scan.grid.row[: scan.stored], scan.grid.col[: scan.stored])
    if not np.isin(position_keys(result.row, result.col), in_scan).all():
        return False
    ours = np.flatnonzero(is_ours(result.arrays))
    for point in ours[spread_sample(len(ours), _SAMPLE)]:
        pattern = scan.read_at(int(result.row[point]), int(result.col[point]))
        if pattern is None or not are_same_patterns(
            indexer.prepare(pattern).moments[0], result.background_moments[point]
        ):
            return False
    return True


def is_finished(
    earlier: IndexResult, points: int | None, scan: Scan, indexer: Indexer, reference: OrientationMap | None
) -> bool:
    """Whether an `earlier_result` is all that a run of this many points would make."""
    record = earlier.run_record
    has_comparison = reference is None or (record.reference is not None and record.reference.source == reference.source)
    return (
        len(earlier) == points
        and record.vendor == indexer.run_record.vendor
        and not any(warning.startswith(INCOMPLETE) for warning in earlier.warnings)
        and record.settings == indexer.run_record.settings
        and record.scan.step_um == scan.grid.step_um
        and has_comparison
        and has_same_geometry(record, indexer.run_record)
    )


def report_finished(out: PathLike | None) -> None:
    """Say why a run that was resumed does nothing."""
    _log.info("%s is already finished, so it is left as it is.", out)


def take_over(earlier: IndexResult, scan: Scan, indexer: Indexer) -> Update | None:
    """Store the points of an `earlier_result`, so that they are not searched again.

    Returns:
        The points; None if they lack a column, as those of an earlier release may, or if the run has a geometry of
        its own, which their IDs and error bounds depend on. The vendor's points are not taken over.
    """
    names = column_names(scan, indexer)
    arrays = earlier.arrays
    if indexer.geometry or not set(names) <= arrays.keys():
        return None
    ours = is_ours(arrays)
    _log.info("Going on from the %s points of the earlier result.", f"{ours.sum():,}")
    return indexer.add({name: arrays[name][ours] for name in names}, device=earlier.run_record.device)
