"""Telling an `.ang` from a `.ctf` by its content."""

import re

from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, reading
from indexsvc.text import decode_text, read_text
from indexsvc_client.maps import ang, ctf, tables
from indexsvc_client.maps.model import OrientationMap


def _format(path: PathLike) -> str | None:
    start = decode_text(first_bytes(path, 1 << 14)).lstrip().lower()
    if start.startswith(ctf.FIRST_LINE.lower()):
        return "ctf"
    return "ang" if re.match(r"#", start) and re.search(r"#\s*(x-star|materialname|grid|symmetry)", start) else None


def is_map(path: PathLike) -> bool:
    try:
        return _format(path) is not None
    except FormatError:
        return False


def read_map(path: PathLike) -> OrientationMap:
    """Read an `.ang` or `.ctf` file."""
    kind = _format(path)
    if kind is None:
        raise FormatError(
            f"{path} is not an orientation map. An .ang starts with # lines, and a .ctf with {ctf.FIRST_LINE!r}."
        )
    with reading(path, f"an .{kind} file"):
        return (ctf.read_ctf if kind == "ctf" else ang.read_ang)(path, read_text(path, tables.MAX_BYTES))
