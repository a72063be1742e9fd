"""Parsing the vendors' text: the values of a header, and a table with one line of numbers for each point."""

import io
import re
from contextlib import suppress

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError
from indexsvc.files import PathLike
from indexsvc_client.io.vendor_maps.model import MAX_PHASE_NUMBER

#: A number with a decimal point or comma, and perhaps an exponent.
_NUMBER = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"
_LEADING_NUMBER = re.compile(rf"\s*{_NUMBER}(?![\d.,])")
_TABLE_ENTRY = re.compile(rf"{_NUMBER}|nan", re.IGNORECASE | re.ASCII)
#: The start of a word that is not a number.
_WORD = rf"(?!(?:{_NUMBER}|(?i:nan))(?!\S))\S"
#: A line such as "[Microscope]".
_SECTION_TITLE = re.compile(r"^[^\S\n]*\[(.*?)\].*$", re.MULTILINE)


def header_number(text: str | None) -> float | None:
    """The number at the start of a header's value, with a decimal point or comma. None if there is none."""
    if text is None:
        return None
    match = _LEADING_NUMBER.match(text.replace("−", "-"))
    return float(match[0].replace(",", ".")) if match else None


def read_numbers(path: PathLike, text: str, start: int, min_columns: int, has_names: bool = False) -> Array:
    """Read the table of points, whose numbers may have decimal commas.

    Args:
        path: The file, for messages.
        text: The file's whole text.
        start: The character at which the table begins.
        min_columns: How many columns the format needs.
        has_names: Whether words may follow those columns, such as a phase's name. They are skipped.

    Returns:
        float64 (points, columns).

    Raises:
        FormatError: The table is empty, or a line is short or holds something other than numbers.
    """
    body = text[start:].replace(",", ".")
    if not body.strip():
        raise FormatError(f"{path} has a header but no points.")
    with suppress(ValueError):
        table = np.loadtxt(io.StringIO(body), ndmin=2)
        if table.shape[1] >= min_columns:
            return table
    if has_names:
        name_at_end = re.compile(rf"^((?:[^\S\n]*+\S++){{{min_columns},}}?)[^\S\n]+{_WORD}.*", re.MULTILINE)
        table_text, names = name_at_end.subn(r"\1", text[start:])
        if names:
            return read_numbers(path, text[:start] + table_text, start, min_columns)
    raise FormatError(_explain_bad_table(path, text, start, min_columns))


def _explain_bad_table(path: PathLike, text: str, start: int, min_columns: int) -> str:
    """A message that names the first faulty line of a table."""
    first_line_number = text.count("\n", 0, start) + 1
    columns = None
    for number, line in enumerate(io.StringIO(text[start:]), first_line_number):
        words = line.partition("#")[0].split()
        if not words:
            continue
        if columns is None:
            columns = max(len(words), min_columns)
        for word in words:
            if not _TABLE_ENTRY.fullmatch(word):
                return (
                    f"Line {number} of {path} holds {word[:40]!r} where a number belongs. Columns are separated by "
                    "spaces or tabs."
                )
        if len(words) != columns:
            return f"Line {number} of {path} has {len(words)} columns, not {columns}. Is the file truncated?"
    return f"The points of {path} cannot be read as numbers."


def are_phase_numbers(column: Array) -> bool:
    """Whether a table's column holds only small whole numbers."""
    return bool((np.abs(column) < MAX_PHASE_NUMBER).all() and (column == np.rint(column)).all())


def read_phase_numbers(path: PathLike, column: Array) -> Array:
    """A table's phase column as int32 (points,). Raises `FormatError` unless it holds small whole numbers."""
    if not are_phase_numbers(column):
        raise FormatError(f"The phase column of {path} does not hold small whole numbers.")
    return column.astype(np.int32)


class Sections:
    """A text with sections under titles in brackets. Each line has a name and a value, with "=" or spaces between."""

    def __init__(self, text: str) -> None:
        parts = _SECTION_TITLE.split(text)
        self._bodies = {title.strip().lower(): body for title, body in zip(parts[1::2], parts[2::2], strict=True)}

    def text(self, section: str, name: str) -> str | None:
        """The rest of the line that starts with `name`, or None if the section has no such line."""
        body = self._bodies.get(section.lower())
        line = rf"^[^\S\n]*{name}(?:[^\S\n]*=[^\S\n]*|[^\S\n]+)([^\s=].*)"
        match = re.search(line, body, re.MULTILINE | re.IGNORECASE) if body else None
        return match[1] if match else None

    def number(self, section: str, name: str) -> float | None:
        """A line's value as a finite number, or None if it has none."""
        number = header_number(self.text(section, name))
        return number if number is not None and np.isfinite(number) else None
