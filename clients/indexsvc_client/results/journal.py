"""The journal: a run's points, appended as they come, so that a kill or a full disk loses none that were stored.

After `MAGIC` come frames, each a little-endian uint64 length, a uint64 XXH3 of the content, and the content. The first
holds JSON. Each later one holds points as a structured `.npy` array. A torn frame ends the journal.
"""

import io
import json
import logging
import os
import shutil
import struct
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xxhash

from indexsvc.errors import DictionaryChangedError, FormatError, InputError, StorageError
from indexsvc.files import PathLike, os_reason, reading, writing
from indexsvc_client.results.table import Columns, PointTable

_log = logging.getLogger(__name__)

MAGIC = b"indexsvc journal\n"
FORMAT_VERSION = 1
_FRAME = struct.Struct("<QQ")
_SYNC_SECONDS = 2
# Stored points do not depend on these.
_WHOLE_MAP_SETTINGS = ("fit_background", "fixed_thresholds", "grain_angle_deg", "min_grain_points")


def journal_path(result_path: PathLike) -> Path:
    return Path(f"{os.fspath(result_path)}.partial")


def _frames(file: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """The content of each whole frame, and where it ends."""
    size = os.fstat(file.fileno()).st_size
    while len(header := file.read(_FRAME.size)) == _FRAME.size:
        length, checksum = _FRAME.unpack(header)
        if length > size - file.tell() or xxhash.xxh3_64_intdigest(content := file.read(length)) != checksum:
            return
        yield content, file.tell()


def read_journal(path: Path) -> tuple[dict[str, Any], PointTable, int]:
    """The run's description, its points, and the length of the part that is whole. All are empty if the first frame
    is torn."""
    table = PointTable()
    with reading(path, "a journal"), path.open("rb") as file:
        if not MAGIC.startswith(file.read(len(MAGIC))):
            raise FormatError(f"{path} is not an indexsvc journal, so it is left as it is. Choose another --out.")
        frames = _frames(file)
        content, end = next(frames, (b"{}", 0))
        header = json.loads(content)
        if header.get("format_version", 0) > FORMAT_VERSION:
            raise FormatError(f"{path} was written by a newer indexsvc. Upgrade to read it.")
        for content, end in frames:  # noqa: B007
            records = np.load(io.BytesIO(content), allow_pickle=False)
            table.append({name: records[name] for name in records.dtype.names})
    return header.get("run", {}), table, end


def _check_same_run(path: Path, stored: dict[str, Any], run: dict[str, Any]) -> None:
    if stored["dictionary"]["fingerprint"] != run["dictionary"]["fingerprint"]:
        raise DictionaryChangedError(
            f"{path} was begun with the dictionary {stored['dictionary']['fingerprint'][:12]}, but the dictionary has "
            f"changed to {run['dictionary']['fingerprint'][:12]}. Use the original, or start afresh without --resume."
        )
    for name, value in run["settings"].items():
        if name not in _WHOLE_MAP_SETTINGS and stored["settings"].get(name, value) != value:
            raise InputError(
                f"{path} was begun with {name} = {stored['settings'][name]}, not {value}. Resume with the same "
                f"settings, or start afresh without --resume."
            )
    identities = [(stored["scan"].get(name), run["scan"].get(name)) for name in ("hexagonal", "map_columns")]
    if run["settings"]["screen_height_mm"]:
        identities.append((list(stored["scan"]["step_um"]), list(run["scan"]["step_um"])))
    if any(None not in pair and pair[0] != pair[1] for pair in identities):
        raise InputError(f"{path} was begun with another scan, map shape or step. Start afresh without --resume.")


class Journal:
    """A journal that is open for appending, and locked against a second run.

    Args:
        existing: What to do with stored points: "resume" from them, "replace" them, or "refuse" to start.
    """

    def __init__(self, path: Path, run: dict[str, Any], existing: str) -> None:
        self.path, self._synced = path, time.monotonic()
        self._previous = Path(f"{path}.previous")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("ab", buffering=0)
        try:
            self._lock()
            self.begun, self._table, self._end = read_journal(path)
            if len(self._table) and existing == "refuse":
                raise InputError(
                    f"{path} holds {len(self._table):,} points of an unfinished run. Resume it, or delete it."
                )
            if len(self._table) and existing == "resume":
                _check_same_run(path, self.begun, run)
            else:
                if len(self._table):
                    with writing(self._previous):
                        shutil.copyfile(path, self._previous)
                    _log.info(
                        "Starting afresh. Until this run ends, an earlier one's points are kept in %s.", self._previous
                    )
                self.begun, self._table, self._end = run, PointTable(), 0
            self.stored = len(self._table)
            if not self._end:
                self._write(json.dumps({"format_version": FORMAT_VERSION, "run": run}).encode(), MAGIC)
        except BaseException:
            self._file.close()
            raise

    def take_stored(self) -> Columns:
        """The points that were there when it was opened. They can be taken once."""
        table, self._table = self._table, PointTable()
        return table.in_scan_order()

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                raise InputError(
                    f"Another run is writing {self.path}. Wait for it, or choose another --out."
                ) from error
            except OSError:
                pass  # Some network file systems have no locks.

    def _write(self, content: bytes, prefix: bytes = b"") -> None:
        frame = prefix + _FRAME.pack(len(content), xxhash.xxh3_64_intdigest(content)) + content
        try:
            self._file.truncate(self._end)  # drops a torn frame, or the whole of a journal that is replaced
            rest = memoryview(frame)
            while rest:
                rest = rest[self._file.write(rest) :]
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise StorageError(
                f"Cannot write {self.path}: {os_reason(error)}. The points stored so far can still be read from it. "
                "Make room, and carry on with --resume."
            ) from error
        self._end += len(frame)

    def append(self, rows: Columns) -> None:
        layout = [(name, values.dtype, values.shape[1:]) for name, values in rows.items()]
        records, buffer = np.empty(len(rows["row"]), layout), io.BytesIO()
        for name, values in rows.items():
            records[name] = values
        np.save(buffer, records)
        self._write(buffer.getvalue())
        self.stored += len(records)

    def close(self, keep: bool) -> None:
        """Close it, and delete it unless it is to be kept and holds points."""
        if not self._file.closed:
            self._file.close()
            if not (keep and self.stored):
                self.path.unlink(missing_ok=True)
            if not keep:
                self._previous.unlink(missing_ok=True)
