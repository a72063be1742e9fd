"""The scratch files that outputs are first written to, and the removal of those that a killed process has left."""

import contextlib
import functools
import os
import re
import shutil
import socket
import time
import uuid
import zlib
from pathlib import Path

import psutil

_NAME_BYTES = 100  # How much of an output's name its scratch file repeats, as file systems limit names.
#: A scratch file's name. Earlier releases did not put its computer and its process there.
_SCRATCH = re.compile(r"\.(?P<output>.+)\.(?:(?P<computer>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-f]{8}\.tmp")
#: Another computer's scratch file counts as abandoned after this long.
_ABANDONED_AFTER_S = 7 * 86400


def scratch_path(target: Path) -> Path:
    """A new, hidden name beside an output."""
    return target.with_name(f".{_stem(target)}.{_computer()}-{os.getpid()}-{uuid.uuid4().hex[:8]}.tmp")


def remove_abandoned(target: Path) -> None:
    """Remove the scratch files in an output's folder whose process has gone. One that cannot be removed stays."""
    try:
        names = os.listdir(target.parent)  # noqa: PTH208 (The folder may be large, and few of its names matter.)
    except OSError:
        return
    for name in names:
        if not name.endswith(".tmp") or not (found := _SCRATCH.fullmatch(name)):
            continue
        path = target.with_name(name)
        with contextlib.suppress(OSError):
            if found["computer"] == _computer():
                is_abandoned = not psutil.pid_exists(int(found["process"]))
            elif found["computer"]:
                is_abandoned = time.time() - path.lstat().st_mtime > _ABANDONED_AFTER_S
            else:
                is_abandoned = found["output"] == _stem(target)
            if is_abandoned:
                remove(path)


def remove(path: Path) -> None:
    """Remove a file or a folder, if it is there."""
    if os.path.isdir(path):  # noqa: PTH112 (pathlib raises an error for a name that is too long.)
        shutil.rmtree(path, ignore_errors=True)
    elif os.path.lexists(path):
        path.unlink()


def _stem(target: Path) -> str:
    return os.fsencode(target.name)[:_NAME_BYTES].decode(errors="ignore")


@functools.cache
def _computer() -> str:
    """Tells apart the computers and containers that share a folder, since they repeat each other's process IDs."""
    namespace = ""
    with contextlib.suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(os.fsencode(socket.gethostname() + namespace)):08x}"
