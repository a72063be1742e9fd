"""Ring dictionaries that are kept between runs, one for each master pattern."""

import contextlib
import shutil
from pathlib import Path

import filelock
import xxhash

from indexsvc.compiled import cache_folder
from indexsvc.compiled.cache import CACHE_ADVICE
from indexsvc.dictionary.opening import open_dictionary
from indexsvc.dictionary.rings.build import build_ring_dictionary
from indexsvc.dictionary.store import Dictionary
from indexsvc.errors import FormatError, StorageError
from indexsvc.files import writing
from indexsvc.forward import MasterPattern
from indexsvc.progress import Progress, silent

_NAME_LENGTH = 40  # How much of a phase's name its folder repeats.


def cached_rings(
    master: MasterPattern, grid: int = 100, progress: Progress = silent, polarity: str = "physical"
) -> Dictionary:
    """Open a master pattern's ring dictionary from the cache. It is built first if it is missing or damaged.

    Raises:
        InputError: `grid` is out of range.
        StorageError: The cache cannot be written.
    """
    master = master.with_polarity(polarity)
    path = _cache_path(master, grid)
    name = master.phase.name
    with contextlib.suppress(FormatError):
        return open_dictionary(path, name)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(f"{path}.lock"):
                with contextlib.suppress(FormatError):  # Another run may have built it while this one waited.
                    return open_dictionary(path, name)
                shutil.rmtree(path, ignore_errors=True)
                build_ring_dictionary(master, path, grid=grid, polarity=polarity, progress=progress)
    except StorageError as error:
        raise StorageError(f"{error} {CACHE_ADVICE}") from error
    return open_dictionary(path, name)


def _cache_path(master: MasterPattern, grid: int) -> Path:
    """The folder depends on the source code too, so that a dictionary from before a correction is never used."""
    digest = xxhash.xxh3_64(repr((master.phase, master.voltage_kv, master.polarity, grid)).encode())
    digest.update(master.hemispheres.data)
    package = Path(__file__).parents[2]
    for source in sorted([*(package / "dictionary" / "rings").glob("*.py"), *(package / "forward").glob("*.py")]):
        digest.update(source.read_bytes())
    name = "".join(letter for letter in master.phase.name if letter.isascii() and letter.isalnum())[:_NAME_LENGTH]
    voltage = f"{master.voltage_kv:g}kV-" if master.voltage_kv else ""
    return cache_folder() / "rings" / f"{name}-{voltage}{digest.hexdigest()}"
