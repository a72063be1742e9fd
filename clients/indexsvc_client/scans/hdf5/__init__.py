"""Scans in HDF5 files."""

from contextlib import ExitStack
from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import open_hdf5
from indexsvc_client.scans.base import Scan, ScanOptions
from indexsvc_client.scans.hdf5 import kikuchipy


def open_hdf5_scan(path: Path, options: ScanOptions) -> Scan:
    with ExitStack() as resources:
        # The cache holds a compressed chunk while its patterns are read, so that it is unpacked only once.
        file = resources.enter_context(open_hdf5(path, rdcc_nbytes=128 << 20))
        if not kikuchipy.recognises(file):
            raise FormatError(f"{path} holds no kikuchipy scan: no group has EBSD/Data/patterns.")
        scan = kikuchipy.KikuchipyScan(path, file, options)
        scan.resources = resources.pop_all()
        return scan
