"""Reading text files as people save them."""

import codecs
from pathlib import Path

from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:64]
    if len(start) >= 4 and not any(start[1::2]):
        return "utf-16-le"
    return "utf-16-be" if len(start) >= 4 and not any(start[0::2]) else "utf-8-sig"


def read_text(path: PathLike, max_bytes: int) -> str:
    """A file's text; see `decode_text`."""
    first_bytes(path, 1)
    size = Path(path).stat().st_size
    if size > max_bytes:
        raise FormatError(f"{path} is larger than the {max_bytes:,} bytes that such a file may have.")
    return decode_text(first_bytes(path, size or max_bytes))


def decode_text(content: bytes) -> str:
    """Text with \\n line ends. It is Unicode if it says so or can be, and otherwise Windows-1252."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode(
            "cp1252" if encoding == "utf-8-sig" else encoding, "replace"
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def duration_text(seconds: float) -> str:
    """A rough time as users read it: 3 minutes."""
    for name, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {name}"
    return f"{max(seconds, 2):.0f} seconds"
