"""A CIF file's data block, and the values in it."""

import math
import re

from gemmi import cif

from indexsvc.crystal.cif.syntax import mended, with_whole_operations
from indexsvc.errors import AmbiguousCifError, FormatError
from indexsvc.files import PathLike, first_bytes
from indexsvc.text import read_text

_MAX_BYTES = 64 << 20  # The largest CIF file that is read.
_MAX_BLOCKS_NAMED = 20  # in an error message
_HDF5_SIGNATURE = b"\x89HDF"
_DOTTED_TAG = r"(?m)^([ \t]*_\w+)\."  # the _cell. of _cell.length_a
_UNQUOTED_NON_ASCII = r"(?m)^([ \t]*_\S+[ \t]+)(?!['\"])([!-~]*[^\0-~]\S*)[ \t]*$"  # a tag, and a value like Népouite


def parse_number(value: str | None) -> float:
    """A CIF number without its uncertainty in brackets; NaN if it is missing or not a number."""
    return math.nan if value is None else float(cif.as_number(value))


class Block:
    """The data block of a CIF file that has the atoms.

    Args:
        path: The CIF file.
        name: The name of the block. It may be None if only one block has atoms.

    Attributes:
        repairs: A warning if the file's syntax had to be mended.

    Raises:
        AmbiguousCifError: Several blocks have atoms and none is named, or `name` is not a block with atoms.
        FormatError: The file cannot be read, is not a CIF file, or lists no atoms.
    """

    def __init__(self, path: PathLike, name: str | None) -> None:
        document, self.repairs = _parse(path)
        blocks = {block.name: block for block in document if _has_atoms(block)}
        if not blocks:
            raise FormatError(f"{path} lists no atoms. It needs _atom_site_fract_x, _y and _z.")
        if name is None and len(blocks) == 1:
            name = next(iter(blocks))
        if name not in blocks:
            names = ", ".join(list(blocks)[:_MAX_BLOCKS_NAMED])
            raise AmbiguousCifError(f"{path} has atoms in the blocks {names}. Choose one with `block`.")
        self._block = blocks[name]

    def values(self, *tags: str) -> list[str]:
        """The values of the first of these tags that has any, unquoted and with single spaces between words."""
        for tag in tags:
            texts = [" ".join(cif.as_string(value).split()) for value in self._block.find_values(tag)]
            known = [text for text in texts if text not in ("", "?")]
            if known:
                return known
        return []

    def text(self, *tags: str) -> str:
        """The first value of the first of these tags that has one; empty if none has."""
        values = self.values(*tags)
        return values[0] if values else ""

    def number(self, *tags: str) -> float:
        """The value of the first of these tags that has one, as a number; NaN if it is missing or not a number."""
        return parse_number(self.text(*tags) or None)

    def rows(self, prefix: str, *names: str) -> list[dict[str, str]]:
        """Read the table whose tags are `prefix` followed by each of `names`.

        Returns:
            For each row, the values that it has, by name. There are no rows if the first column is missing.
        """
        optional_names = [f"?{name}" for name in names[1:]]
        table = self._block.find(prefix, [names[0], *optional_names])
        return [
            {name: cif.as_string(row[n]) for n, name in enumerate(names) if row.has(n) and not cif.is_null(row[n])}
            for row in table
        ]


def _has_atoms(block: cif.Block) -> bool:
    return any(not cif.is_null(value) for value in block.find_values("_atom_site_fract_x"))


def _parse(path: PathLike) -> tuple[cif.Document, list[str]]:
    """Parse a file, after mending what gemmi's parser would not accept. A break of the syntax gets a warning."""
    if first_bytes(path, len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
        raise FormatError(f"{path} is an HDF5 file, and neither a CIF file nor a master pattern.")
    text = read_text(path, _MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    text = re.sub(_DOTTED_TAG, r"\1_", text)  # Newer files write _cell.length_a for _cell_length_a.
    text = re.sub(_UNQUOTED_NON_ASCII, r"\1'\2'", text)  # The parser takes letters outside ASCII only in quotes.
    text = with_whole_operations(text.replace("\N{MINUS SIGN}", "-"))
    document = _parsed(text)
    if not isinstance(document, str):
        return document, []
    fault, document = document, _parsed(mended(text))
    if isinstance(document, str) or not any(map(_has_atoms, document)):
        raise FormatError(f"{path} is not a well-formed CIF file: {document if isinstance(document, str) else fault}.")
    return document, [
        f"{path} breaks the CIF syntax ({fault}), so it was read with quotes added, and without what is not needed."
    ]


def _parsed(text: str) -> cif.Document | str:
    """The document, or else what is wrong with the text."""
    try:
        return cif.read_string(text + "\n", check_level=0)  # Databases repeat tags.
    except (ValueError, RuntimeError) as error:
        return re.sub(r"^\w+:(\d+)\S*", r"line \1:", str(error))
