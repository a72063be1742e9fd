"""The patterns that EMsoft's EMEBSD simulates."""

from dataclasses import asdict

import numpy as np

from indexsvc.errors import InputError
from indexsvc.files import hdf5_value
from indexsvc.forward.emsoft import read_detector, read_euler
from indexsvc_client.scans.base import ScanOptions
from indexsvc_client.scans.hdf5.common import Hdf5Scan


class EmsoftScan(Hdf5Scan):
    format = "EMsoft"
    PATTERNS = ("EMData/EBSD/EBSDPatterns",)
    VOLTAGE = "/NMLparameters/MCCLNameList/EkeV"

    def _describe(self, options: ScanOptions) -> None:
        file = self._group.file
        if self._patterns.ndim != 3:
            raise InputError(f"{self} is a dictionary (makedictionary), not a scan. It is for indexsvc build --import.")
        self._lay_out(self.count, options)
        version = str(hdf5_value(file, "EMheader/EBSD/Version", "5"))
        try:
            geometry = asdict(read_detector(file, "emsoft4" if version[:1] in ("3", "4") else "emsoft5"))
            self.state_geometry(**{name: value for name, value in geometry.items() if name != "shape"})
            euler = read_euler(file)
        except (KeyError, InputError) as error:
            self.metadata.notes.append(f"The file's geometry or orientations are not used: {error}")
            return
        self._state_reference("edax", np.zeros(self.count), euler if euler.shape == (self.count, 3) else None)
