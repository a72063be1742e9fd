"""EDAX's HDF5 files: `.h5`, `.oh5` and `.edaxh5`."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.files import hdf5_value
from indexsvc_client.analysis.coordinates import grid_from_coordinates
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.scans.base import ScanOptions
from indexsvc_client.scans.hdf5.common import Hdf5Scan

_DATA, _HEADER = "EBSD/Data/", "EBSD/Header/"
_NO_POINT = -1e6  # Points that were not scanned have an x and y of −1111111.


class EdaxHdf5Scan(Hdf5Scan):
    format = "EDAX HDF5"
    PATTERNS = (_DATA + "Pattern",)

    def _describe(self, options: ScanOptions) -> None:
        shape = self._header_shape(_HEADER + "nRows", _HEADER + "nColumns")
        step = self._number(_HEADER + "Step X"), self._number(_HEADER + "Step Y")
        places = None if options.map_shape else self._each_point(_DATA + "X Position", _DATA + "Y Position")
        hexagonal = "hex" in str(hdf5_value(self._group, _HEADER + "Grid Type")).lower()
        kept: Array = np.ones(self.count, bool) if places is None else places.min(axis=1) > _NO_POINT
        if places is not None and (hexagonal or shape is None or shape[0] * shape[1] != self.count):
            self._keep_only(kept, grid_from_coordinates(*places[kept].T), options)
        else:
            self._lay_out(self.count, options, shape, None, *step)
            grid = self.grid
            if hexagonal or not kept.all():
                self._keep_only(kept, MapGrid(grid.row[kept], grid.col[kept], hexagonal, grid.step_um), options)

        pc = [self._number(f"{_HEADER}Pattern Center Calibration/{axis}-star") for axis in "xyz"]
        azimuth = self._number(_HEADER + "Camera Azimuthal Angle")
        self.state_geometry(
            "tsl",
            pc=pc if pc[2] and None not in pc else None,
            sample_tilt_deg=self._number(_HEADER + "Sample Tilt"),
            camera_tilt_deg=self._number(_HEADER + "Camera Elevation Angle"),
            azimuth_deg=azimuth and -azimuth,
        )
        points = self._each_point(_DATA + "Phase", _DATA + "CI")
        if points is not None:
            euler = self._each_point(*(_DATA + name for name in ("Phi1", "Phi", "Phi2")))
            self._state_reference("edax", np.where(points[:, 1] < 0, -1, points[:, 0]), euler)
