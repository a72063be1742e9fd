"""The guard on outputs: none destroys a file that is not an earlier output of its own kind.

Such a file is either refused before the work begins, or kept as a backup when the output is written.
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike, first_bytes, replacing, writing

_log = logging.getLogger(__name__)

_MARK_SEARCH_BYTES = 400  # How far into a file `has_mark` looks, unless it is told otherwise.
_BACKUP_STEM_BYTES = 200  # How much of a file's name its backup repeats, as file systems limit names.


@dataclass(frozen=True)
class OutputKind:
    """A kind of file that indexsvc writes.

    Attributes:
        name: What to call one, to complete "... is not".
        recognises: Whether a file is one, from this release or an earlier one. A `FormatError` means that it is not.
    """

    name: str
    recognises: Callable[[Path], bool]

    def is_foreign(self, path: PathLike) -> bool:
        """Whether something is at `path` that is neither of this kind nor an empty file."""
        target = Path(path)
        with writing(path):
            if not target.is_file():
                return target.exists()
            try:
                return target.stat().st_size > 0 and not self.recognises(target)
            except FormatError:
                return True

    def check(self, path: PathLike, argument: str = "out") -> None:
        """Raise an `InputError` that names `argument` if something foreign is at `path`."""
        if self.is_foreign(path):
            raise InputError(
                f"{path} exists and is not {self.name}, so it is left as it is. Choose another `{argument}`."
            )

    @contextmanager
    def replacing(self, path: PathLike, keep_because: str | None = None) -> Iterator[Path]:
        """Write a file whole or not at all. A foreign file there is kept as a backup, with a warning.

        Args:
            path: The output.
            keep_because: A reason to keep even a file of this kind, as for `keep_as_backup`.

        Yields:
            A scratch path to write to.

        Raises:
            StorageError: The output cannot be written, or the backup cannot be made.
        """
        with replacing(path) as scratch:
            yield scratch
            reason = f"is not {self.name}" if self.is_foreign(path) else keep_because
            if reason and Path(path).is_file():
                keep_as_backup(path, reason)


def has_mark(path: PathLike, mark: str, within_bytes: int = _MARK_SEARCH_BYTES) -> bool:
    """Whether a file has this text near its start."""
    return mark.encode() in first_bytes(path, within_bytes)


def keep_as_backup(path: PathLike, reason: str) -> None:
    """Rename NAME.ext to NAME.backup-N.ext, with the first N that is free, and log a warning.

    Args:
        path: The file. If it is a link, the file that it leads to is renamed, since that is the one to be written.
        reason: Why it is kept, to complete "The file that was at PATH ...".

    Raises:
        StorageError: The file cannot be renamed.
    """
    source = Path(path).resolve() if Path(path).is_symlink() else Path(path)
    with writing(path):
        backup = _reserve_backup(source)
        try:
            source.replace(backup)
        except OSError:
            backup.unlink()
            raise
    _log.warning("The file that was at %s %s, so it is kept as %s.", path, reason, backup)


def _reserve_backup(path: Path) -> Path:
    """Make an empty file under the first free name, so that no other process can take it."""
    stem = path.stem
    while len(stem.encode(errors="replace")) > _BACKUP_STEM_BYTES:
        stem = stem[:-1]
    numbers = itertools.count(1)
    while True:
        backup = path.with_name(f"{stem}.backup-{next(numbers)}{path.suffix}")
        try:
            backup.touch(exist_ok=False)
        except FileExistsError:
            continue
        return backup
