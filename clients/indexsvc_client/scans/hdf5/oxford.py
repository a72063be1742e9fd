"""Oxford's `.h5oina` files, as specified by oinanoanalysis/h5oina."""

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import matrices_from_quaternions, quaternions_from_euler
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.scans.base import ScanOptions
from indexsvc_client.scans.hdf5.common import Hdf5Scan

_DATA, _HEADER = "EBSD/Data/", "EBSD/Header/"


def detector_angles(euler_rad: Array) -> dict[str, float]:
    """`Detector`'s angles from "Detector Orientation Euler", which is (0, 90°, 0) for an upright camera."""
    upright = matrices_from_quaternions(quaternions_from_euler([0, np.pi / 2, 0]))
    turn = upright @ matrices_from_quaternions(quaternions_from_euler(euler_rad)).T  # Rx(tilt) Ry(−azimuth) Rz(−twist)
    angles = (
        np.arctan2(-turn[1, 2], turn[2, 2]),
        -np.arcsin(np.clip(turn[0, 2], -1, 1)),
        np.arctan2(turn[0, 1], turn[0, 0]),
    )
    return dict(
        zip(("camera_tilt_deg", "azimuth_deg", "twist_deg"), (np.degrees(angles).round(4) + 0).tolist(), strict=True)
    )


class H5oinaScan(Hdf5Scan):
    format = "Oxford H5OINA"
    PATTERNS = (_DATA + "Processed Patterns", _DATA + "Unprocessed Patterns")
    VOLTAGE = _HEADER + "Beam Voltage"

    @classmethod
    def find_patterns(cls, group: h5py.Group) -> list[h5py.Dataset]:
        """Unprocessed patterns keep the background that shows anomalies, so they are preferred if they can be
        corrected."""
        found = super().find_patterns(group)
        return found[::-1] if _HEADER + "Unprocessed Static Background" in group else found

    def _describe(self, options: ScanOptions) -> None:
        shape = self._header_shape(_HEADER + "Y Cells", _HEADER + "X Cells")
        step = self._number(_HEADER + "X Step"), self._number(_HEADER + "Y Step")
        self._lay_out(self.count, options, shape, None, *step)
        x = self._each_point(_DATA + "X")
        if x is not None and 0 < np.count_nonzero(kept := np.isfinite(x[:, 0])) < self.count and not options.map_shape:
            grid = self.grid  # Points outside an irregular area are NaN.
            self._keep_only(kept, MapGrid(grid.row[kept], grid.col[kept], False, grid.step_um), options)
        if "Unprocessed" in self._patterns.name:
            self._state_background(_HEADER + "Unprocessed Static Background")

        euler, tilt = self._array(_HEADER + "Detector Orientation Euler", 3), self._number(_HEADER + "Tilt Angle")
        angles = (
            detector_angles(euler.ravel()) if euler is not None and euler.size == 3 and np.isfinite(euler).all() else {}
        )
        if abs(self._number(_HEADER + "Tilt Axis") or 0) > 1e-3 and euler is not None and angles:
            angles = {"camera_tilt_deg": float(np.degrees(euler.ravel()[1])) - 90}
            self.metadata.notes.append(
                "The tilt axis is not x, so of the detector's orientation only its tilt is used."
            )
        centre = [_DATA + name for name in ("Pattern Center X", "Pattern Center Y", "Detector Distance")]
        self.state_geometry(
            "oxford", pc=self._mean_pc(*centre), sample_tilt_deg=tilt and round(float(np.degrees(tilt)), 4), **angles
        )
        self._state_centres("oxford", *centre)
        phase = self._each_point(_DATA + "Phase")
        self._state_reference(
            "oxford", None if phase is None else np.where(phase > 0, phase, -1.0), self._each_point(_DATA + "Euler")
        )
