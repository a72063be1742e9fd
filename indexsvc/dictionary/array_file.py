"""One array's file in a dictionary: checking it, copying it, and noticing when it is written to.

Checks and copies read the file and never its mapping. If a file is cut short, a read comes back short, whereas touching
the mapping ends the process with SIGBUS.
"""

import mmap
import os
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from indexsvc.arrays import Array, spans
from indexsvc.dictionary import verified
from indexsvc.errors import DictionaryChangedError, FormatError
from indexsvc.files import map_npy, reading

_BLOCK_BYTES = 1 << 20  # Read at a time. A block stays in the processor's cache while it is hashed.
_ALIGNMENT_BYTES = 64  # of an array in memory, as in its file, so that no vector load straddles two cache lines
_MIN_REMEMBERED_BYTES = 1 << 24  # A smaller file is read in full every time, which takes milliseconds.
_SAMPLES = 32  # Evenly spaced pieces of a file that are read even if it is remembered.
_SAMPLE_BYTES = 4096

# Two writes within one tick of the file system's clock leave the same times.
_TICK_S = 0.02
_WHOLE_SECONDS_TICK_S = 2.0  # where the times have no fractions, as on FAT
_NS_PER_S = 10**9


class _Stamp(NamedTuple):
    """What the file system records of a file. Programs can set `modified_ns` back, but on POSIX not `changed_ns`."""

    device: int
    inode: int
    size: int
    modified_ns: int
    changed_ns: int


class ArrayFile:
    """An open `.npy` file, and what the manifest says of it. It stays the same file if its folder is replaced.

    Args:
        path: The file.
        record: The array's shape, dtype and checksum in the manifest.

    Attributes:
        mapped: The array, mapped read-only. Call `check` before reading it, and again before trusting what was read.

    Raises:
        FormatError: The file is missing, truncated, or not of that shape and dtype.
    """

    def __init__(self, path: Path, record: Mapping[str, Any]) -> None:
        mapped: Any = map_npy(path)
        if list(mapped.shape) != record["shape"] or mapped.dtype.str != record["dtype"] or np.isfortran(mapped):
            raise FormatError(f"{path} does not match the manifest. Build the dictionary again.")
        self._file = path.open("rb", buffering=0)
        weakref.finalize(self, self._file.close)
        self._header_bytes: int = mapped.offset
        # It is mapped again from the open file, in case the path has just been given to another.
        content = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        self.mapped: Array = np.ndarray(mapped.shape, mapped.dtype, content, self._header_bytes)
        self._path = path
        self._checksum: str = record["xxh3_128"]
        self._passed: _Stamp | None = None  # The stamp under which the content was last found right.
        self._check_lock = threading.Lock()
        self._seek_lock = threading.Lock()

    def check(self) -> None:
        """Make sure that the content is right. After the first time, this usually costs one system call.

        Raises:
            FormatError: The file was damaged before its first use, or cannot be read.
            DictionaryChangedError: It has been written to since.
        """
        if self._stamp() == self._passed:
            return
        with self._check_lock:
            stamp = self._stamp()
            if self._passed is None:
                self._check_first(stamp)
            elif stamp != self._passed:
                self._check_again(stamp, self._passed)
            self._passed = stamp

    def verify(self) -> None:
        """Read the whole file whatever is remembered of it, and raise `FormatError` if it is damaged."""
        if not self._read_whole():
            verified.forget(self._evidence(self._stamp()))
            raise damaged(self._path)

    def copy_to_memory(self) -> Array:
        """A read-only copy of the array, which has passed its checksum.

        Raises:
            FormatError: The file is damaged or cannot be read.
        """
        size = self.mapped.nbytes
        room = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
        start = -room.ctypes.data % _ALIGNMENT_BYTES
        content = room[start : start + size]

        def keep(span: slice, block: memoryview) -> None:
            content.data[span] = block

        if not self._read_whole(keep):
            raise damaged(self._path)
        content.flags.writeable = False
        return content.view(self.mapped.dtype).reshape(self.mapped.shape)

    def copy_to_temporary_file(self) -> Array:
        """A checked, read-only copy of the array, mapped from a nameless file that vanishes with it or the process.

        Raises:
            FormatError: The file is damaged or cannot be read.
            OSError: The temporary file cannot be written.
        """
        with tempfile.TemporaryFile() as copy:
            if not self._read_whole(lambda span, block: copy.write(block)):
                raise damaged(self._path)
            copy.flush()
            content = mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)
        return np.ndarray(self.mapped.shape, self.mapped.dtype, content)

    def _check_first(self, stamp: _Stamp) -> None:
        _wait_for_next_tick(stamp)
        if stamp.size < _MIN_REMEMBERED_BYTES:
            self.verify()
            return
        evidence = self._evidence(stamp)
        if not verified.is_remembered(evidence):
            self.verify()
            verified.remember(evidence)

    def _check_again(self, stamp: _Stamp, earlier: _Stamp) -> None:
        """A new link, a change of owner or deletion alters `changed_ns` alone, but so can a write that is disguised."""
        written = stamp.size != earlier.size or stamp.modified_ns != earlier.modified_ns
        if not written:
            _wait_for_next_tick(stamp)
        if written or not self._read_whole():
            raise DictionaryChangedError(
                f"{self._path} was written to while it was in use. Start again once the dictionary is whole."
            )

    def _stamp(self) -> _Stamp:
        try:
            status = os.fstat(self._file.fileno())
        except OSError as error:  # A network drive forgets a file that another machine has deleted.
            raise DictionaryChangedError(f"{self._path} was lost while it was in use. Start again.") from error
        return _Stamp(status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    def _evidence(self, stamp: _Stamp) -> str:
        """A digest of the stamp, the expected checksum, and samples that show wide damage which left no stamp."""
        digest = xxhash.xxh3_128(repr((tuple(stamp), self._checksum)).encode())
        last_start = max(0, self.mapped.nbytes - _SAMPLE_BYTES)
        for start in np.linspace(0, last_start, _SAMPLES).astype(np.int64).tolist():
            sample = memoryview(bytearray(_SAMPLE_BYTES))
            self._read_into(sample, start)
            digest.update(sample)
        return digest.hexdigest()

    def _read_whole(self, keep: Callable[[slice, memoryview], object] | None = None) -> bool:
        """Whether the array has its checksum. `keep` is given each block, and its place among the array's bytes."""
        digest = xxhash.xxh3_128()
        buffer = memoryview(bytearray(min(_BLOCK_BYTES, self.mapped.nbytes)))
        for span in spans(self.mapped.nbytes, _BLOCK_BYTES):
            block = buffer[: span.stop - span.start]
            if not self._read_into(block, span.start):
                return False
            digest.update(block)
            if keep:
                keep(span, block)
        return digest.hexdigest() == self._checksum

    def _read_into(self, block: memoryview, start: int) -> bool:
        """Fill `block` with the array's bytes from `start` on. Return False if the file ends first."""
        position = self._header_bytes + start
        with reading(self._path, "a NumPy array"):
            while len(block):
                if hasattr(os, "preadv"):  # Forked processes share a file's position, which this does not use.
                    count = os.preadv(self._file.fileno(), [block], position)
                else:
                    with self._seek_lock:
                        self._file.seek(position)
                        count = self._file.readinto(block)
                if not count:
                    return False
                block = block[count:]
                position += count
        return True


def damaged(path: Path) -> FormatError:
    """The error for a file that fails its checksum."""
    return FormatError(f"{path} is damaged: its checksum is wrong. Copy or build the dictionary again.")


def _wait_for_next_tick(stamp: _Stamp) -> None:
    """If a file was written a moment ago, wait until any further write would give it another stamp."""
    tick_s = _TICK_S if stamp.modified_ns % _NS_PER_S else _WHOLE_SECONDS_TICK_S
    age_s = (time.time_ns() - max(stamp.modified_ns, stamp.changed_ns)) / _NS_PER_S
    if abs(age_s) < tick_s:
        time.sleep(tick_s - age_s)
