"""Opening users' files with clear errors, and writing outputs whole or not at all."""

import mmap
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import FormatError, IndexsvcError, StorageError

PathLike: TypeAlias = str | os.PathLike[str]


def os_reason(error: BaseException) -> str:
    """The cause of a failed file operation, without HDF5's diagnostics."""
    number = getattr(error, "errno", None)
    if number:
        return os.strerror(number).lower()
    return str(error.args[0] if error.args else "").partition("\n")[0] or type(error).__name__


def first_bytes(path: PathLike, count: int) -> bytes:
    """The start of a file, from which its format is told."""
    try:
        with Path(path).open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise FormatError(f"Cannot read {path}: {os_reason(error)}.") from error


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name beside `path`, in any letter case."""
    if (exact := path.with_name(name)).is_file():
        return exact
    return next(
        (other for other in path.parent.iterdir() if other.name.lower() == name.lower() and other.is_file()), None
    )


def open_hdf5(path: PathLike, **options: Any) -> h5py.File:
    """Open an HDF5 file read-only."""
    first_bytes(path, 1)
    try:
        return h5py.File(path, "r", **options)
    except OSError as error:
        if "truncated" in str(error):
            raise FormatError(f"{path} is truncated: it is shorter than its header says. Copy it again.") from error
        if "signature" in str(error):
            raise FormatError(f"{path} is not an HDF5 file.") from error
        raise FormatError(f"Cannot read {path}: {os_reason(error)}.") from error


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn what a damaged file makes a reader raise into a `FormatError`. `kind` is like "a master pattern"."""
    try:
        yield
    except IndexsvcError:
        raise
    except MemoryError as error:
        raise FormatError(f"{path} claims more data than fits in memory.") from error
    except Exception as error:  # Decoders raise errors of every kind.
        raise FormatError(f"{path} cannot be read as {kind}: {os_reason(error)}.") from error


def check_version(path: PathLike, version: int, newest: int) -> None:
    """Refuse a file of ours whose format is newer than this release knows."""
    if version > newest:
        raise FormatError(
            f"{path} has format version {version}, and this indexsvc reads up to {newest}. Upgrade indexsvc."
        )


def has_hdf5_format(path: PathLike, name: str) -> bool:
    """Whether there is an HDF5 file that indexsvc marked with this format."""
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


def map_npy(path: PathLike) -> Array:
    """Map a `.npy` file read-only."""
    if first_bytes(path, 6) != b"\x93NUMPY":
        raise FormatError(f"{path} is not a NumPy .npy file.")
    with reading(path, "a NumPy array"):
        try:
            return np.load(path, mmap_mode="r", allow_pickle=False)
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
    for child in path.iterdir() if path.is_dir() else ():
        _sync(child)
    if os.name == "posix" or path.is_file():
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failure to write `path` into a `StorageError`."""
    try:
        yield
    except IndexsvcError:
        raise
    except OSError as error:
        blocker = next((parent for parent in Path(path).parents if parent.is_file()), None)
        raise StorageError(
            f"Cannot write {path}: {f'{blocker} is not a folder' if blocker else os_reason(error)}."
        ) from error


def nearest_folder(path: PathLike) -> Path:
    """The closest of an output's parents that exists."""
    return next(parent for parent in Path(path).resolve().parents if parent.exists())


def check_writable(path: PathLike) -> None:
    """Refuse, before long work, an output whose folder cannot be made or written."""
    with writing(path), tempfile.TemporaryFile(dir=nearest_folder(path)):
        pass


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which takes the place of `path` only if the block succeeds."""
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            _sync(scratch)
            if scratch.is_dir() and target.is_dir():  # No portable call swaps two folders.
                previous = scratch.with_suffix(".old")
                target.rename(previous)
                scratch.rename(target)
                _remove(previous)
            else:
                scratch.replace(target)
    finally:
        _remove(scratch)
