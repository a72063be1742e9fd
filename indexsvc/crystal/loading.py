"""A structure from a file or a name."""

from pathlib import Path

from indexsvc.crystal.built_in import BUILT_IN_NAMES, built_in_structure
from indexsvc.crystal.cif import read_cif
from indexsvc.crystal.structure import Structure
from indexsvc.errors import FormatError
from indexsvc.files import PathLike


def load_structure(crystal: PathLike) -> Structure:
    """Load the structure in a CIF file, or else the built-in one of that name.

    Args:
        crystal: The path of a CIF file, or one of `BUILT_IN_NAMES`. Case and punctuation in a name do not matter, and
            common other names such as "nickel" or "alpha-Fe" are known. A file of that name comes first.

    Returns:
        The phase and its atoms.

    Raises:
        AmbiguousCifError: The file leaves its data block or its symmetry open. `read_cif` takes arguments for those.
        FormatError: There is no such file or built-in phase, or the file cannot be used.

    Example:
        >>> from indexsvc.crystal import load_structure
        >>> load_structure("nickel").summary
        'Ni4, 8.91 g/cm³'
    """
    if not Path(crystal).is_file():
        structure = built_in_structure(str(crystal))
        if structure is not None:
            return structure
    if not Path(crystal).exists():
        raise FormatError(
            f"There is no file {crystal}, and no built-in phase of that name. "
            f"The built-in phases are {', '.join(BUILT_IN_NAMES)}."
        )
    return read_cif(crystal)
