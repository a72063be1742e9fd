"""Telling a scan's format from its content."""

from pathlib import Path

import h5py

from indexsvc.dictionary.store import is_dictionary
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, reading, sibling
from indexsvc_client.maps import is_map
from indexsvc_client.scans import edax, hdf5, images, nordif, npy, oxford, tiff
from indexsvc_client.scans.base import Scan, ScanOptions

_IMAGES = (b"\x89PNG", b"\xff\xd8\xff", b"BM")
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"Rar!")
_FORMATS = (
    "EDAX .up1, .up2 and HDF5; Oxford .h5oina and .ebsp; Bruker, kikuchipy and EMsoft HDF5; NORDIF; .npy; TIFF; "
    "image folders"
)


def open_scan(path: PathLike, options: ScanOptions | None = None) -> Scan:
    """Open a scan file, a folder of images, or the images that match a pattern such as `folder/raw_*.tif`."""
    path, options = Path(path), options or ScanOptions()
    scan = _open(path, options)
    scan.source = path.absolute(), options
    return scan


def _open(path: Path, options: ScanOptions) -> Scan:
    with reading(path, "a scan"):
        if not path.exists() and any(mark in path.name for mark in "*?") and path.parent.is_dir():
            return images.FolderScan(path.parent, options, path.name)
        if not path.is_dir():
            return _open_file(path, options)
        if is_dictionary(path):
            raise FormatError(f"{path} is a dictionary, not a scan.")
        patterns = sibling(path / nordif.PATTERNS, nordif.PATTERNS) if any(path.glob("[Ss][Ee][Tt]*")) else None
        return _open_file(patterns, options) if patterns else images.FolderScan(path, options)


def _open_file(path: Path, options: ScanOptions) -> Scan:
    start = first_bytes(path, 64)
    if not start:
        raise FormatError(f"{path} is empty.")
    if start.startswith(npy.MAGIC):
        return npy.open_npy(path, options)
    if start.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return hdf5.open_hdf5_scan(path, options)
    # Pattern.dat has no header, so its first pixels could look like any other format's.
    if path.suffix.lower() == ".dat" and (settings := sibling(path, nordif.SETTINGS)):
        return nordif.NordifScan(path, settings, options)
    if start.startswith(tiff.MAGICS):
        return tiff.open_tiff(path, options)
    if edax.recognises(start):
        return edax.EdaxScan(path, start, options)
    if start.startswith(_ARCHIVES):
        raise FormatError(f"{path} is a compressed archive. Unpack it first.")
    if oxford.recognises(path, start):
        return oxford.OxfordScan(path, start, options)
    if start.startswith(_IMAGES):
        return npy.ArrayScan(images.read_image(path), options, path, "image")
    if is_map(path):
        raise FormatError(
            f"{path} holds orientations, but no patterns. Index the pattern file, and give this as --reference."
        )
    if path.suffix.lower() == ".dat":
        raise FormatError(f"{path} may be NORDIF's, but the {nordif.SETTINGS} that describes it is not beside it.")
    if path.suffix.lower() in (".up1", ".up2"):
        raise FormatError(f"{path} has a truncated or damaged header, or claims an impossible pattern size.")
    raise FormatError(f"{path} is not a scan in a format that indexsvc reads: {_FORMATS}.")
