"""kikuchipy's h5ebsd files."""

import re

from indexsvc.files import hdf5_value
from indexsvc_client.scans.base import ScanOptions
from indexsvc_client.scans.hdf5.common import Hdf5Scan

_HEADER, _MAP = "EBSD/Header/", "EBSD/CrystalMap/crystal_map/data/"


class KikuchipyScan(Hdf5Scan):
    format = "kikuchipy HDF5"
    PATTERNS = ("EBSD/Data/patterns",)
    VOLTAGE = "SEM/Header/beam_energy"

    def _describe(self, options: ScanOptions) -> None:
        shape = self._header_shape(_HEADER + "n_rows", _HEADER + "n_columns")
        self._lay_out(
            self.count, options, shape, None, self._number(_HEADER + "step_x"), self._number(_HEADER + "step_y")
        )
        self._state_background(_HEADER + "static_background")
        pc, azimuth = self._mean_pc(*(f"{_HEADER}pc{axis}" for axis in "xyz")), self._number(_HEADER + "azimuth_angle")
        version = [int(part) for part in re.findall(r"\d+", str(hdf5_value(self._group.file, "version", "")))[:2]]
        self.state_geometry(
            pc=None if pc == [0.5, 0.5, 0.5] else pc,  # kikuchipy's placeholder
            sample_tilt_deg=self._number(_HEADER + "sample_tilt"),
            camera_tilt_deg=self._number(_HEADER + "elevation_angle"),
            azimuth_deg=-azimuth if azimuth and version < [0, 12] else azimuth,  # Its sign changed in 0.12.
            twist_deg=self._number(_HEADER + "twist_angle"),
        )
        self._state_centres("bruker", *(f"{_HEADER}pc{axis}" for axis in "xyz"))
        euler = self._each_point(*(_MAP + name for name in ("phi1", "Phi", "phi2")))
        self._state_reference("edax", self._each_point(_MAP + "phase_id"), euler)
