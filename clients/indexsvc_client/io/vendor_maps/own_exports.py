"""Recognising the maps that indexsvc exported."""

import re

from indexsvc.files import PathLike, first_bytes
from indexsvc_client.io.vendor_maps.hdf5.copying import is_hdf5_export

#: The header line of an `.ang` or a `.ctf` that has the title from `writing.map_title`.
_TITLE_LINE = re.compile(rb"(SCANID: |Prj)\tindexsvc")
#: How far into a file that line is looked for.
_HEADER_BYTES = 1 << 16


def is_export(path: PathLike) -> bool:
    """Whether `export_result` wrote a map's file, as `.ang`, `.ctf` or HDF5.

    Raises:
        FormatError: The file is missing or cannot be read.
    """
    return _TITLE_LINE.search(first_bytes(path, _HEADER_BYTES)) is not None or is_hdf5_export(path)
