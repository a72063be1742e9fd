"""What becomes of the work that a run finds in its place: an earlier result, or the journal of an unfinished run.

A whole map that was begun afresh replaces both, as it was asked to. Any other run may prove to be the wrong scan or a
fraction of the right one, so it keeps them as backups unless it holds all that they do.
"""

from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import writing
from indexsvc.guard import keep_as_backup
from indexsvc_client.result.journal import Journal, read_journal
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.sameness import supersedes
from indexsvc_client.result.storage import is_journal, is_result, read_result_file, write_result

_WHY_KEPT = "holds work that this run does not"


def save_and_close(result: IndexResult, journal: Journal, is_complete: bool, is_whole_and_fresh: bool) -> None:
    """Write a run's result, and close its journal. That is deleted if the result `is_complete`."""
    out = Path(journal.result_path)
    is_worth_keeping = is_result(out) and not is_whole_and_fresh and not _holds_all_of(result, out)
    write_result(result, out, _WHY_KEPT if is_worth_keeping else None)
    replaced = journal.previous
    if is_complete and replaced.is_file():
        if is_result(replaced) and (is_whole_and_fresh or _holds_all_of(result, replaced)):
            with writing(replaced):
                replaced.unlink()
        else:
            keep_as_backup(replaced, _WHY_KEPT)
    journal.close(keep=not is_complete)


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
