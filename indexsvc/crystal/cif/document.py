"""A CIF file's data block, and the values in it."""

import math
import re

from gemmi import cif

from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes
from indexsvc.text import read_text

_MAX_BYTES = 64 << 20


def number(value: str | None) -> float:
    """Without its uncertainty in brackets; NaN if it is missing or no number."""
    return math.nan if value is None else float(cif.as_number(value))


class Block:
    """The data block that has the atoms."""

    def __init__(self, path: PathLike, name: str | None) -> None:
        blocks = {b.name: b for b in _parse(path) if not all(map(cif.is_null, b.find_values("_atom_site_fract_x")))}
        if not blocks:
            raise FormatError(f"{path} lists no atoms. It needs _atom_site_fract_x, _y and _z.")
        if name not in blocks and (name is not None or len(blocks) > 1):
            raise FormatError(
                f"{path} has atoms in the blocks {', '.join(list(blocks)[:20])}. Choose one with --block."
            )
        self._block = blocks[name] if name else next(iter(blocks.values()))

    def values(self, *tags: str) -> list[str]:
        """Those of the first tag that has any."""
        found = ([" ".join(cif.as_string(value).split()) for value in self._block.find_values(tag)] for tag in tags)
        return next(filter(None, ([value for value in values if value not in ("", "?")] for values in found)), [])

    def text(self, *tags: str) -> str:
        return next(iter(self.values(*tags)), "")

    def number(self, *tags: str) -> float:
        return number(self.text(*tags) or None)

    def rows(self, prefix: str, *names: str) -> list[dict[str, str]]:
        """The values that each row of a table has. The first column must be there."""
        table = self._block.find(prefix, [names[0], *(f"?{name}" for name in names[1:])])
        return [
            {name: cif.as_string(row[n]) for n, name in enumerate(names) if row.has(n) and not cif.is_null(row[n])}
            for row in table
        ]


def _parse(path: PathLike) -> cif.Document:
    if first_bytes(path, 4) == b"\x89HDF":
        raise FormatError(f"{path} is an HDF5 file, and neither a CIF file nor a master pattern.")
    # Newer files write _cell.length_a for _cell_length_a, and the parser takes other letters than ASCII only in quotes.
    text = re.sub(r"(?m)^([ \t]*_\w+)\.", r"\1_", read_text(path, _MAX_BYTES).replace("\xa0", " "))
    text = re.sub(r"(?m)^([ \t]*_\S+[ \t]+)(?!['\"])([!-~]*[^\0-~]\S*)[ \t]*$", r"\1'\2'", text)
    try:
        return cif.read_string(text + "\n", check_level=0)  # Databases repeat tags.
    except (ValueError, RuntimeError) as error:
        place = re.sub(r"^\w+:(\d+)\S*", r"line \1:", str(error))
        raise FormatError(f"{path} is not a well-formed CIF file: {place}.") from error
