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
from indexsvc.files import PathLike, check_version, os_reason, parsing_npy, reading, writing
from indexsvc.guard import keep_as_backup
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.sameness import check_same_run
from indexsvc_client.result.table import Columns, PointTable

_log = logging.getLogger(__name__)

MAGIC = b"indexsvc journal\n"
FORMAT_VERSION = 2
_SINCE_VERSION_2 = ("raw_mean_similarity", "pattern_quality")  # with "probability", if the run refines
_FRAME_HEADER = struct.Struct("<QQ")
_SYNC_SECONDS = 2  # the most work that a power cut can lose
# Where that is so, the lock is on a file beside the journal, so that an unfinished run can still be read.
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
    """

    record: RunRecord | None
    points: PointTable
    length: int


def read_journal(path: Path) -> JournalContent:
    """Read a journal up to its first torn frame. It may be open in another process."""
    points = PointTable()
    with reading(path, "a journal"), path.open("rb") as file:
        record = _read_header(path, file)
        if record is None:
            return JournalContent(None, points, 0)
        length = file.tell()
        for content in _whole_frames(file):
            length = file.tell()
            rows = _structured_array(content)
            columns = {name: rows[name] for name in rows.dtype.names}
            for name in _SINCE_VERSION_2 + ("probability",) * record.settings.refine:
                columns.setdefault(name, np.full(len(rows), np.nan, np.float32))
            points.append(columns)
        return JournalContent(record, points, length)


def read_begun(path: Path) -> RunRecord | None:
    """The run that began a journal; None if it holds no points."""
    with reading(path, "a journal"), path.open("rb") as file:
        record = _read_header(path, file)
        return record if next(_whole_frames(file), None) else None


def _read_header(path: Path, file: BinaryIO) -> RunRecord | None:
    if not MAGIC.startswith(file.read(len(MAGIC))):
        raise FormatError(f"{path} is not an indexsvc journal, so it is left as it is. Choose another `out`.")
    first_frame = next(_whole_frames(file), None)
    if first_frame is None:
        return None
    header = json.loads(first_frame)
    check_version(path, header["format_version"], FORMAT_VERSION)
    return RunRecord.from_plain(header["run"])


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
    """A journal that is open for appending, and locked against a second run.

    Args:
        path: From `journal_path`.
        record: The run that is to write it.
        existing: What to do with stored points: "resume" from them, "replace" them, or "refuse" to start.

    Attributes:
        begun: The record of the run that began it, which is an earlier one if it was resumed.
        stored: How many points it holds.
        previous: Where the journal that it replaced is kept.
    """

    def __init__(self, path: Path, record: RunRecord, existing: str) -> None:
        self.path = path
        self.previous = Path(f"{path}.previous")
        self._synced_at = time.monotonic()
        with contextlib.ExitStack() as resources:
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                self._file = resources.enter_context(path.open("ab", buffering=0))
            self._lock(resources)
            self.begun, self._points, self._length = self._content_to_keep(record, existing)
            self.stored = len(self._points)
            if not self._length:
                self.begin(record)
            self._resources = resources.pop_all()

    def begin(self, record: RunRecord) -> None:
        """Write the run's record. Until a point is stored, it can be written again."""
        self.begun = record
        self._length = 0
        header = {"format_version": FORMAT_VERSION, "run": record.as_plain()}
        self._write_frame(json.dumps(header).encode(), prefix=MAGIC)

    def _lock(self, resources: contextlib.ExitStack) -> None:
        """Keep other runs out until `resources` are closed. The system frees the lock if this process is killed."""
        try:
            if _LOCKS_KEEP_READERS_OUT:
                resources.enter_context(filelock.FileLock(f"{self.path}.lock", blocking=False, thread_local=False))
            elif not filelock.lock_descriptor(self._file.fileno(), blocking=False):
                raise filelock.Timeout(str(self.path))
        except filelock.Timeout as error:
            raise InputError(f"Another run is writing {self.path}. Wait for it, or choose another `out`.") from error
        except OSError:
            pass  # Some network file systems have no locks.

    def _content_to_keep(self, record: RunRecord, existing: str) -> tuple[RunRecord, PointTable, int]:
        begun, points, length = read_journal(self.path)
        if begun is not None and len(points):
            if existing == "resume":
                check_same_run(self.path, begun, record)
                return begun, points, length
            if existing == "refuse":
                raise InputError(
                    f"{self.path} holds {len(points):,} points of an unfinished run. Resume it, or delete it."
                )
            if self.previous.is_file():
                keep_as_backup(self.previous, "holds the points of an even earlier run")
            with writing(self.previous):
                shutil.copyfile(self.path, self.previous)
            _log.info("Starting afresh. Until this run ends, an earlier one's points are kept in %s.", self.previous)
        return record, PointTable(), 0

    def take_stored(self) -> Columns:
        """The points that were there when it was opened. They can be taken once."""
        points = self._points
        self._points = PointTable()
        return points.in_scan_order()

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

    def close(self, keep: bool) -> None:
        """Close it, and delete it unless it is to be kept and holds points. A second call does nothing."""
        if self._file.closed:
            return
        with self._resources:
            self._file.close()
            if not (keep and self.stored):
                self.path.unlink(missing_ok=True)
