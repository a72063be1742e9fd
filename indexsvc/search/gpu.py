"""One GPU, as this process sees it: a queue of requests to the process that drives it, `gpu_worker.py`."""

import contextlib
import functools
import itertools
import os
import pickle
import queue
import re
import socket
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from indexsvc.arrays import Array, size_text
from indexsvc.errors import DeviceError
from indexsvc.search import gpu_worker

_PATIENCE_S = 600  # for one reply. On a card newer than FAISS, the driver first compiles the kernels, for minutes.
_EXIT_PATIENCE_S = 5  # A process that is stuck in the driver may not end even when it is killed.
_SPARE_BYTES = 1 << 26  # for what CUDA and cuBLAS take as they go, and for rounding
_CUDA_REASON = re.compile(r"(?:CUDA|cudaMalloc) error [^\n\[]*")  # within FAISS's long messages
_NO_KERNEL = "no kernel image"  # in CUDA's message for a card that the code was not compiled for

_index_keys = itertools.count()


class NoRoomError(DeviceError):
    """A GPU is sound, but has too little free memory."""


class _Worker:
    """A running `gpu_worker.py`. Only its GPU's thread uses it."""

    def __init__(self, number: int) -> None:
        self._number = number
        ours, theirs = socket.socketpair()
        with ours, theirs:  # The stream keeps our end open.
            self._output = tempfile.TemporaryFile()  # noqa: SIM115
            self._process = subprocess.Popen(
                [sys.executable, "-P", gpu_worker.__file__, str(number), str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_WAIT_POLICY": "PASSIVE"},
                start_new_session=True,  # Ctrl-C is for this process. The worker ends when the stream closes.
            )
            ours.settimeout(_PATIENCE_S)
            self._stream = ours.makefile("rwb")
        self.stopped = False

    def is_running(self) -> bool:
        """Whether the process is still there. It may have been ended from outside."""
        if self._process.poll() is not None:
            self.stop()
        return not self.stopped

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of the worker's `Card`, and wait for its result."""
        if self.stopped:
            raise DeviceError(f"GPU {self._number} failed, and lost the entries that it held.")
        try:
            pickle.dump((method, arguments), self._stream, pickle.HIGHEST_PROTOCOL)
            self._stream.flush()
            result, problem = pickle.load(self._stream)
        except TimeoutError:
            self.stop()
            raise DeviceError(f"GPU {self._number} did not answer in {_PATIENCE_S} s.") from None
        except (OSError, EOFError, pickle.UnpicklingError):
            raise self._failure(self.stop() or "its process ended") from None
        except MemoryError:
            self.stop()  # Half of a message may be left in the stream.
            raise
        if problem is not None:
            error = self._failure(problem)
            if not isinstance(error, NoRoomError):
                self.stop()  # Only a new process can use CUDA again.
            raise error
        return result

    def stop(self) -> str:
        """End the process, which frees all that it had on the GPU. Returns the last line that it printed."""
        if self.stopped:
            return ""
        self.stopped = True
        self._process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_PATIENCE_S)
        with contextlib.suppress(OSError):
            self._stream.close()
        with self._output as output:
            output.seek(0)
            return output.read().decode(errors="replace").strip().rpartition("\n")[2]

    def _failure(self, problem: str) -> DeviceError:
        found = _CUDA_REASON.search(problem)
        reason = (found[0] if found else problem).strip()
        if "alloc fail" in problem and "out of memory" in reason:
            return NoRoomError(f"GPU {self._number} ran out of memory. Another program may have taken it.")
        advice = " The FAISS wheel needs compute capability 7.0 or later." if _NO_KERNEL in reason else ""
        return DeviceError(f"GPU {self._number} failed: {reason}.{advice}")


class Gpu:
    """One GPU. Any thread may send it requests, and they are carried out one at a time, in order.

    A GPU that fails raises `DeviceError`, and loses its indexes. The next request starts it afresh.

    Attributes:
        number: The GPU's number in CUDA and FAISS, from 0.
    """

    def __init__(self, number: int) -> None:
        self.number = number
        self._process_id = os.getpid()
        self._worker: _Worker | None = None
        # Not an executor: the garbage collector frees indexes at any moment, and only this queue is safe to use then.
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        threading.Thread(target=self._run, name=f"indexsvc-gpu-{number}", daemon=True).start()

    def start(self) -> Future[_Worker]:
        """Start the GPU's process unless it is running. It begins with a trial search."""
        return self.submit(self._started_worker)

    def submit(self, job: Callable[[], Any]) -> Future[Any]:
        """Queue a job for the GPU's thread, and return at once."""
        reply: Future[Any] = Future()
        if os.getpid() == self._process_id:
            self._jobs.put((reply, job))
        else:
            reply.set_exception(DeviceError(f"GPU {self.number} was opened before this process was forked."))
        return reply

    def require(self, size_bytes: int, subject: str, advice: str) -> None:
        """Raise `NoRoomError` unless an index of this size fits, with its working memory.

        `subject` starts the message and is a plural, such as "The IVF lists". `advice` ends it.
        """
        free, working_bytes = self.submit(lambda: self._started_worker().ask("memory")).result()
        needed = size_bytes + working_bytes + _SPARE_BYTES
        if needed > free:
            raise NoRoomError(
                f"{subject} need {size_text(needed)} on GPU {self.number}, which has {size_text(free)} free. {advice}"
            )

    def _run(self) -> None:
        while True:
            _settle(*self._jobs.get())

    def _started_worker(self) -> _Worker:
        if self._worker is not None and self._worker.is_running():
            return self._worker
        try:
            worker = _Worker(self.number)
        except OSError as error:
            raise DeviceError(f"Cannot start a process for GPU {self.number}: {error}.") from error
        try:
            worker.ask("start")
        except DeviceError:
            worker.stop()
            raise
        self._worker = worker
        return worker


def _settle(reply: Future[Any], job: Callable[[], Any]) -> None:
    try:
        reply.set_result(job())
    except Exception as error:
        reply.set_exception(error)


class GpuIndex:
    """An index on one GPU, which is empty at first. Once nothing refers to it, it is freed in its turn.

    The methods return at once. Their futures raise `DeviceError` if the GPU fails.
    """

    def __init__(self, gpu: Gpu) -> None:
        self._gpu = gpu
        self._worker = gpu.start().result()
        self._key = next(_index_keys)
        self._finalizer = weakref.finalize(self, gpu.submit, functools.partial(self._worker.ask, "free", self._key))

    @property
    def lost(self) -> bool:
        """Whether the GPU has failed since the index was made."""
        return self._worker.stopped

    def add_page(self, first_id: int, vectors: Array, float16: bool) -> Future[None]:
        """Add the float32 vectors (n, length) of consecutive entries, for exact search."""
        return self._submit("add_page", first_id, vectors, float16)

    def add_ivf(self, serialized: Array) -> Future[None]:
        """Fill the index with an inverted file, from `faiss.serialize_index`."""
        return self._submit("add_ivf", serialized)

    def search(self, vectors: Array, count: int, nprobe: int | None = None) -> Future[tuple[Array, Array]]:
        """The best scores and entry IDs (n, count) for n vectors. An inverted file needs `nprobe`."""
        return self._submit("search", vectors, count, nprobe)

    def free(self) -> None:
        """Free the index without waiting for the garbage collector."""
        self._finalizer()

    def _submit(self, method: str, *arguments: Any) -> Future[Any]:
        return self._gpu.submit(functools.partial(self._worker.ask, method, self._key, *arguments))


def shared_gpu(number: int) -> Gpu:
    """The process's one `Gpu` for a device."""
    return _gpu_of_process(number, os.getpid())


@functools.cache
def _gpu_of_process(number: int, process_id: int) -> Gpu:
    """A forked process has its parent's cache but not its threads, so the process is part of the key."""
    return Gpu(number)
