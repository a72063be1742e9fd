"""A result of one pattern or a handful, which has no map: a line for each, and each beside its simulation."""

import contextlib

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import IndexsvcError, InputError
from indexsvc_client.io.scans.folder import FolderScan
from indexsvc_client.plot.layer import name_with_hand
from indexsvc_client.result.diagnosis import SURE_PROBABILITY
from indexsvc_client.result.result import IndexResult
from indexsvc_client.viewer.pattern_file import PatternFile

#: A row or a column of at most this many points is a list of patterns. Channelling patterns are seldom a line scan.
_MOST_PATTERNS = 12
_MOST_CHANNELLING_PATTERNS = 48


def has_no_map(result: IndexResult) -> bool:
    """Whether a result is of so few patterns that each is shown, in the place of maps."""
    most = _MOST_CHANNELLING_PATTERNS if "channelling" in result.run["scan"] else _MOST_PATTERNS
    return len(result) <= most and 1 in result.grid.cropped().shape


class FewPatterns(PatternFile):
    """The patterns of such a result: from their file, or failing that from the result's own examples."""

    def __init__(self, result: IndexResult) -> None:
        super().__init__(result.run_record, result)
        self._of = result
        self.missing = None

    def read(self, row: int, col: int) -> Array:
        """The pattern (1, rows, columns) at a position. An `InputError` says that there is none."""
        with contextlib.suppress(IndexsvcError):
            return super().read(row, col)
        result = self._of
        if examples := result.examples:
            is_there = (result.row[examples.point] == row) & (result.col[examples.point] == col)
            if is_there.any():
                return examples.measured[is_there]
        raise InputError("The measured pattern was not found.")

    def names(self) -> list[str]:
        """What to call each point: the name of its image, or else its number from 1."""
        result = self._of
        scan_name = result.run_record.scan.name
        if len(result) == 1 and scan_name and not result.run_record.region:
            return [scan_name]
        labels = self._labels()
        places = zip(result.row.tolist(), result.col.tolist(), strict=True)
        return [labels.get(place, f"Pattern {number}") for number, place in enumerate(places, 1)]

    def _labels(self) -> dict[tuple[int, int], str]:
        """The name of the image at each position, if the scan is a folder that can still be read."""
        with contextlib.suppress(IndexsvcError):
            if self._path and self._record.scan.format == FolderScan.format:
                with self._open(self._path) as scan:
                    places = zip(scan.grid.row.tolist(), scan.grid.col.tolist(), strict=True)
                    return dict(zip(places, scan.labels.tolist(), strict=True))
        return {}


def pattern_rows(result: IndexResult) -> list[tuple[str, str]]:
    """The phase and the Euler angles of one pattern; or of several, a line for each, with its bound."""
    if len(result) > 1:
        lines = [(name, solution_text(result, point)) for point, name in enumerate(FewPatterns(result).names())]
        return [("Patterns", "phase, Euler angles (Bunge), and error bound at 95%"), *lines]
    if not result.indexed[0]:
        return [("Phase", "not indexed")]
    return [
        ("Phase", name_with_hand(result.phases[result.phase[0]]) + _doubt_text(result, 0)),
        ("Euler angles", ", ".join(f"{angle:.2f}°" for angle in np.degrees(result.euler_rad[0])) + " (Bunge)"),
    ]


def solution_text(result: IndexResult, point: int) -> str:
    """A point's phase, Euler angles and bound in one line, whose columns align with those of other points."""
    if not result.indexed[point]:
        return "not indexed"
    names = [name_with_hand(phase) for phase in result.phases]
    angles = " ".join(f"{angle:7.2f}°" for angle in np.degrees(result.euler_rad[point]))
    bound = f"  ± {result.error_deg[point]:.2f}°" if np.isfinite(result.error_deg[point]) else ""
    return f"{names[result.phase[point]]:<{max(map(len, names))}} {angles}{bound}{_doubt_text(result, point)}"


def _doubt_text(result: IndexResult, point: int) -> str:
    if result.probability is None or not result.probability[point] < SURE_PROBABILITY:
        return ""
    return f", with a probability of only {result.probability[point]:.2f}"
