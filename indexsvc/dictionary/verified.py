"""Remembering which files have passed their checksums, so that a short run need not read gigabytes.

A record is an empty file in the cache, since a dictionary's own folder may be read-only. Its name is a digest of
all that was known about the file. A file that has changed therefore has no record, and none has to be withdrawn.
"""

import contextlib
import functools
import logging
import time
from pathlib import Path

from indexsvc.compiled import cache_folder
from indexsvc.compiled.cache import CACHE_ADVICE
from indexsvc.files import os_reason

_log = logging.getLogger(__name__)

# A disk can decay without any file's times changing, so every file is read in full again after this long.
_RECORD_LIFE_S = 7 * 86_400


def is_remembered(evidence: str) -> bool:
    """Whether a file with this digest of its state has passed its checksum lately."""
    try:
        return _is_current(_folder() / evidence)
    except OSError:
        return False


def remember(evidence: str) -> None:
    """Record that a file has passed its checksum, and remove the records that have expired."""
    folder = _folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / evidence).touch()
    except OSError as error:
        _warn_once(folder, os_reason(error))
        return
    with contextlib.suppress(OSError):  # Another process may be removing them too.
        for record in folder.iterdir():
            if not _is_current(record):
                record.unlink()


def forget(evidence: str) -> None:
    """Remove the record of a file that has since failed its checksum."""
    with contextlib.suppress(OSError):
        (_folder() / evidence).unlink()


@functools.cache
def _warn_once(folder: Path, reason: str) -> None:
    _log.warning("Every run reads the whole dictionary, as %s cannot be written: %s. %s", folder, reason, CACHE_ADVICE)


def _folder() -> Path:
    return cache_folder() / "verified"


def _is_current(record: Path) -> bool:
    return abs(time.time() - record.stat().st_mtime) < _RECORD_LIFE_S
