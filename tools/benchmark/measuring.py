"""Measuring time and memory, in this process and in others."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import psutil

from indexsvc.dictionary import Dictionary
from tests.oracles import NICKEL_MASTER
from tools.benchmark.workspace import NICKEL_PC

P = ParamSpec("P")
T = TypeVar("T")

#: The words that start our command line.
INDEXSVC = (sys.executable, "-m", "indexsvc_cli")
#: The flags that state the nickel scan's pattern centre, as a first guess.
PC_FLAGS = ("--pc", ",".join(map(str, NICKEL_PC)), "--pc-convention", "bruker")

_COMMAND_SAMPLE_S = 0.05  # between samples of a command's memory


@dataclass(frozen=True)
class Cost:
    """The wall-clock time of a command, and the most private and resident memory that it was seen to hold."""

    seconds: float
    private_bytes: int
    resident_bytes: int


def timed(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> tuple[T, float]:
    """Call a function. Give what it returns, and the seconds that it took."""
    began = time.perf_counter()
    value = function(*args, **kwargs)
    return value, time.perf_counter() - began


def private_bytes(memory: Any) -> int:
    """The resident memory in a `psutil.Process.memory_info()`, less the shared pages where the system counts them."""
    return memory.rss - getattr(memory, "shared", 0)


def index_command(scan: Path, server: str | None = None) -> tuple[object, ...]:
    """The words that index a scan as nickel, with no pictures, into "result.h5" beside it."""
    source = ("--server", server) if server else ("--phase", NICKEL_MASTER)
    return *INDEXSVC, "index", scan, *source, *PC_FLAGS, "--out", scan.with_name("result.h5"), "--no-pictures"


def run_measured(*command: object, environment: dict[str, str] | None = None) -> Cost:
    """Run a command, and give its cost. If it fails, exit with its message."""
    began = time.perf_counter()
    peak_bytes = 0
    resident_bytes = 0
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment
    ) as child:
        while child.poll() is None:
            with suppress(psutil.Error):
                memory = psutil.Process(child.pid).memory_info()
                peak_bytes = max(peak_bytes, private_bytes(memory))
                resident_bytes = max(resident_bytes, memory.rss)
            with suppress(subprocess.TimeoutExpired):
                child.wait(_COMMAND_SAMPLE_S)
        if child.returncode and child.stderr:
            sys.exit(child.stderr.read().decode())
    return Cost(time.perf_counter() - began, peak_bytes, resident_bytes)


@contextmanager
def serving(dictionary: Dictionary) -> Iterator[tuple[str, psutil.Process]]:
    """Run a CPU server on loopback, in a process of its own. Yields its address and that process."""
    command = [*INDEXSVC, "serve", str(dictionary.path), "--listen", "127.0.0.1:0", "--device", "cpu"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as child:
        try:
            assert child.stdout is not None
            address = next(child.stdout).split()[-1]  # The server's first line ends with it.
            yield address, psutil.Process(child.pid)
        finally:
            child.kill()
