"""Replacing a dictionary's folder without losing anything else that is in it."""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from indexsvc.dictionary.store import own_files
from indexsvc.files import PathLike, replacing

_log = logging.getLogger(__name__)

_NAME_LENGTH = 100  # How much of the dictionary's name the holding folder repeats, as file systems limit names.


@contextlib.contextmanager
def replacing_dictionary(path: PathLike) -> Iterator[Path]:
    """Like `replacing`, but whatever is not part of the old dictionary, such as `.git`, stays in the folder.

    While the folders are swapped, those files wait beside them in NAME.kept-*. Nothing ever deletes that folder unless
    it is empty, so they outlast even a power cut.

    Yields:
        A scratch path to write the new dictionary to.

    Raises:
        StorageError: The dictionary cannot be written.
    """
    target = Path(path).resolve()
    with contextlib.ExitStack() as afterwards, replacing(path) as scratch:
        yield scratch
        replaced = own_files(target)
        others = [child for child in target.iterdir() if child.name not in replaced] if target.is_dir() else []
        if others:
            holding = Path(tempfile.mkdtemp(prefix=f"{target.name[:_NAME_LENGTH]}.kept-", dir=target.parent))
            afterwards.callback(_move_back, holding, target)
            for child in others:
                child.rename(holding / child.name)


def _move_back(holding: Path, target: Path) -> None:
    for child in list(holding.iterdir()):
        if not os.path.lexists(target / child.name):
            with contextlib.suppress(OSError):  # The warning below covers it.
                child.rename(target / child.name)
    try:
        holding.rmdir()
    except OSError:
        _log.warning("Some files that were in %s could not be put back. They are in %s.", target, holding)
