"""The patterns that EMsoft's EMEBSD simulates."""

from dataclasses import asdict

import h5py
import numpy as np

from indexsvc.errors import InputError
from indexsvc.files import hdf5_value
from indexsvc.forward.io.emsoft import read_detector, read_euler
from indexsvc_client.io.scans.hdf5.common import Hdf5Scan
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.vendor_maps.hdf5.common import checked_orientations

_PATTERNS_PATH = "EMData/EBSD/EBSDPatterns"
_VOLTAGE_PATH = "NMLparameters/MCCLNameList/EkeV"


class EmsoftScan(Hdf5Scan):
    """A plain list of simulated patterns. The orientations at which they were simulated are its reference map."""

    format = "EMsoft"

    @staticmethod
    def find_patterns(group: h5py.Group) -> list[h5py.Dataset]:
        """The group's patterns in this layout, if it has them."""
        patterns = group.get(_PATTERNS_PATH)
        return [patterns] if isinstance(patterns, h5py.Dataset) and patterns.ndim > 1 else []

    def _read_metadata(self, options: ScanOptions) -> None:
        if self._patterns.ndim != 3:
            raise InputError(
                f"{self} is a dictionary (makedictionary), not a scan. Read it with `import_emsoft_dictionary()`."
            )
        self._lay_out(self._count, options)
        file = self._group.file
        voltage_kv = hdf5_value(file, _VOLTAGE_PATH)
        self.state_voltage(voltage_kv if isinstance(voltage_kv, int | float) else None)
        version = str(hdf5_value(file, "EMheader/EBSD/Version", "5"))
        pc_convention = "emsoft4" if version.startswith(("3", "4")) else "emsoft5"
        try:
            geometry = asdict(read_detector(file, pc_convention))
            del geometry["shape"]
            self.state_geometry(**geometry)
            euler_rad = read_euler(file)
        except (KeyError, InputError) as error:
            self.metadata.notes.append(f"The file's geometry or orientations are not used: {error}")
            return
        if euler_rad.shape == (self._count, 3):
            self._state_reference("edax", checked_orientations(np.zeros(self._count), euler_rad))
