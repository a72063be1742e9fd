"""What the suites share: data, dictionaries, processes and tables."""

import io
import re
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil

from indexsvc.arrays import Array, Shape
from indexsvc.crystal import load_structure, quaternions_from_euler
from indexsvc.dictionary import Dictionary, build_dictionary, open_dictionary
from indexsvc.forward import Detector, MasterPattern, load_master
from indexsvc.forward.dynamical import cached_master
from tests.oracles import NICKEL_MASTER

T = TypeVar("T")

NICKEL_PC = (0.4251, 0.2134, 0.5007)  # the mean of kikuchipy's nickel scan
SQUARE, PAPER = (60, 60), (60, 80)
DETECTOR = Detector(SQUARE, NICKEL_PC)
IRON = Detector(SQUARE, (0.5, 1 / 3, 0.625), camera_tilt_deg=5)
INDEXSVC = (sys.executable, "-m", "indexsvc_cli")


@dataclass(frozen=True)
class Workspace:
    """A folder in which dictionaries are kept from one run to the next."""

    folder: Path
    grid: int
    data: Path | None

    def library(self, name: str) -> MasterPattern:
        return load_master(Path(self.data or "") / f"masters/{name}.sht")

    def simulated(self, name: str) -> MasterPattern:
        """Our own master pattern of a built-in phase, with the default settings."""
        return load_master(cached_master(load_structure(name)))

    @property
    def master(self) -> MasterPattern:
        return load_master(NICKEL_MASTER)

    def path(self, shape: Shape) -> Path:
        return self.folder / f"nickel-{self.grid}-{shape[0]}x{shape[1]}"

    def dictionary(self, shape: Shape = SQUARE) -> Dictionary:
        if not self.path(shape).exists():
            build_dictionary(self.master, Detector(shape, NICKEL_PC), self.path(shape), grid=self.grid)
        return open_dictionary(self.path(shape))


def iron_images(data: Path, kind: str) -> tuple[Path, Array]:
    """The scan of EMsoft's iron images of one kind, such as 8x8_16dB, and the published quaternions of all ten."""
    lines = re.findall(r"Fe_bcc_\d+(.*)", (data / "iron-emsoft/truevalues.txt").read_text())
    euler = np.radians([list(map(float, line.split())) for line in lines])
    return data / f"iron-emsoft/Fe_bcc_*_{kind}.png", quaternions_from_euler(euler)


def timed(work: Callable[[], T]) -> tuple[T, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


@contextmanager
def silenced() -> Iterator[None]:
    """Keep a peer's progress bars out of the tables."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


def run_measured(*command: object) -> tuple[float, int, int]:
    """Run a command. Returns its seconds, and its peak private and resident bytes, sampled every 20 ms."""
    began, private, resident = time.perf_counter(), 0, 0
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as child:
        while child.poll() is None:
            with suppress(psutil.Error):
                memory = psutil.Process(child.pid).memory_info()
                private, resident = max(private, memory.rss - getattr(memory, "shared", 0)), max(resident, memory.rss)
            time.sleep(0.02)
        if child.returncode and child.stderr:
            sys.exit(child.stderr.read().decode())
    return time.perf_counter() - began, private, resident


@contextmanager
def peak_resident(process: psutil.Process) -> Iterator[list[int]]:
    """A list whose one item is the most that a process held during the block, sampled every 10 ms."""
    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            peak[0] = max(peak[0], process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


@contextmanager
def serving(*dictionaries: Dictionary) -> Iterator[tuple[str, psutil.Process]]:
    """A CPU server in a process of its own, on loopback."""
    command = [*INDEXSVC, "serve", *(str(d.path) for d in dictionaries), "--listen", "127.0.0.1:0", "--device", "cpu"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as child:
        try:
            yield next(child.stdout or iter(())).split()[-1], psutil.Process(child.pid)
        finally:
            child.kill()


class Table:
    """Prints a Markdown table a row at a time."""

    def __init__(self, *headings: str) -> None:
        print()
        self.row(*headings)
        print("|" + "---|" * len(headings))

    def row(self, *cells: Any) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def each(values: Sequence[float], digits: int = 3) -> list[str]:
    return [f"{value:.{digits}f}" for value in values]
