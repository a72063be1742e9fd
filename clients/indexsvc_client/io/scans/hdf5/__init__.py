"""Scans in HDF5 files. Each vendor's layout has a module, and is recognised by where it keeps its patterns."""

from indexsvc_client.io.scans.hdf5.opening import open_hdf5_scan

__all__ = ["open_hdf5_scan"]
