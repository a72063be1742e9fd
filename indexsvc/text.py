"""Reading text files in whatever encoding an editor saved them, and wording durations."""

import codecs
from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PADDING = "\x1a\0"  # The end-of-file mark of DOS, and zero bytes.
_TIME_UNITS_S = {"days": 86400, "hours": 3600, "minutes": 60}


def _encoding(content: bytes) -> str:
    """The Unicode encoding that the first bytes suggest."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by a zero in every other byte.
    start = content[:64]
    if len(start) >= 4:
        if not any(start[1::2]):
            return "utf-16-le"
        if not any(start[0::2]):
            return "utf-16-be"
    return "utf-8-sig"


def read_text(path: PathLike, max_bytes: int) -> str:
    """Read a file's text, decoded as by `decode_text`.

    Raises:
        FormatError: The file cannot be read, or is larger than `max_bytes`.
    """
    return decode_text(read_bytes(path, max_bytes))


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """Read a whole file. Raises `FormatError` if it cannot be read, or is larger than `max_bytes`."""
    first_bytes(path, 1)  # This gives the clear error if the file cannot be read.
    size = Path(path).stat().st_size
    if size > max_bytes:
        raise FormatError(f"{path} is larger than the {max_bytes:,} bytes that such a file may have.")
    return first_bytes(path, size or max_bytes)  # A pipe has a size of 0.


def decode_text(content: bytes) -> str:
    """Decode text as UTF-8, UTF-16 or UTF-32, or failing those as Windows-1252. Every line ends in a line feed."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        fallback = "cp1252" if encoding == "utf-8-sig" else encoding
        text = content.removeprefix(codecs.BOM_UTF8).decode(fallback, "replace")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip(_PADDING)


def duration_text(seconds: float) -> str:
    """A rough duration as users read it: 3 minutes. The number is at least 2, so the unit is always plural."""
    for name, length in _TIME_UNITS_S.items():
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {name}"
    return f"{max(seconds, 2):.0f} seconds"
