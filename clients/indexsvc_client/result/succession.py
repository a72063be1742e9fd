"""What becomes of the work that a run finds in its place: an earlier result, or the journal of an unfinished run.

A whole map that was begun afresh replaces both, as it was asked to, unless the journal is all that is left of an
acquisition that was written over. Any other run may prove to be the wrong scan or a fraction of the right one, so it
keeps them as backups unless it holds all that they do.
"""

from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import writing
from indexsvc.guard import keep_as_backup
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.io.vendor_maps.matching import points_at
from indexsvc_client.result.journal import Journal, read_journal
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.sameness import are_same_patterns, supersedes
from indexsvc_client.result.storage import is_journal, is_result, read_result_file, write_result

_WHY_KEPT = "holds work that this run does not"


def save_and_close(result: IndexResult, journal: Journal, is_complete: bool, is_whole_and_fresh: bool) -> None:
    """Write a run's result, and close its journal. That is deleted if the result `is_complete`."""
    out = Path(journal.result_path)
    is_worth_keeping = is_result(out) and not is_whole_and_fresh and not _holds_all_of(result, out)
    write_result(result, out, _WHY_KEPT if is_worth_keeping else None)
    replaced = journal.previous
    if is_complete and replaced.is_file():
        is_redone = is_whole_and_fresh and not _is_of_earlier_acquisition(result, replaced)
        if is_result(replaced) and (is_redone or _holds_all_of(result, replaced)):
            with writing(replaced):
                replaced.unlink()
        else:
            keep_as_backup(replaced, _WHY_KEPT)
    journal.close(keep=not is_complete)


def _is_of_earlier_acquisition(result: IndexResult, path: Path) -> bool:
    """Whether a journal's points came from a file of the same name that held other patterns."""
    try:
        record, points, *_ = read_journal(path)
    except FormatError:
        return False
    ours = result.run_record
    if record is None or not len(points) or not ours.scan.path or record.scan.path != ours.scan.path:
        return False
    in_result = points_at(MapGrid(points["row"], points["col"]), result.grid)
    moments = result.background_moments[in_result]
    return bool((in_result < 0).any()) or not are_same_patterns(moments, points["background_moments"])


def _holds_all_of(result: IndexResult, path: Path) -> bool:
    try:
        if is_journal(path):
            record, points, *_ = read_journal(path)
            if record is None or not len(points):
                return True
            return supersedes(result.run_record, result.arrays, record, points.in_scan_order())
        earlier = read_result_file(path)
    except FormatError:  # It is damaged, or from a newer release.
        return False
    if earlier.extra.keys() - result.arrays.keys() or earlier._additions:  # A user has added to it.
        return False
    return supersedes(result.run_record, result.arrays, earlier.run_record, earlier.arrays)
