"""Opening a result's scan again, and telling it from another."""

import numpy as np

from indexsvc.arrays import shape_text
from indexsvc_client.io.scans import Scan, ScanOptions
from indexsvc_client.preprocess.binning import bin_patterns
from indexsvc_client.result.record import ScanRecord
from indexsvc_client.result.result import IndexResult

#: How far rounding can move a binned pixel, as a fraction of the brightest.
_PIXEL_TOLERANCE = 1e-4


def recorded_options(record: ScanRecord, growing: bool = False) -> ScanOptions:
    """The options with which a run read its scan."""
    options = record.options or {}
    map_shape = options.get("map_shape")
    return ScanOptions(
        name=options.get("name"),
        map_shape=(map_shape[0], map_shape[1]) if map_shape else None,
        hexagonal=bool(options.get("hexagonal")),
        growing=growing,
        flip=record.flip,
        invert_contrast=record.invert_contrast,
    )


def other_patterns(result: IndexResult, scan: Scan) -> str | None:
    """How a scan's patterns differ from those of a result, by their shape and its examples; None if they do not."""
    pattern_shape = result.run_record.scan.pattern_shape
    if pattern_shape and tuple(pattern_shape) != scan.pattern_shape:
        return f"its patterns are {shape_text(scan.pattern_shape)}, not {shape_text(tuple(pattern_shape))}"
    if result.examples is None:
        return None
    for point, measured in zip(result.examples.point, result.examples.measured, strict=True):
        row, col = result.row[point], result.col[point]
        pattern = scan.read_at(row, col)
        if pattern is None:
            return f"it has no pattern at row {row}, column {col}"
        tolerance = _PIXEL_TOLERANCE * np.abs(measured[np.isfinite(measured)]).max(initial=0)
        if not np.allclose(bin_patterns(pattern, measured.shape)[0], measured, rtol=0, atol=tolerance, equal_nan=True):
            return f"it has another pattern at row {row}, column {col}"
    return None
