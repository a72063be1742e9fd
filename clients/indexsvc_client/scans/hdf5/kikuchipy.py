"""kikuchipy's h5ebsd files."""

import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from indexsvc.errors import InputError
from indexsvc.files import hdf5_value
from indexsvc.forward import Detector
from indexsvc_client.scans.base import ScanOptions
from indexsvc_client.scans.hdf5.common import Hdf5Scan, choose_scan, small_array

_PATTERNS = "EBSD/Data/patterns"


def _scans(file: h5py.File) -> list[str]:
    return [name for name in file if isinstance(file.get(f"{name}/{_PATTERNS}"), h5py.Dataset)]


def recognises(file: h5py.File) -> bool:
    return bool(_scans(file))


class KikuchipyScan(Hdf5Scan):
    format = "kikuchipy HDF5"

    def __init__(self, path: Path, file: h5py.File, options: ScanOptions) -> None:
        name, notes = choose_scan(path, _scans(file), options)
        super().__init__(path, file[f"{name}/{_PATTERNS}"])
        self.metadata.notes += notes
        header = file[f"{name}/EBSD"].get("Header") or file[f"{name}/EBSD"]
        shape = int(hdf5_value(header, "n_rows", 0)), int(hdf5_value(header, "n_columns", 0))
        self._lay_out(self.count, options, self.own_shape or (shape if min(shape) > 0 else None))
        self.grid = replace(self.grid, step_um=(hdf5_value(header, "step_x", 0), hdf5_value(header, "step_y", 0)))
        static = small_array(header, "static_background", self.pattern_shape[0] * self.pattern_shape[1])
        if static is not None and static.shape == self.pattern_shape:
            self.metadata.static_background = static
        self.metadata.detector = self._detector(file, header)

    def _detector(self, file: h5py.File, header: h5py.Group) -> Detector | None:
        centres = [small_array(header, name, self.count) for name in ("pcx", "pcy", "pcz")]
        means = [float(np.mean(values)) for values in centres if values is not None]
        if len(means) < 3 or means == [0.5, 0.5, 0.5]:  # kikuchipy's placeholder
            return None
        version = [int(part) for part in re.findall(r"\d+", str(hdf5_value(file, "version", "")))[:2]]
        try:
            return Detector(
                self.pattern_shape,
                (means[0], means[1], means[2]),
                sample_tilt_deg=hdf5_value(header, "sample_tilt", 70.0),
                camera_tilt_deg=hdf5_value(header, "elevation_angle", 0.0),
                azimuth_deg=hdf5_value(header, "azimuth_angle", 0.0) * (-1 if version < [0, 12] else 1) + 0.0,
                twist_deg=hdf5_value(header, "twist_angle", 0.0),
            )
        except InputError as error:
            self.metadata.notes.append(f"The file's geometry is ignored. {error}")
            return None
