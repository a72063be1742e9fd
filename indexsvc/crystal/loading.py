"""A structure from a file or a name."""

from pathlib import Path

from indexsvc.crystal.built_in import BUILT_IN_NAMES, built_in_structure
from indexsvc.crystal.cif import read_cif
from indexsvc.crystal.structure import Structure
from indexsvc.errors import FormatError
from indexsvc.files import PathLike


def load_structure(crystal: PathLike) -> Structure:
    """The structure in a CIF file, or else the built-in one of that name."""
    if not Path(crystal).is_file() and (structure := built_in_structure(str(crystal))):
        return structure
    if not Path(crystal).exists():
        raise FormatError(
            f"There is no file {crystal}, and no built-in phase of that name. Those are {', '.join(BUILT_IN_NAMES)}."
        )
    return read_cif(crystal)
