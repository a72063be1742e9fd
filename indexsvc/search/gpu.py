"""Every call that reaches a GPU."""

import ctypes
import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from indexsvc.arrays import Array, size_text
from indexsvc.errors import DeviceError
from indexsvc.search.faiss_setup import load_faiss

SCRATCH_BYTES = 1 << 29
_CUDA_RUNTIME = "libcudart.so.12"  # Importing faiss-gpu has loaded it.


def gpu_count() -> int:
    """How many GPUs FAISS can use."""
    return int(load_faiss().get_num_gpus())


def free_memory(number: int) -> int:
    """The free bytes of a GPU. CUDA is asked, not the driver's tools, so that the GPUs are numbered as in FAISS."""
    load_faiss()
    try:
        cuda = ctypes.CDLL(_CUDA_RUNTIME)
    except OSError as error:
        raise DeviceError(f"Cannot ask for the free memory of GPU {number}: {error}.") from error
    free, total = ctypes.c_size_t(), ctypes.c_size_t()
    status = cuda.cudaSetDevice(number) or cuda.cudaMemGetInfo(ctypes.byref(free), ctypes.byref(total))
    if status:
        cuda.cudaGetErrorString.restype = ctypes.c_char_p
        raise DeviceError(
            f"Cannot ask for the free memory of GPU {number}: {cuda.cudaGetErrorString(status).decode()}."
        )
    return free.value


class Gpu:
    """One GPU and its FAISS resources. They admit one caller at a time: a second would abort the process."""

    def __init__(self, number: int) -> None:
        self.number = number
        self._lock = threading.Lock()
        self._resources: Any = None

    @contextmanager
    def _turn(self) -> Iterator[Any]:
        faiss = load_faiss()
        with self._lock:
            try:
                if self._resources is None:
                    self._resources = faiss.StandardGpuResources()
                    self._resources.setTempMemory(SCRATCH_BYTES)
                yield faiss
            except RuntimeError as error:
                raise DeviceError(f"GPU {self.number} failed: {error}") from error

    def require(self, size_bytes: int, subject: str) -> None:
        """Refuse something that will not fit, before any of it is loaded."""
        needed, free = size_bytes + SCRATCH_BYTES, free_memory(self.number)
        if needed > free:
            raise DeviceError(
                f"{subject} need {size_text(needed)} on GPU {self.number}, which has {size_text(free)} free. "
                "Use --float16, more GPUs, a smaller dictionary, or --device cpu."
            )

    def flat_index(self, rows: Array, float16: bool) -> Any:
        """A flat inner-product index of `rows`."""
        with self._turn() as faiss:
            config = faiss.GpuIndexFlatConfig()
            config.device, config.useFloat16 = self.number, float16
            index = faiss.GpuIndexFlatIP(self._resources, rows.shape[1], config)
            index.add(rows)
            return index

    def copy_ivf(self, index: Any) -> Any:
        """A copy of a trained and filled inverted file."""
        self.require(2 * index.ntotal * (index.code_size + 8), "The IVF lists")
        with self._turn() as faiss:
            options = faiss.GpuClonerOptions()
            options.indicesOptions = faiss.INDICES_32_BIT
            return faiss.index_cpu_to_gpu(self._resources, self.number, index, options)

    def search(self, index: Any, vectors: Array, count: int, settings: Any = None) -> tuple[Array, Array]:
        """Scores and IDs from one of this GPU's indexes."""
        with self._turn():
            scores, ids = index.search(vectors, count, params=settings)
            return scores, ids


@functools.cache
def shared_gpu(number: int) -> Gpu:
    """The process's one `Gpu` for a device. It is never freed, so its resources outlive every index."""
    return Gpu(number)
