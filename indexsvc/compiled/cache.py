"""Keeping compiled kernels between runs.

numba's own cache falls short in four ways:

- It notices a change only in a kernel's own file, so an upgrade could leave a stale callee inside a cached caller. The
  folder is therefore named after the source of the kernel and of its callees, their constants, and the options.
- Two processes that save at once could give one file name to two signatures, so they take turns under a lock.
- A full disk should cost only the cache, and not the run.
- A damaged file would end every later run, so each entry has a checksum, and one that fails it is compiled again.

numba has no public way to arrange this. Whatever relies on the internals of its cache is in this module, and if any of
it does not work, the kernel is not cached at all, and the user is warned.
"""

import contextlib
import functools
import hashlib
import json
import logging
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs
import xxhash
from numba.extending import intrinsic

from indexsvc.files import os_reason

_log = logging.getLogger(__name__)

CACHE_ADVICE = "Set the environment variable INDEXSVC_CACHE to a folder that can be written."

_ENTRY_FORMAT = 2  # It is part of each folder's name, so that releases that store entries differently never meet.
_INSTRUCTION_WRITERS = "indexsvc.compiled.vector_types"  # Its plain functions go into machine code too.
_LOCK_TIMEOUT_S = 10.0  # How long a save waits for its turn. A process that was suspended may hold the lock for ever.

# Set once a wait has timed out, so that the remaining kernels do not each wait as long.
_lock_timed_out = threading.Event()


def cache_folder() -> Path:
    """Where compiled kernels and other derived files are kept: `INDEXSVC_CACHE`, or else the user's cache folder."""
    return Path(os.environ.get("INDEXSVC_CACHE") or platformdirs.user_cache_dir("indexsvc"))


def jit_with_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Apply `numba.njit` with a cache that is locked, checked and never stale.

    Args:
        function: The Python source of a kernel.
        options: The other arguments of `numba.njit`.

    Returns:
        The kernel. None, with one warning in each process, if no folder can be written or this numba's cache cannot be
        controlled.
    """
    root = cache_folder()
    if not _can_write(root / "kernels"):
        return None
    compiled = _jit_with_own_cache(root, function, options)
    if compiled is None:
        _warn_of_other_numba()
    return compiled


def _jit_with_own_cache(root: Path, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """The kernel, or None if this numba's cache cannot be controlled."""
    try:
        folder = root / "kernels" / _digest(function.__module__, options)
        compiled = _jit_into(folder, function, options)
        # If numba cannot write the folder, or ignores the setting, it chooses a folder that has no digest in its name.
        if not Path(compiled.stats.cache_path).is_relative_to(folder):
            return None
        compiled._cache._cache_file = _CheckedEntries(compiled._cache._cache_file)
        save = functools.partial(_save_in_turn, root / "kernels.lock", compiled._cache.save_overload)
        compiled._cache.save_overload = save
        return compiled if compiled._cache.save_overload is save else None
    except Exception:  # Another numba may fail here in any way. Nothing has been compiled or saved yet.
        return None


@functools.cache
def _warn_of_other_numba() -> None:
    _log.warning(
        "Every run compiles afresh, as the cache of numba %s does not work as indexsvc expects. Install a numba that "
        "indexsvc asks for, and make sure that the folders in %s can be written.",
        numba.__version__,
        cache_folder() / "kernels",
    )


@functools.cache
def _can_write(folder: Path) -> bool:
    """Whether a folder can be made and written. If not, the user is told once."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        _log.warning(
            "Every run compiles afresh, as %s cannot be written: %s. %s", folder, os_reason(error), CACHE_ADVICE
        )
        return False
    return True


class _CheckedEntries:
    """Stands in for numba's index and data files of one kernel, and treats any damage to them as a cache miss.

    Damaged machine code can still be unpickled, and would then crash the process, so a checksum is stored with it.
    """

    def __init__(self, files: Any) -> None:
        self.flush = files.flush  # This empties the index.
        self._load = files.load
        self._save = files.save
        self._pickle = files._dump

    def load(self, key: Any) -> Any:
        """The entry for a signature and a processor; None if it is missing or damaged."""
        try:
            checksum, content = self._load(key)
            if checksum != xxhash.xxh3_128_digest(content):
                return None
            saved_key, entry = pickle.loads(content)
        except Exception:  # Unpickling raises errors of every kind.
            return None
        # An index that was started afresh may name a file that still holds another signature.
        return entry if saved_key == key else None

    def save(self, key: Any, entry: Any) -> None:
        """Store an entry. An index that cannot be read is started afresh."""
        content = self._pickle((key, entry))
        checked = (xxhash.xxh3_128_digest(content), content)
        try:
            self._save(key, checked)
        except Exception:
            self.flush()
            self._save(key, checked)


def _jit_into(folder: Path, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Apply `numba.njit` with its cache in `folder`, and leave the cache of other libraries where it was."""
    usual_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return numba.njit(function, cache=True, **options)
    finally:
        numba.config.CACHE_DIR = usual_folder


def _save_in_turn(lock_path: Path, save: Callable[..., None], *arguments: Any, **keywords: Any) -> None:
    """Call numba's `save` under the lock. Without the lock, or without room on the disk, nothing is saved."""
    import filelock  # Only a run that compiles needs it.

    timeout_s = 0 if _lock_timed_out.is_set() else _LOCK_TIMEOUT_S
    # Some versions of filelock raise NotImplementedError on a file system that has no locks.
    with contextlib.suppress(OSError, NotImplementedError):
        try:
            with filelock.FileLock(lock_path, timeout=timeout_s):
                save(*arguments, **keywords)
        except filelock.Timeout:
            _lock_timed_out.set()


def _digest(module_name: str, options: dict[str, Any]) -> str:
    """A digest of all that goes into the machine code of a module's kernels."""
    recipe = json.dumps([_source_digest(module_name), options, _ENTRY_FORMAT], sort_keys=True, default=sorted)
    return hashlib.sha256(recipe.encode()).hexdigest()[:16]


@functools.cache
def _source_digest(module_name: str) -> str:
    """A digest of a module's source, of the numbers that it imports, and of the modules whose kernels it imports."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    numbers = {name: value for name, value in vars(module).items() if name.isupper() and isinstance(value, int | float)}
    digest.update(repr(numbers).encode())  # numba compiles their values in.
    compiled_types = _compiled_types()
    origins = {
        value.__module__
        for value in vars(module).values()
        if isinstance(value, compiled_types) or getattr(value, "__module__", None) == _INSTRUCTION_WRITERS
    }
    for origin in sorted(origins - {module_name}):
        digest.update(_source_digest(origin).encode())
    return digest.hexdigest()[:16]


@functools.cache
def _compiled_types() -> tuple[type, ...]:
    """The classes of kernels and of intrinsics. Their names are private, so they are taken from an example of each."""

    def example(typing_context: Any) -> None:
        pass

    examples = [numba.njit(example), intrinsic(example)]
    if any(compiled.__module__ != __name__ for compiled in examples):
        raise RuntimeError("This numba does not record which module a compiled function comes from.")
    return tuple(type(compiled) for compiled in examples)
