"""The program that drives one GPU. It makes every call that reaches a card.

FAISS aborts on most CUDA errors, and CUDA cannot be used again in a process that has had a serious one. So each GPU has
a process of its own, which `gpu.py` starts. It has one thread, because FAISS's GPU resources admit one caller.

A request is a pickled pair: the name of a method of `Card`, and its arguments. A reply is a pair too: the result, and
the text of an error or None. This file is run by its path and imports nothing of indexsvc, so that it starts quickly.
"""

import ctypes
import os
import pickle
import socket
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

SCRATCH_BYTES = 1 << 29  # FAISS's working memory, which a GPU holds while it has any index
_SEARCH_BYTES = SCRATCH_BYTES * 15 // 16  # of that, for the queries of one call. The rest allows for rounding.
_MATCH_BYTES = 12  # a float32 score and an int64 ID
_CUDA_RUNTIME = "libcudart.so.12"
_TRIAL_VECTORS = 64


class Card:
    """One GPU and the indexes on it. An index is a list of parts, each with the ID of its first entry."""

    def __init__(self, number: int) -> None:
        import faiss

        self._faiss: Any = faiss
        self._number = number
        self._resources: Any = None
        self._indexes: dict[int, list[tuple[int, Any]]] = {}

    def start(self) -> None:
        """Make this GPU the current one, and check it with a small search whose answer is known."""
        if not hasattr(self._faiss, "StandardGpuResources"):
            raise RuntimeError("the installed FAISS has no GPU code. Install faiss-gpu in the place of faiss-cpu")
        # After each call FAISS returns to the current GPU. If that were still GPU 0, CUDA would take memory there.
        _call_cuda("cudaSetDevice", self._number)
        vectors = np.eye(_TRIAL_VECTORS, dtype=np.float32)
        resources = self._new_resources(0)
        index = self._flat_index(resources, vectors, float16=False)
        _, ids = index.search(vectors, 1)
        del index  # before its resources
        if not np.array_equal(ids[:, 0], np.arange(_TRIAL_VECTORS)):
            raise RuntimeError("it gives wrong answers to a trial search")

    def memory(self) -> tuple[int, int]:
        """The free bytes, and how many of them the next index would need as working memory."""
        free = ctypes.c_size_t()
        total = ctypes.c_size_t()
        _call_cuda("cudaMemGetInfo", ctypes.byref(free), ctypes.byref(total))
        return free.value, SCRATCH_BYTES if self._resources is None else 0

    def add_page(self, key: int, first_id: int, vectors: NDArray[Any], float16: bool) -> None:
        """Add float32 vectors (n, length) to a flat index. Each page is a part, since growing one would copy it."""
        page = self._flat_index(self._shared_resources(), vectors, float16)
        self._indexes.setdefault(key, []).append((first_id, page))

    def add_ivf(self, key: int, serialized: NDArray[Any]) -> None:
        """Copy a trained and filled inverted file onto the GPU."""
        faiss = self._faiss
        options = faiss.GpuClonerOptions()
        options.indicesOptions = faiss.INDICES_32_BIT
        original = faiss.deserialize_index(serialized)
        self._indexes[key] = [(0, faiss.index_cpu_to_gpu(self._shared_resources(), self._number, original, options))]

    def search(self, key: int, vectors: NDArray[Any], count: int, nprobe: int | None) -> tuple[Any, Any]:
        """The best scores and IDs (n, count) for n vectors, where −1 pads a short row. A flat index has no `nprobe`."""
        faiss = self._faiss
        settings = faiss.SearchParametersIVF(nprobe=nprobe) if nprobe else None
        best = faiss.ResultHeap(len(vectors), count, keep_max=True)
        for first_id, part in self._indexes[key]:
            part_count = min(count, part.ntotal)
            at_once = max(1, _SEARCH_BYTES // _query_bytes(part, part_count, nprobe))
            answers = [
                part.search(vectors[start : start + at_once], part_count, params=settings)
                for start in range(0, len(vectors), at_once)
            ]
            scores, rows = map(np.concatenate, zip(*answers, strict=True))
            best.add_result(scores, np.where(rows < 0, -1, rows + first_id))
        best.finalize()
        return best.D, best.I

    def free(self, key: int) -> None:
        """Free an index, and with the last one the working memory."""
        self._indexes.pop(key, None)
        if not self._indexes:
            self._resources = None

    def _shared_resources(self) -> Any:
        if self._resources is None:
            resources = self._new_resources(SCRATCH_BYTES)
            resources.getDefaultStream(self._number)  # This allocates. Resources that fail to are not kept.
            self._resources = resources
        return self._resources

    def _new_resources(self, scratch_bytes: int) -> Any:
        resources = self._faiss.StandardGpuResources()
        resources.setTempMemory(scratch_bytes)
        resources.setPinnedMemory(0)  # It serves only far larger batches than ours.
        return resources

    def _flat_index(self, resources: Any, vectors: NDArray[Any], float16: bool) -> Any:
        config = self._faiss.GpuIndexFlatConfig()
        config.device = self._number
        config.useFloat16 = float16
        index = self._faiss.GpuIndexFlatIP(resources, vectors.shape[1], config)
        index.add(vectors)
        return index


def _query_bytes(index: Any, count: int, nprobe: int | None) -> int:
    """The most working memory that FAISS takes for each query. It does not itself keep within what it was given."""
    query = 6 * index.d  # in float32, and again in float16
    if nprobe is None:
        all_scores = 2 * 4 * index.ntotal  # float32, in two buffers
        return int(query + all_scores + 3 * _MATCH_BYTES * count)
    choosing_lists = 2 * 4 * index.nlist + 3 * _MATCH_BYTES * nprobe
    each_list = _MATCH_BYTES * count + 4 * index.d  # a list's best matches and its centroid
    return int(query + choosing_lists + nprobe * each_list + _MATCH_BYTES * count)


def _call_cuda(function: str, *arguments: object) -> None:
    """Call a function of the CUDA runtime, found as FAISS finds it, and raise `RuntimeError` if it fails."""
    ctypes.CDLL(_CUDA_RUNTIME, ctypes.RTLD_GLOBAL)
    cuda = ctypes.CDLL(None)
    status = getattr(cuda, function)(*arguments)
    if status:
        cuda.cudaGetErrorString.restype = ctypes.c_char_p
        raise RuntimeError(f"CUDA error {status} {cuda.cudaGetErrorString(status).decode()}")


def _serve(number: int, descriptor: int) -> None:
    """Answer the requests on a socket until its other end is closed."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # An abort is reported, and should leave no core file.
    card = Card(number)
    stream = socket.socket(fileno=descriptor).makefile("rwb")
    reply: tuple[Any, str | None]
    while stream.peek(1):
        method, arguments = pickle.load(stream)
        try:
            reply = getattr(card, method)(*arguments), None
        except (RuntimeError, MemoryError, OSError) as error:
            reply = None, str(error) or type(error).__name__
        del arguments  # A page is large.
        pickle.dump(reply, stream, pickle.HIGHEST_PROTOCOL)
        stream.flush()
    os._exit(0)  # The driver frees everything, whatever state the card is in.


if __name__ == "__main__":
    _serve(int(sys.argv[1]), int(sys.argv[2]))
