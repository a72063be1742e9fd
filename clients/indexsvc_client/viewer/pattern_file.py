"""Finding a result's scan again, and reading single patterns from it."""

import threading
from pathlib import Path

from indexsvc.arrays import Array
from indexsvc.errors import IndexsvcError, InputError
from indexsvc.files import PathLike
from indexsvc_client.io.scans import Scan, open_scan
from indexsvc_client.result.own_scan import other_patterns, recorded_options
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.result import IndexResult


class PatternFile:
    """The file of a run's patterns. It is open only while one is read, so that it may grow, or be moved.

    Args:
        record: The run.
        result: Its result, whose example patterns show whether a file is the right one. None while the run goes on.
        given: The file that the user has named. Otherwise it is sought where it was, and then beside the result.
        beside: The result's own file.

    Attributes:
        missing: Why there are no patterns; None if there are.

    Raises:
        InputError: The file that was given is not this run's scan.
        FormatError: It cannot be read.
    """

    def __init__(
        self,
        record: RunRecord,
        result: IndexResult | None = None,
        given: PathLike | None = None,
        beside: PathLike | None = None,
    ) -> None:
        self._record = record
        self._result = result
        self._lock = threading.Lock()
        self._path: Path | None = None
        self.missing: str | None = None
        if given is not None:
            self._path = self._checked(Path(given))
        elif result is None and record.scan.path:
            self._path = Path(record.scan.path)
        else:
            self._seek(beside)

    def _seek(self, beside: PathLike | None) -> None:
        scan = self._record.scan
        places = [Path(scan.path)] if scan.path else []
        if beside is not None and scan.name:
            places.append(Path(beside).with_name(Path(scan.name).name or "scan"))
        reason = f"The scan {scan.name} was not found." if scan.name else "The result does not name its scan's file."
        for place in places:
            try:
                if place.exists() or "*" in place.name or "?" in place.name:
                    self._path = self._checked(place)
                    return
            except (IndexsvcError, OSError) as error:
                reason = str(error)
        self.missing = f"There are no measured patterns. {reason} Give its file as `scan`."

    def _open(self, path: Path) -> Scan:
        return open_scan(path, recorded_options(self._record.scan, growing=self._result is None))

    def _checked(self, path: Path) -> Path:
        """The path, once its patterns are known to be those that were indexed."""
        with self._open(path) as scan:
            self._check(path, scan)
        return path

    def _check(self, path: Path, scan: Scan) -> None:
        if self._result is not None and (reason := other_patterns(self._result, scan)):
            raise InputError(f"{path} does not hold the patterns from which this result was made: {reason}.")

    def examples(self) -> list[tuple[Array, Array]]:
        """The patterns (1, rows, columns) that the result itself holds, each with its `background_moments`."""
        if self._result is None or (held := self._result.examples) is None:
            return []
        return list(zip(held.measured[:, None], self._result.background_moments[held.point], strict=True))

    def read(self, row: int, col: int) -> Array:
        """The pattern (1, rows, columns) at a position. An `IndexsvcError` says why there is none."""
        if self._path is None:
            raise InputError(str(self.missing))
        with self._lock, self._open(self._path) as scan:
            self._check(self._path, scan)  # It may have been replaced since it was found.
            pattern = scan.read_at(row, col)
        if pattern is None:
            raise InputError(f"{self._path.name} has no pattern at row {row}, column {col}.")
        return pattern
