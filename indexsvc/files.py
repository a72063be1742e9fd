"""Opening users' files with clear errors, and writing outputs whole or not at all."""

import errno
import functools
import logging
import mmap
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError, IndexsvcError, StorageError
from indexsvc.scratch import remove, remove_abandoned, scratch_path

_log = logging.getLogger(__name__)

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

_NPY_SIGNATURE = b"\x93NUMPY"
#: The errors with which a file system says that it has no locks. The last is Linux's own ENOTSUPP.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, 524)
_NAME_MAX_BYTES = 255
_NPY_REPEATS = 10  # How often `parsing_npy` tries again.
_npy_lock = threading.RLock()


def os_reason(error: BaseException) -> str:
    """The cause of a failed file operation, without HDF5's diagnostics."""
    number = getattr(error, "errno", None)
    if number:
        return os.strerror(number).lower()
    message = str(error.args[0]) if error.args else ""
    first_line = message.partition("\n")[0]
    return first_line or type(error).__name__


def first_bytes(path: PathLike, count: int) -> bytes:
    """Read at most `count` bytes from the start of a file, for example to recognise its format.

    Raises:
        FormatError: The file is missing or cannot be read.
    """
    try:
        with Path(path).open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise FormatError(f"Cannot read {path}: {os_reason(error)}.") from error


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name beside `path`, in any letter case; None if there is none."""
    exact = path.with_name(name)
    if exact.is_file():
        return exact
    for other in path.parent.iterdir():
        if other.name.lower() == name.lower() and other.is_file():
            return other
    return None


def open_hdf5(path: PathLike, **options: Any) -> h5py.File:
    """Open an HDF5 file read-only. `options` go to `h5py.File`.

    Raises:
        FormatError: The file is missing, unreadable, truncated, or not HDF5.
    """
    import hdf5plugin  # noqa: F401 (It gives HDF5 the filters LZ4, Blosc, Zstandard, bitshuffle and others.)

    first_bytes(path, 1)  # This gives the clear error if the file cannot be read.
    try:
        return h5py.File(path, "r", **options)
    except OSError as error:
        if "lock" in str(error) and error.errno in _NO_LOCKS and options.get("locking") is None:
            warn_of_no_locks(Path(path).absolute().parent)
            return open_hdf5(path, **options | {"locking": False})
        if "truncated" in str(error):
            raise FormatError(f"{path} is truncated: it is shorter than its header says. Copy it again.") from error
        if "signature" in str(error):
            raise FormatError(f"{path} is not an HDF5 file.") from error
        raise FormatError(f"Cannot read {path}: {os_reason(error)}.") from error


@functools.cache  # Once for each folder is enough.
def warn_of_no_locks(folder: Path) -> None:
    """Log a warning that a folder's file system has no locks, as some network drives have not."""
    _log.warning(
        "The file system of %s has no locks. The work goes on, but nothing keeps two programs from writing one file "
        "there at once.",
        folder,
    )


def check_filters(dataset: h5py.Dataset) -> None:
    """Raise `FormatError` if a dataset is compressed with a filter that cannot be undone here."""
    properties = dataset.id.get_create_plist()
    for place, name in enumerate(filter_names(dataset)):
        if not h5py.h5z.filter_avail(properties.get_filter(place)[0]) and _has_filtered_chunk(dataset, place):
            raise FormatError(
                f"{dataset.name} in {dataset.file.filename} is compressed with {name}, which indexsvc lacks. Set "
                "HDF5_PLUGIN_PATH to the folder of its plugin, or save the file with gzip."
            )


def filter_names(dataset: h5py.Dataset) -> list[str]:
    """The filters of a dataset in words, such as "HDF5 filter 32004 (lz4)"."""
    import hdf5plugin

    known = {number: name for name, number in hdf5plugin.FILTERS.items()}
    properties = dataset.id.get_create_plist()
    filters = map(properties.get_filter, range(properties.get_nfilters()))
    names = ((number, known.get(number) or name.decode(errors="replace")[:80]) for number, _, _, name in filters)
    return [f"HDF5 filter {number}" + (f" ({name})" if name else "") for number, name in names]


def _has_filtered_chunk(dataset: h5py.Dataset, place: int) -> bool:
    """Whether a filter was applied. A writer that lacks an optional one skips it, and says so in each chunk."""
    return bool(dataset.id.get_num_chunks()) and not dataset.id.get_chunk_info(0).filter_mask >> place & 1


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """A context in which any error that is not one of ours becomes a `FormatError` that names the file.

    Args:
        path: The file that is being read.
        kind: What it should be, such as "a master pattern".
    """
    try:
        yield
    except IndexsvcError:
        raise
    except MemoryError as error:
        raise FormatError(f"{path} claims more data than fits in memory.") from error
    except Exception as error:  # Decoders raise errors of every kind.
        raise FormatError(f"{path} cannot be read as {kind}: {os_reason(error)}.") from error


def check_version(path: PathLike, version: int, newest: int) -> None:
    """Raise `FormatError` if a file's format `version` is above `newest`, the last that this release reads."""
    if version > newest:
        raise FormatError(
            f"{path} has format version {version}, and this indexsvc reads up to {newest}. Upgrade indexsvc."
        )


def is_same_file(first: PathLike, second: PathLike | None) -> bool:
    """Whether two paths lead to one file, under any name. They do not if either is missing."""
    try:
        return second is not None and Path(first).samefile(second)
    except OSError:
        return False


def has_hdf5_format(path: PathLike, name: str) -> bool:
    """Whether `path` is a readable HDF5 file whose "format" attribute is `name`."""
    try:
        with open_hdf5(path) as file, reading(path, "HDF5"):
            return str(file.attrs.get("format")) == name
    except FormatError:
        return False


def hdf5_value(group: h5py.Group, name: str, default: Any = None) -> Any:
    """The first value of a small dataset, as a Python number or string; `default` if there is none."""
    dataset = group.get(name)
    if not isinstance(dataset, h5py.Dataset) or not dataset.size:
        return default
    value = np.ravel(dataset[(0,) * dataset.ndim])[0]
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip("\0 ")
    return value.item() if isinstance(value, np.generic) else value


def parsing_npy(read: Callable[[], T]) -> T:
    """Call a function in which NumPy reads a `.npy` header, and which can be repeated. Every such reading goes here.

    NumPy parses the header as Python. On Python 3.11 that raises `SystemError` if another thread parses anything
    meanwhile. So our own readings take turns, and one that other code has disturbed is repeated.
    """
    with _npy_lock:
        for _ in range(_NPY_REPEATS):
            with suppress(SystemError):
                return read()
        return read()


def map_npy(path: PathLike) -> Array:
    """Map a `.npy` file into memory, read-only.

    Raises:
        FormatError: The file is missing, truncated, damaged, or not a `.npy` file.
    """
    if first_bytes(path, len(_NPY_SIGNATURE)) != _NPY_SIGNATURE:
        raise FormatError(f"{path} is not a NumPy .npy file.")
    with reading(path, "a NumPy array"):
        try:
            return parsing_npy(lambda: np.load(path, mmap_mode="r", allow_pickle=False))
        except ValueError as error:
            if "greater than file size" in str(error) or "EOF" in str(error):
                raise FormatError(f"{path} is truncated: it is shorter than its header says.") from error
            raise


def release_pages(mapped: Array) -> None:
    """Stop counting the pages of a mapped file as this process's memory. They come back from the cache when read."""
    owner: Any = mapped
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def _sync(path: Path) -> None:
    """Flush a file, or a folder and all that is in it, to the disk."""
    if path.is_dir():
        for child in path.iterdir():
            _sync(child)
    # Windows cannot flush a folder, and flushes a file only if it is open for writing.
    if os.name == "posix" or path.is_file():
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """A context in which a failure to write `path` becomes a `StorageError`."""
    try:
        yield
    except IndexsvcError:
        raise
    except OSError as error:
        file_in_the_way = next((parent for parent in Path(path).parents if os.path.isfile(parent)), None)  # noqa: PTH113
        reason = f"{file_in_the_way} is not a folder" if file_in_the_way else os_reason(error)
        raise StorageError(f"Cannot write {path}: {reason}.") from error


def nearest_folder(path: PathLike) -> Path:
    """The closest of an output's parents that exists."""
    return next(parent for parent in Path(path).resolve().parents if parent.exists())


def check_name_length(path: PathLike, added: str) -> None:
    """Raise `StorageError` if an output's name leaves no room for an ending that is `added` to it while it is made."""
    length, most = len(os.fsencode(Path(path).name)), _NAME_MAX_BYTES - len(added)
    if length > most:
        raise StorageError(
            f"Cannot write {path}: its name has {length} bytes, and may have {most}. Choose a shorter one."
        )


def check_writable(path: PathLike) -> None:
    """Raise `StorageError` if an output's folder cannot be made or written. Call it before long work."""
    with writing(path), tempfile.TemporaryFile(dir=nearest_folder(path)):
        pass


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Write a file or folder whole or not at all. Missing parent folders are made.

    It replaces whatever is there, so a user's output goes through `indexsvc.guard`.

    Yields:
        A scratch path to write to. It takes the place of `path` if the block succeeds, and is removed otherwise.

    Raises:
        StorageError: The output cannot be written.
    """
    target = Path(path).resolve()
    scratch = scratch_path(target)
    try:
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            remove_abandoned(target)
            yield scratch
            _sync(scratch)
            if scratch.is_dir() and target.is_dir():  # No portable call swaps two folders.
                previous = scratch.with_suffix(".old")
                target.rename(previous)
                scratch.rename(target)
                remove(previous)
            else:
                scratch.replace(target)
    finally:
        remove(scratch)
