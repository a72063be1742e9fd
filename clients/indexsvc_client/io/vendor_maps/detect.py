"""Telling the format of an orientation map from its content, and reading it."""

import logging
import re
from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, open_hdf5, reading
from indexsvc.text import decode_text, read_bytes, read_text
from indexsvc_client.io.vendor_maps import ang, crc, ctf, osc
from indexsvc_client.io.vendor_maps.hdf5.reading import find_maps, has_only_maps, read_hdf5_map
from indexsvc_client.io.vendor_maps.model import MapFile, OrientationMap
from indexsvc_client.io.vendor_maps.other_formats import other_format

_log = logging.getLogger(__name__)

#: The largest map that is read. Its whole text is held in memory.
_MAX_BYTES = 1 << 30
#: How much of a file is examined to tell its format.
_START_BYTES = 1 << 14
_HDF5_MAGIC = b"\x89HDF\r\n"
#: Header lines, in lower case, of which an `.ang` has at least one.
_ANG_HEADER_LINE = re.compile(r"#\s*(x-star|materialname|grid|symmetry)")


def read_map(path: PathLike) -> OrientationMap:
    """Read an orientation map that another program has indexed.

    The formats are EDAX's `.ang` and `.osc`; Oxford's `.ctf`, and its `.cpr` with the `.crc` beside it; and the HDF5
    files of EDAX, Oxford, Bruker, Thermo Fisher and kikuchipy, which need not hold patterns. The format is told from
    the content. Decimal commas, UTF-16 and Windows-1252 are understood. The map's `warnings` are also logged.

    Args:
        path: The file. Unless it is HDF5, it may have at most 1 GiB.

    Returns:
        The map, with its Euler angles in radians and in the vendor's own frame. `compare_with` compares a result
        with it.

    Raises:
        FormatError: The file is missing, truncated, too large or in none of these formats, or its points do not lie
            on one square or hexagonal grid.

    Example:
        >>> from indexsvc_client import export_result, load_result, read_map
        >>> export_result(load_result("result.h5"), "read_map_example.ctf")
        >>> vendor_map = read_map("read_map_example.ctf")
        >>> vendor_map.frame, vendor_map.grid.shape, vendor_map.euler_rad.shape
        ('oxford', (3, 3), (9, 3))
    """
    map_file = read_map_file(Path(path))
    if map_file is None:
        raise FormatError(
            other_format(Path(path))
            or f"{path} is not an orientation map: it has no Euler angles where the vendors or kikuchipy keep them."
        )
    for warning in map_file.orientations.warnings:
        _log.warning("%s", warning)
    return map_file.orientations


def read_map_file(path: Path, growing: bool = False, map_id: str | None = None) -> MapFile | None:
    """Read all that a map's file states. None for an HDF5 file that holds no map. The errors are those of `read_map`.

    Args:
        path: The file.
        growing: It may be being written. It is then not locked, and an `.ang` must have all the rows of its header.
        map_id: Which map of an APEX project to read. The default is the first.
    """
    suffix = _format_of(path)
    if suffix is None:
        raise FormatError(
            other_format(path)
            or f"{path} is not an orientation map. An .ang starts with # lines, and a .ctf with {ctf.FIRST_LINE!r}. A "
            "vendor's .osc, .cpr or HDF5 file can be read too."
        )
    with reading(path, f"an {suffix} file"):
        if suffix == ".h5":
            with open_hdf5(path, locking=False if growing else None) as file:
                return read_hdf5_map(path, file, map_id)
        if suffix == ".cpr":
            return MapFile(crc.read_crc(path, _MAX_BYTES))
        if suffix == ".osc":
            return MapFile(osc.read_osc(path, read_bytes(path, _MAX_BYTES)))
        text = read_text(path, _MAX_BYTES)
        if suffix == ".ctf":
            return MapFile(ctf.read_ctf(path, text))
        return MapFile(ang.read_ang(path, text, growing))


def is_map(path: PathLike) -> bool:
    """Whether a file is a vendor's map that holds no patterns, as far as its start or its HDF5 layout shows."""
    try:
        suffix = _format_of(path)
        if suffix != ".h5":
            return suffix is not None
        with open_hdf5(path) as file, reading(path, "HDF5"):
            return has_only_maps(file)
    except FormatError:
        return False


def read_map_ids(path: Path, growing: bool) -> frozenset[str]:
    """The IDs of the maps in an APEX project. Raises `FormatError` if the file cannot be read."""
    with open_hdf5(path, locking=False if growing else None) as file, reading(path, "HDF5"):
        return frozenset(filter(None, (layout.map_id(group) for group, layout in find_maps(file))))


def _format_of(path: PathLike) -> str | None:
    """The usual suffix of the file's format, or None if it is not a map."""
    content = first_bytes(path, _START_BYTES)
    if _HDF5_MAGIC in content:  # A user block may come before it.
        return ".h5"
    start = decode_text(content).lstrip().lower()
    if start.startswith(ctf.FIRST_LINE.lower()):
        return ".ctf"
    if start.startswith("#") and _ANG_HEADER_LINE.search(start):
        return ".ang"
    if crc.START.match(start):
        return ".cpr"
    if osc.PHASES_MARK in content:
        return ".osc"
    # A .crc has no header. These two may also have one that is longer than the start.
    return {".crc": ".cpr", ".cpr": ".cpr", ".osc": ".osc"}.get(Path(path).suffix.lower())
