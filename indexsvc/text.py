"""Reading text files as people save them."""

import codecs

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
    """A file's text, with \\n line ends. It is Unicode if it says so or can be, and otherwise Windows-1252."""
    content = first_bytes(path, max_bytes + 1)
    if len(content) > max_bytes:
        raise FormatError(f"{path} is larger than the {max_bytes:,} bytes that such a file may have.")
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252" if encoding == "utf-8-sig" else encoding, "replace")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
