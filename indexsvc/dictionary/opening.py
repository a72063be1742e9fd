"""Opening a stored dictionary of either kind."""

import json
import logging
from pathlib import Path
from typing import Any

from indexsvc.dictionary.array_file import ArrayFile
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.dictionary.store import (
    FORMAT,
    LARGE_ARRAYS,
    MANIFEST,
    RINGS,
    RINGS_FORMAT_VERSION,
    Dictionary,
    describe_manifest,
    manifest_fingerprint,
)
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, check_version, os_reason, reading

_log = logging.getLogger(__name__)

# Searches read little of this one, so even a private copy keeps it out of memory.
_SELDOM_READ = "entry_remainders"


def open_dictionary(path: PathLike, name: str | None = None) -> Dictionary:
    """Open a stored dictionary without reading its entries.

    The manifest and the small arrays are checked for damage now, and the entries before their first use. Files that
    have passed are remembered in the cache, and are not read in full again for a week unless they change.

    Args:
        path: The dictionary's folder.
        name: What requests and results call the dictionary. By default it is the name of the folder.

    Returns:
        The dictionary. It need not be closed.

    Raises:
        FormatError: There is no dictionary at `path`, it is damaged, or its format is newer than this release reads.

    Example:
        >>> from indexsvc.dictionary import open_dictionary
        >>> open_dictionary("nickel").description.shape
        (60, 60)
    """
    path = Path(path)
    with reading(path, "a dictionary"):
        manifest = _read_manifest(path)
        files = {key: ArrayFile(path / f"{key}.npy", record) for key, record in manifest["arrays"].items()}
        # Kernels follow the stored IDs without checking them, so those are kept where no write to a file can reach.
        arrays = {key: file.mapped if key in LARGE_ARRAYS else file.copy_to_memory() for key, file in files.items()}
        description = describe_manifest(name or path.resolve().name, manifest, arrays)
        kind = RingDictionary if manifest.get("kind") == RINGS else Dictionary
        dictionary = kind(path, description, manifest, arrays)
        dictionary._files.update({key: file for key, file in files.items() if key in LARGE_ARRAYS})
        return dictionary


def open_private_copy(path: PathLike, name: str) -> Dictionary:
    """Read and check a whole dictionary, so that nothing that is done to its folder can affect it afterwards.

    The remainders go to a temporary file if there is room for one, and all else into memory.

    Raises:
        FormatError: As for `open_dictionary`, or the entries are damaged.
        MemoryError: The dictionary does not fit.
    """
    opened = open_dictionary(path, name)
    arrays = dict(opened.arrays)
    for key, file in opened._files.items():
        if key == _SELDOM_READ:
            try:
                arrays[key] = file.copy_to_temporary_file()
                continue
            except OSError as error:
                _log.warning(
                    "Keeping all of %s in memory, as no temporary file can be written: %s.", name, os_reason(error)
                )
        arrays[key] = file.copy_to_memory()
    return type(opened)(opened.path, opened.description, opened.manifest, arrays)


def _read_manifest(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise FormatError(f"There is no dictionary at {path}. Make one with `build_dictionary()`.")
    if not (path / MANIFEST).is_file():
        raise FormatError(f"{path} is not a dictionary: a dictionary is a folder with a {MANIFEST}.")
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
    except ValueError as error:
        raise FormatError(f"{path / MANIFEST} is truncated or damaged. Build the dictionary again.") from error
    if manifest.get("format") != FORMAT:
        raise FormatError(f"{path} is not a dictionary: its {MANIFEST} belongs to something else.")
    check_version(path, manifest["format_version"], RINGS_FORMAT_VERSION)
    if manifest_fingerprint(manifest) != manifest["fingerprint"]:
        raise FormatError(f"{path / MANIFEST} was changed after it was written. Build the dictionary again.")
    return dict(manifest)
