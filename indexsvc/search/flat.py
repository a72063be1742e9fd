"""The exact mode: FAISS flat inner-product search, a page of the dictionary at a time."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.dictionary import Dictionary
from indexsvc.search.devices import Devices
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.gpu import Gpu
from indexsvc.search.steps import Steps

_GPU_PAGE_BYTES = 1 << 29


def _rows(dictionary: Dictionary, space: str, span: slice, buffer: Array | None = None) -> Array:
    """The float32 FAISS vectors of a page of entries, in the first rows of `buffer` if there is one.

    Raw scores all lie near 1, where float32 sums lose the digits that rank them. A raw entry a·c + b·background is
    therefore searched as (a·c, b − 1), which ranks the same.
    """
    weights = dictionary.arrays["raw_weights"][span]
    shape = len(weights), dictionary.description.pixels + (space == "raw")
    rows = np.empty(shape, np.float32) if buffer is None else buffer[: len(weights)]
    if space == "raw":
        rows[:, -1] = weights[:, 1] - 1
    return dictionary.compensated(span, weights[:, 0] if space == "raw" else None, rows)


def flat_vectors(vectors: Array, weights: Array, space: str) -> Array:
    """The FAISS vectors of queries, to meet those of `_rows`."""
    return vectors if space == "compensated" else np.concatenate([vectors * weights[:, :1], weights[:, 1:]], axis=1)


class CpuFlat:
    """Unpacks one page at a time, so the dictionary is never in memory as float32."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary

    def shortlist(self, vectors: Array, count: int, space: str, step_work: float) -> Steps[Array]:
        """The best `count` IDs for each vector. A step does about `step_work` multiplications."""
        faiss = load_faiss()
        best = faiss.ResultHeap(len(vectors), count, keep_max=True)
        page = int(np.clip(step_work / (vectors.shape[1] * max(len(vectors), 64)), 256, 4096))
        buffer = np.empty((page, vectors.shape[1]), np.float32)
        for span in spans(self._dictionary.description.entries, page):
            keep = min(count, span.stop - span.start)
            scores, ids = faiss.knn(
                vectors, _rows(self._dictionary, space, span, buffer), keep, faiss.METRIC_INNER_PRODUCT
            )
            best.add_result(scores, ids + span.start)
            yield
        best.finalize()
        return best.I


class GpuFlat:
    """Shards the entries over the GPUs, as one flat index for each page.

    An index that grows is reallocated, which briefly takes twice its size. Pages keep that small.
    """

    def __init__(self, dictionary: Dictionary, devices: Devices) -> None:
        self._dictionary, self._devices = dictionary, devices
        self._shards: dict[str, list[tuple[Gpu, list[tuple[int, Any]]]]] = {}
        self._loading = threading.Lock()
        self._load("compensated")

    def _load(self, space: str) -> list[tuple[Gpu, list[tuple[int, Any]]]]:
        with self._loading:
            if space not in self._shards:
                description, gpus, float16 = self._dictionary.description, self._devices.gpus, self._devices.float16
                shards = list(spans(description.entries, -(-description.entries // len(gpus))))
                row_bytes = (description.pixels + 1) * (2 if float16 else 4)
                page = max(1, _GPU_PAGE_BYTES // (4 * description.pixels))
                for gpu, shard in zip(gpus, shards, strict=False):
                    size = shard.stop - shard.start
                    gpu.require((size + 2 * min(page, size)) * row_bytes, f"The {space} entries of {description.name}")
                rows = functools.partial(_rows, self._dictionary, space)
                self._shards[space] = [
                    (
                        gpu,
                        [
                            (first, gpu.flat_index(rows(slice(first, min(first + page, shard.stop))), float16))
                            for first in range(shard.start, shard.stop, page)
                        ],
                    )
                    for gpu, shard in zip(gpus, shards, strict=False)
                ]
            return self._shards[space]

    def shortlist(self, vectors: Array, count: int, space: str, step_work: float) -> Steps[Array]:
        """The best `count` IDs for each vector. A step searches one page on every GPU."""
        faiss = load_faiss()
        shards = self._load(space)
        best = faiss.ResultHeap(len(vectors), count, keep_max=True)

        def search(gpu: Gpu, first: int, index: Any) -> tuple[Array, Array]:
            scores, ids = gpu.search(index, vectors, min(count, index.ntotal))
            return scores, np.where(ids < 0, -1, ids + first)

        with ThreadPoolExecutor(len(shards)) as pool:
            for page in range(len(shards[0][1])):
                for found in [pool.submit(search, gpu, *pages[page]) for gpu, pages in shards if page < len(pages)]:
                    best.add_result(*found.result())
                yield
        best.finalize()
        return best.I
