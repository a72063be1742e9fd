"""Telling a scan's format from its content."""

from pathlib import Path

import h5py

from indexsvc.dictionary.store import is_dictionary
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, reading
from indexsvc_client.scans import hdf5, images, npy
from indexsvc_client.scans.base import Scan, ScanOptions


def open_scan(path: PathLike, options: ScanOptions | None = None) -> Scan:
    """Open a scan file, or a folder of images. docs/formats.md lists the formats."""
    path, options = Path(path), options or ScanOptions()
    with reading(path, "a scan"):
        if path.is_dir():
            if is_dictionary(path):
                raise FormatError(f"{path} is a dictionary, not a scan.")
            return images.FolderScan(path, options)
        start = first_bytes(path, 64)
        if not start:
            raise FormatError(f"{path} is empty.")
        if start.startswith(npy.MAGIC):
            return npy.open_npy(path, options)
        if start.startswith(b"\x89HDF") or h5py.is_hdf5(path):
            return hdf5.open_hdf5_scan(path, options)
    raise FormatError(
        f"{path} is not a scan in a format that indexsvc reads: .npy, kikuchipy HDF5, or a folder of images."
    )
