"""The journal: a run's points, appended as they come, so that a kill or a full disk loses none that were stored.

After `MAGIC` come frames, each a little-endian uint64 length, a uint64 XXH3 of the content, and the content. The first
holds JSON. Each later one holds points as a structured `.npy` array. A torn frame ends the journal.
"""

import contextlib
import io
import json
import logging
import os
import shutil
import struct
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import filelock
import numpy as np
import xxhash

from indexsvc.errors import FormatError, InputError, StorageError
from indexsvc.files import PathLike, check_version, os_reason, parsing_npy, reading, warn_of_no_locks, writing
from indexsvc.guard import keep_as_backup
from indexsvc.scratch import remove_abandoned
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.table import PointTable

_log = logging.getLogger(__name__)

MAGIC = b"indexsvc journal\n"
FORMAT_VERSION = 2
_SINCE_VERSION_2 = ("raw_mean_similarity", "pattern_quality")  # with "probability", if the run refines
_FRAME_HEADER = struct.Struct("<QQ")
_SYNC_SECONDS = 2  # the most work that a power cut can lose
# On Windows the lock is on a file beside the journal, so that an unfinished run can still be read.
_LOCKS_KEEP_READERS_OUT = os.name == "nt"


def journal_path(result_path: PathLike) -> Path:
    """Where a run keeps its points until its result is written.

    The journal exists only while the run is unfinished. `load_result` reads it, and `resume=True` carries on from it.

    Args:
        result_path: The run's result file, such as "result.h5".

    Returns:
        The journal's path, such as "result.h5.partial".
    """
    return Path(f"{os.fspath(result_path)}.partial")


class JournalContent(NamedTuple):
    """What a journal holds.

    Attributes:
        record: The run that began it; None if even the first frame is torn.
        points: The points of its whole frames.
        length: Where those frames end, in bytes.
        expected: How many points the run was to store; None if it did not know.
    """

    record: RunRecord | None
    points: PointTable
    length: int
    expected: int | None


def read_journal(path: Path) -> JournalContent:
    """Read a journal up to its first torn frame. It may be open in another process."""
    points = PointTable()
    with reading(path, "a journal"), path.open("rb") as file:
        record, expected = _read_header(path, file)
        if record is None:
            return JournalContent(None, points, 0, None)
        length = file.tell()
        for content in _whole_frames(file):
            length = file.tell()
            rows = _structured_array(content)
            columns = {name: rows[name] for name in rows.dtype.names}
            for name in _SINCE_VERSION_2 + ("probability",) * record.settings.refine:
                columns.setdefault(name, np.full(len(rows), np.nan, np.float32))
            points.append(columns)
        return JournalContent(record, points, length, expected)


def read_begun(path: Path) -> RunRecord | None:
    """The run that began a journal; None if it holds no points."""
    with reading(path, "a journal"), path.open("rb") as file:
        record, _ = _read_header(path, file)
        return record if next(_whole_frames(file), None) else None


def _read_header(path: Path, file: BinaryIO) -> tuple[RunRecord | None, int | None]:
    """The run's record, and how many points it was to store."""
    if not MAGIC.startswith(file.read(len(MAGIC))):
        raise FormatError(f"{path} is not an indexsvc journal, so it is left as it is. Choose another `out`.")
    first_frame = next(_whole_frames(file), None)
    if first_frame is None:
        return None, None
    header = json.loads(first_frame)
    check_version(path, header["format_version"], FORMAT_VERSION)
    record = RunRecord.from_plain(header["run"])
    return record, header.get("expected", record.scan.points)


def _structured_array(content: bytes) -> Any:
    return parsing_npy(lambda: np.load(io.BytesIO(content), allow_pickle=False))


def _whole_frames(file: BinaryIO) -> Iterator[bytes]:
    """The content of each frame, up to the first that is torn. The file stands at the end of the one just yielded."""
    size = os.fstat(file.fileno()).st_size
    while len(header := file.read(_FRAME_HEADER.size)) == _FRAME_HEADER.size:
        length, checksum = _FRAME_HEADER.unpack(header)
        if length > size - file.tell():
            return
        content = file.read(length)
        if xxhash.xxh3_64_intdigest(content) != checksum:
            return
        yield content


class Journal:
    """A result's journal, open for appending. No other run can open it until it is closed.

    Args:
        result_path: The run's result file.

    Attributes:
        result_path: That file.
        path: The journal's own file.
        previous: Where the journal that it replaces is kept.
        earlier: What an unfinished run has left in it; None if that is no point, or once `begin` or `resume` is called.
        stored: How many points it holds.
    """

    def __init__(self, result_path: PathLike) -> None:
        self.result_path = result_path
        self.path = journal_path(result_path)
        self.previous = Path(f"{self.path}.previous")
        self._synced_at = time.monotonic()
        with contextlib.ExitStack() as resources:
            self._file = self._open_locked(resources)
            content = read_journal(self.path)
            self._resources = resources.pop_all()
        remove_abandoned(Path(result_path).resolve())
        self._length = content.length
        self.stored = len(content.points)
        self.earlier = content if self.stored else None

    def _open_locked(self, resources: contextlib.ExitStack) -> BinaryIO:
        """Open the file, and keep other runs out until `resources` are closed or this process is killed."""
        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        if _LOCKS_KEEP_READERS_OUT:
            with self._locking():
                resources.enter_context(filelock.FileLock(f"{self.path}.lock", blocking=False, thread_local=False))
        while True:
            with writing(self.path):
                file = resources.enter_context(self.path.open("ab", buffering=0))
            with self._locking():
                if not _LOCKS_KEEP_READERS_OUT and not filelock.lock_descriptor(file.fileno(), blocking=False):
                    raise filelock.Timeout(str(self.path))
            # A run that has just ended may have deleted the file between the opening and the lock.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), self.path.stat()):
                    return file

    @contextlib.contextmanager
    def _locking(self) -> Iterator[None]:
        try:
            yield
        except filelock.Timeout as error:
            raise InputError(f"Another run is writing {self.path}. Wait for it, or choose another `out`.") from error
        except (OSError, NotImplementedError):
            warn_of_no_locks(self.path.absolute().parent)

    def resume(self) -> Columns:
        """Go on after the points of `earlier`, and take them."""
        assert self.earlier is not None
        points = self.earlier.points.in_scan_order()
        self.earlier = None
        return points

    def begin(self, record: RunRecord, expected: int | None) -> None:
        """Start afresh with a run's record, and the number of points that it is to store if that is known."""
        if self.stored:
            if self.previous.is_file():
                keep_as_backup(self.previous, "holds the points of an even earlier run")
            with writing(self.previous):
                shutil.copyfile(self.path, self.previous)
            _log.info("Starting afresh. Until this run ends, an earlier one's points are kept in %s.", self.previous)
        self.earlier = None
        self.stored = 0
        self._length = 0
        header = {"format_version": FORMAT_VERSION, "run": record.as_plain(), "expected": expected}
        self._write_frame(json.dumps(header).encode(), prefix=MAGIC)

    def append(self, rows: Columns) -> None:
        """Store points, as one frame."""
        layout = [(name, values.dtype, values.shape[1:]) for name, values in rows.items()]
        structured = np.empty(len(rows["row"]), layout)
        for name, values in rows.items():
            structured[name] = values
        buffer = io.BytesIO()
        np.save(buffer, structured)
        self._write_frame(buffer.getvalue())
        self.stored += len(structured)

    def _write_frame(self, content: bytes, prefix: bytes = b"") -> None:
        frame = prefix + _FRAME_HEADER.pack(len(content), xxhash.xxh3_64_intdigest(content)) + content
        try:
            self._file.truncate(self._length)  # drops a torn frame, or the whole of a journal that is replaced
            rest = memoryview(frame)
            while rest:
                rest = rest[self._file.write(rest) :]
            if time.monotonic() > self._synced_at + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced_at = time.monotonic()
        except OSError as error:
            raise StorageError(
                f"Cannot write {self.path}: {os_reason(error)}. The points stored so far can still be read from it. "
                "Make room, and carry on with `resume=True`."
            ) from error
        self._length += len(frame)

    def close(self, keep: bool = True) -> None:
        """Close it, and delete it unless it is to be kept and holds points. A second call does nothing."""
        if self._file.closed:
            return
        with self._resources:
            if _LOCKS_KEEP_READERS_OUT:  # An open file cannot be deleted there, and the lock is on another.
                self._file.close()
            if not (keep and self.stored):
                self.path.unlink(missing_ok=True)
