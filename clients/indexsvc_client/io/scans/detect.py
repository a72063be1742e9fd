"""Telling a scan's format from its content, and opening it with that format's reader."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from indexsvc.dictionary.store import is_dictionary
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, reading, sibling
from indexsvc_client.io.scans import edax, folder, hdf5, images, nordif, npy, oxford, thermo, tiff
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.scans.beside import complete_from_maps, maps_beside, maps_for_folder
from indexsvc_client.io.scans.in_memory import as_scan
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.scans.unfinished import blank_end_warnings, seems_unfinished
from indexsvc_client.io.vendor_maps import is_map
from indexsvc_client.io.vendor_maps.other_formats import other_format

#: How much of a file is examined to tell its format. It covers the whole header of an EDAX file.
_START_BYTES = 64
_HDF5_MAGIC = b"\x89HDF"
#: The first bytes of PNG, JPEG and BMP.
_IMAGE_MAGICS = (b"\x89PNG", b"\xff\xd8\xff", b"BM")
#: The first bytes of gzip, zip, bzip2, xz, 7z, Zstandard and RAR.
_ARCHIVE_MAGICS = (b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"Rar!")
_READABLE_FORMATS = (
    "EDAX .up1, .up2 and HDF5; Oxford .h5oina and .ebsp; Thermo Fisher .pat and .tfs.hdf5; Bruker, kikuchipy and "
    "EMsoft HDF5; NORDIF; .npy; TIFF; image folders"
)


def open_scan(path: PathLike | Any, options: ScanOptions | None = None) -> Scan:
    """Open a scan for reading. Its format is told from its content.

    The formats are EDAX's `.up1` and `.up2`; Oxford's uncompressed `.ebsp`; Thermo Fisher's `.pat`; the HDF5 files of
    those three, Bruker, kikuchipy and EMsoft; NORDIF's `Pattern.dat`; `.npy`; TIFF stacks; single images; and folders
    of numbered images.

    A vendor's map of the same name beside the patterns, such as an `.ang`, a `.ctf` or an `.h5oina` file, supplies
    whatever the scan's own file lacks of grid, geometry, voltage, static background and orientations. A folder also
    takes a map of another name, if only that one has a point for each image.

    Patterns that a program already holds are not copied, and lazy ones are computed a block at a time. A kikuchipy
    signal also gives its steps, geometry, static background, voltage and crystal map, except for its placeholders.

    Args:
        path: A file, a folder, or a wildcard that picks images from a folder, such as "folder/raw_*.tif". Or a
            kikuchipy signal, or a NumPy or Dask array: (map rows, map columns, height, width) or (points, height,
            width).
        options: What the file does not say, such as the map's shape, or which of several scans to read.

    Returns:
        The open scan. Use it in a `with` block, or call its `close`.

    Raises:
        FormatError: The file is missing, truncated, damaged or not a scan; it has no scan of `options.name`; or its
            patterns do not fill the map.
        InputError: A step is not positive and finite, the file's positions do not make a grid, the file is an EMsoft
            dictionary, or `path` is neither a path nor patterns.

    Example:
        >>> from indexsvc_client import open_scan
        >>> with open_scan("scan.h5") as scan:
        ...     print(scan.format, scan.grid.shape, scan.pattern_shape)
        kikuchipy HDF5 (3, 3) (60, 60)
        >>> [round(value, 3) for value in scan.detector.pc]
        [0.425, 0.213, 0.501]
    """
    if not isinstance(path, str | os.PathLike):
        return as_scan(path, options)
    path = Path(path)
    if options is None:
        options = ScanOptions()
    try:
        with reading(path, "a scan"):
            scan = _open(path, options)
    except FormatError as error:
        if options.growing or not seems_unfinished(path, error):
            raise
        raise FormatError(f"{error} If it is still being written, use `follow=True`.") from error
    scan.options = options
    if not options.growing:
        scan.metadata.warnings += blank_end_warnings(scan)
    if scan.metadata.static_background is not None:
        scan.metadata.static_background = options.correct(scan.metadata.static_background)
    scan.source = (path.absolute(), options)
    return scan


def _open(path: Path, options: ScanOptions) -> Scan:
    """Open the patterns, and add what the maps beside them state."""
    if _is_wildcard(path):
        scan: Scan = folder.FolderScan(path.parent, options, wildcard=path.name)
    elif path.is_dir():
        scan = _open_folder(path, options)
    else:
        scan = _open_file(path, options)
    with ExitStack() as on_failure:
        on_failure.enter_context(scan)
        if isinstance(scan, edax.EdaxScan):
            complete_from_maps(scan, scan.other_maps, options, scan.map_id)
        else:
            maps = maps_beside(scan.path or path)
            if isinstance(scan, folder.FolderScan) and not any(map(is_map, maps)):
                maps += maps_for_folder(scan, options.growing)
            complete_from_maps(scan, maps, options)
        on_failure.pop_all()
    return scan


def _is_wildcard(path: Path) -> bool:
    return not path.exists() and any(mark in path.name for mark in "*?") and path.parent.is_dir()


def _open_folder(path: Path, options: ScanOptions) -> Scan:
    """Open the NORDIF scan in a folder, or else its images."""
    if is_dictionary(path):
        raise FormatError(f"{path} is a dictionary, not a scan.")
    if path.suffix.lower() == ".zspy":
        raise FormatError(other_format(path))
    may_have_settings = any(path.glob("[Ss][Ee][Tt]*"))
    if may_have_settings:
        patterns = sibling(path / nordif.PATTERNS_NAME, nordif.PATTERNS_NAME)
        if patterns:
            return _open_file(patterns, options)
    return folder.FolderScan(path, options)


def _open_file(path: Path, options: ScanOptions) -> Scan:
    start = first_bytes(path, _START_BYTES)
    if not start:
        raise FormatError(f"{path} is empty.")
    if start.startswith(npy.MAGIC):
        return npy.open_npy(path, options)
    if start.startswith(_HDF5_MAGIC) or h5py.is_hdf5(path):
        return hdf5.open_hdf5_scan(path, options)
    # Pattern.dat has no header, so its first pixels could look like the start of any other format.
    if path.suffix.lower() == ".dat":
        settings = sibling(path, nordif.SETTINGS_NAME)
        if settings:
            return nordif.NordifScan(path, settings, options)
    if start.startswith(images.TIFF_MAGICS):
        return tiff.open_tiff(path, options)
    suffix = path.suffix.lower()
    if suffix in (".crc", ".osc") or other_format(path):  # These too could pass for one of the formats below.
        raise FormatError(_explain_unknown_file(path))
    if thermo.recognises(start) and suffix not in edax.PIXEL_TYPES:
        return thermo.ThermoScan(path, start, options)
    if edax.recognises(start):
        return edax.EdaxScan(path, start, options)
    if start.startswith(_ARCHIVE_MAGICS):
        raise FormatError(f"{path} is a compressed archive. Unpack it first.")
    if oxford.recognises(path, start):
        return oxford.OxfordScan(path, start, options)
    if start.startswith(_IMAGE_MAGICS):
        return npy.ArrayScan(images.read_image(path), options, path, "image")
    raise FormatError(_explain_unknown_file(path))


def _explain_unknown_file(path: Path) -> str:
    if message := other_format(path):
        return message
    if is_map(path):
        return f"{path} holds orientations, but no patterns. Index the pattern file, and give this as `reference`."
    if b"indexsvc calibration" in first_bytes(path, _START_BYTES):
        return f"{path} is a calibration, not a scan. Index the pattern file, and give this to `calibrated_geometry()`."
    if path.suffix.lower() == ".dat":
        return f"{path} may be NORDIF's, but the {nordif.SETTINGS_NAME} that describes it is not beside it."
    if path.suffix.lower() in (*edax.PIXEL_TYPES, ".pat"):
        return f"{path} has a truncated or damaged header, or claims an impossible pattern size."
    return f"{path} is not a scan in a format that indexsvc reads: {_READABLE_FORMATS}."
