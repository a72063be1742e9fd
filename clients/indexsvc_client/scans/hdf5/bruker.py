"""Bruker's HDF5 files. They may hold a region of interest, in any order."""

import numpy as np

from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.scans.base import ScanOptions
from indexsvc_client.scans.hdf5.common import Hdf5Scan

_DATA, _HEADER = "EBSD/Data/", "EBSD/Header/"
_POSITIONS = (("EBSD/SEM/IY", "EBSD/SEM/IX"), ("SEM/IY", "SEM/IX"), ("SEM/SEM IY", "SEM/SEM IX"))


class BrukerScan(Hdf5Scan):
    format = "Bruker HDF5"
    PATTERNS = (_DATA + "RawPatterns",)
    VOLTAGE = _HEADER + "KV"

    def _describe(self, options: ScanOptions) -> None:
        places = next((found for names in _POSITIONS if (found := self._each_point(*names)) is not None), None)
        layout: MapGrid | tuple[int, int] | None = self._header_shape(_HEADER + "NROWS", _HEADER + "NCOLS")
        if places is not None and not options.map_shape:
            layout = MapGrid(*(places - places.min(axis=0)).astype(np.int64).T)
            layout.check_distinct()
        self._lay_out(
            self.count, options, layout, None, self._number(_HEADER + "XSTEP"), self._number(_HEADER + "YSTEP")
        )
        self._state_background(_HEADER + "StaticBackground")
        centre = [_DATA + name for name in ("PCX", "PCY", "DD")]
        self.state_geometry(
            pc=self._mean_pc(*centre),
            sample_tilt_deg=self._number(_HEADER + "SampleTilt"),
            camera_tilt_deg=self._number(_HEADER + "CameraTilt"),
        )
        self._state_centres("bruker", *centre)
        phase, euler = (
            self._each_point(_DATA + "Phase"),
            self._each_point(*(_DATA + name for name in ("phi1", "PHI", "phi2"))),
        )
        if phase is not None and euler is not None:
            self._state_reference("bruker", np.where(phase > 0, phase, -1.0), np.radians(euler))
