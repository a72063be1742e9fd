"""Pretended GPUs under the real FAISS. cuda.c is the library; this compiles it, and sets the state of its cards."""

import ctypes
import mmap
import shutil
import subprocess
from pathlib import Path

import pytest

from indexsvc.search.faiss_setup import load_faiss

# Faults that are not CUDA's error numbers:
CRASH = -1
HANG = -2  # until the fault is cleared
WRONG_ANSWERS = -3


class Card(ctypes.Structure):
    """One card. Its fields may be read and changed while it works."""

    _fields_ = (
        ("capability", ctypes.c_int64),  # 10 × major + minor
        ("total", ctypes.c_int64),  # bytes
        ("taken", ctypes.c_int64),  # bytes that other programs hold
        ("fault", ctypes.c_int64),  # what every call suffers: 0, a CUDA error, or one of the faults above
        ("used", ctypes.c_int64),  # bytes
        ("peak", ctypes.c_int64),  # bytes
        ("touched", ctypes.c_int64),  # 1 once a call has needed a context on it
        ("process", ctypes.c_int64),  # the ID of the last process that made such a call
    )


class Machine(ctypes.Structure):
    """The driver and its cards, of which the first `count` are present."""

    _fields_ = (
        ("driver_fault", ctypes.c_int64),
        ("driver_version", ctypes.c_int64),
        ("count", ctypes.c_int64),
        ("cards", Card * 2),
    )

    @classmethod
    def in_file(cls, path):
        """A machine that is shared with every process whose STAND_IN_MACHINE is `path`."""
        path.write_bytes(bytes(ctypes.sizeof(cls)))
        with path.open("r+b") as file:
            return cls.from_buffer(mmap.mmap(file.fileno(), 0))

    def reset(self):
        """Two sound cards of 8 GiB."""
        self.driver_fault = 0
        self.driver_version = 12_090
        self.count = 2
        for card in self.cards:
            card.capability = 80
            card.total = 8 << 30
            card.taken = 0
            card.fault = 0
            card.peak = 0
            card.touched = 0


def compiled_library(folder):
    """Compile cuda.c, or skip the test. The library has the driver's name, so once preloaded it is the driver too."""
    if not hasattr(load_faiss(), "StandardGpuResources"):
        pytest.skip("this platform's FAISS wheel has no GPU code")
    compiler = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if compiler is None:
        pytest.skip("needs a C compiler, for the stand-in CUDA runtime")
    library = folder / "stand-in.so"
    options = ["-std=gnu11", "-O3", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math", "-shared", "-fPIC"]
    source = Path(__file__).with_name("cuda.c")
    subprocess.run([compiler, *options, "-Wl,-soname,libcuda.so.1", source, "-o", library, "-lm"], check=True)
    return library
