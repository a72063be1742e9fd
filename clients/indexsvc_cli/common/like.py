"""What --like names: a scan, or a vendor's map that has the geometry but no patterns."""

from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.errors import InputError
from indexsvc_cli.common.console import print_warnings, reporting
from indexsvc_cli.common.geometry import GeometryOptions
from indexsvc_client import OrientationMap, Scan, ScanOptions, calibrated_detector, file_kind, open_scan, read_map


class _ScanWithoutPatterns(Scan):
    """The geometry and the voltage that a map states, as a scan in which nothing is stored."""

    format = "map"

    def __init__(self, path: Path, vendor_map: OrientationMap, pattern_shape: Shape) -> None:
        super().__init__(path, pattern_shape, np.dtype(np.uint8))
        self.metadata.notes += vendor_map.notes
        self.state_geometry(vendor_map.pc_convention, **vendor_map.geometry)
        self.state_voltage(vendor_map.voltage_kv)

    def __bool__(self) -> bool:
        return True  # It would otherwise count as no scan, having no points.

    def _read(self, start: int, count: int) -> Array:
        raise InputError(f"{self} holds no patterns.")


def open_like(path: Path, options: ScanOptions, geometry: GeometryOptions) -> Scan:
    """Open the file of --like. If it is a map, the scan's `stored` is 0."""
    if file_kind(path) != "map":
        scan = open_scan(path, options)
        print_warnings(scan.metadata.warnings)
        return scan
    with reporting():
        vendor_map = read_map(path)
    shape = vendor_map.pattern_shape or geometry.shape
    if shape is None and geometry.calibration:
        shape = calibrated_detector(geometry.calibration).shape
    if shape is None:
        raise InputError(
            f"{path} does not state the patterns' shape. Give --shape ROWSxCOLS, or the pattern file as --like."
        )
    return _ScanWithoutPatterns(path, vendor_map, shape)
