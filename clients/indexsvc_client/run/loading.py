"""Loading a result. An unfinished run has only its points, so its map is analysed as it is loaded."""

from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import PathLike
from indexsvc_client.findings import finding
from indexsvc_client.result.journal import journal_path, read_journal
from indexsvc_client.result.result import IndexResult, with_findings
from indexsvc_client.result.storage import is_journal, read_result_file
from indexsvc_client.stages.pipeline import analyze_map


def load_result(path: PathLike) -> IndexResult:
    """Read a result file, or the points that an unfinished run has stored so far.

    Args:
        path: A result such as "result.h5", or a journal such as "result.h5.partial".

    Returns:
        The result, whole in memory. An unfinished run has the finding "incomplete", with its count of points.

    Raises:
        FormatError: The file is missing, damaged, not a result, or from a newer indexsvc.

    Example:
        >>> from indexsvc_client import load_result
        >>> int(load_result("result.h5").indexed.sum())
        9
    """
    if not Path(path).exists() and journal_path(path).exists():
        raise FormatError(f"{path} was not finished. Finish it with `resume=True`, or read {journal_path(path)}.")
    if not is_journal(path):
        return read_result_file(path)
    record, points, _, expected = read_journal(Path(path))
    if record is None or not len(points):
        raise FormatError(f"{path} holds no points yet.")
    size = f"{len(points):,} of its {expected:,}" if expected else f"{len(points):,}"
    text = f"The map is incomplete: its run is unfinished, and has {size} points. Finish it with `resume=True`."
    return with_findings(analyze_map(points.in_scan_order(), record), [finding("incomplete", text)])
