"""The exact and ivf modes on GPUs: which indexes they hold, and how a search is shared among them."""

import math
from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.dictionary import Dictionary
from indexsvc.search.devices import Devices
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.flat import entry_vectors
from indexsvc.search.gpu import Gpu, GpuIndex, NoRoomError
from indexsvc.search.request import SearchOptions

#: The longest shortlist that a GPU can take from an inverted file. For a longer one, FAISS's kernel fills CUDA's 48 KiB
#: of shared memory with its queues, has none left for the scales of the 8-bit codes, and aborts its process.
MAX_IVF_SHORTLIST = 512

_KEPT_INDEXES = 6  # for each dictionary, if there is room
_PAGE_BYTES = 1 << 28  # of a page in float32. It passes through the working memory, with its float16 copy.
_MAX_PAGE = 65_536  # entries. FAISS scores this many in one tile.
_IVF_BLOCK = 32  # FAISS pads each list on a GPU to a multiple of this many entries.
_IVF_ID_BYTES = 4
_IVF_LIST_BYTES = 1024  # for each list's pointers, and the rounding of its two allocations


class IndexName(NamedTuple):
    """Which of a dictionary's indexes a search needs. That of the exact mode has no `nlist`."""

    space: str
    nlist: int | None = None

    @classmethod
    def of(cls, options: SearchOptions) -> Self:
        """The index for resolved options."""
        return cls(options.space, options.nlist)


class GpuSearch:
    """One dictionary on GPUs. Each holds an equal shard of the exact mode's entries, and a copy of an inverted file.

    An index is loaded when it is first needed. If it has no room, the dictionary's other indexes make way. The work is
    done in order on one thread, so an index is never in use when it is freed. Methods return at once, and their futures
    raise `DeviceError` if a GPU fails or is too small.

    Raises:
        DeviceError: The compensated entries would not fit.
    """

    def __init__(self, dictionary: Dictionary, devices: Devices) -> None:
        self._indexes = _Indexes(dictionary, devices)
        self._indexes.require_entries("compensated")
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="indexsvc-gpu-search")

    def load(self, name: IndexName, trained: Any) -> Future[None]:
        """Load an index unless it is there. `trained` is the inverted file on the CPU, or None in the exact mode."""
        return self._thread.submit(self._load, name, trained)

    def shortlist(self, name: IndexName, trained: Any, vectors: Array, count: int, nprobe: int | None) -> Future[Array]:
        """The best IDs (n, count) for n `flat_vectors` or `ivf_vectors`. −1 pads a short row."""
        return self._thread.submit(self._shortlist, name, trained, vectors, count, nprobe)

    def _load(self, name: IndexName, trained: Any) -> None:
        self._indexes.get(name, trained)

    def _shortlist(self, name: IndexName, trained: Any, vectors: Array, count: int, nprobe: int | None) -> Array:
        indexes = self._indexes.get(name, trained)
        if name.nlist:
            parts = spans(len(vectors), math.ceil(len(vectors) / len(indexes)))
            searches = [index.search(vectors[part], count, nprobe) for index, part in zip(indexes, parts, strict=False)]
            return np.concatenate([search.result()[1] for search in searches])
        best = load_faiss().ResultHeap(len(vectors), count, keep_max=True)
        for search in [shard.search(vectors, count) for shard in indexes]:
            best.add_result(*search.result())
        best.finalize()
        ids: Array = best.I
        return ids


class _Indexes:
    """The indexes of one dictionary that are on the GPUs. Each is a list, with a `GpuIndex` for each GPU."""

    def __init__(self, dictionary: Dictionary, devices: Devices) -> None:
        self._dictionary = dictionary
        self._devices = devices
        self._loaded: OrderedDict[IndexName, list[GpuIndex]] = OrderedDict()  # with the most recently used last

    def get(self, name: IndexName, trained: Any) -> list[GpuIndex]:
        """An index, which is loaded if it never was, has made way for another, or was lost with its GPU."""
        if any(index.lost for index in self._loaded.get(name, ())):
            _free(self._loaded.pop(name))
        if len(self._loaded) >= _KEPT_INDEXES and name not in self._loaded:
            self._free_oldest()
        while name not in self._loaded:
            try:
                self._loaded[name] = self._load(name, trained)
            except NoRoomError:
                if not self._loaded:
                    raise
                self._free_oldest()
        self._loaded.move_to_end(name)
        return self._loaded[name]

    def require_entries(self, space: str) -> None:
        """Raise `NoRoomError` unless every GPU has room for its shard of the exact mode's entries."""
        description = self._dictionary.description
        value_bytes = 2 if self._devices.float16 else 4
        entry_bytes = value_bytes * (description.pixels + 1) + 4  # with raw space's extra value, and FAISS's norm
        halving = "" if self._devices.float16 else "`float16=True`, "
        advice = f"Use {halving}more GPUs, a smaller dictionary, or `device='cpu'`."
        for gpu, shard in self._shards():
            gpu.require((shard.stop - shard.start) * entry_bytes, f"The {space} entries of {description.name}", advice)

    def _free_oldest(self) -> None:
        _free(self._loaded.popitem(last=False)[1])

    def _shards(self) -> list[tuple[Gpu, slice]]:
        entries = self._dictionary.description.entries
        gpus = self._devices.gpus
        return list(zip(gpus, spans(entries, math.ceil(entries / len(gpus))), strict=False))

    def _load(self, name: IndexName, trained: Any) -> list[GpuIndex]:
        """Load an index onto all of its GPUs, or onto none."""
        indexes: list[GpuIndex] = []
        try:
            if name.nlist:
                for gpu in self._devices.gpus:
                    gpu.require(_ivf_bytes(trained), "The IVF lists", "Use a smaller dictionary, or `device='cpu'`.")
                serialized = load_faiss().serialize_index(trained)
                for gpu in self._devices.gpus:
                    indexes.append(GpuIndex(gpu))
                    indexes[-1].add_ivf(serialized).result()
            else:
                self.require_entries(name.space)
                for gpu, shard in self._shards():
                    indexes.append(GpuIndex(gpu))
                    self._fill_shard(indexes[-1], shard, name.space)
        except Exception:
            _free(indexes)
            raise
        return indexes

    def _fill_shard(self, index: GpuIndex, shard: slice, space: str) -> None:
        page_size = int(np.clip(_PAGE_BYTES // (4 * (self._dictionary.description.pixels + 1)), 1, _MAX_PAGE))
        for first_id in range(shard.start, shard.stop, page_size):
            page = slice(first_id, min(first_id + page_size, shard.stop))
            index.add_page(first_id, entry_vectors(self._dictionary, space, page), self._devices.float16).result()


def _free(indexes: list[GpuIndex]) -> None:
    for index in indexes:
        index.free()


def _ivf_bytes(index: Any) -> int:
    """The size of an inverted file on a GPU."""
    sizes = np.array([index.invlists.list_size(number) for number in range(index.nlist)])
    padded_entries = _IVF_BLOCK * np.ceil(sizes / _IVF_BLOCK).sum()
    centroid_bytes = 4 * (index.d + 1)
    lists_bytes = index.nlist * (centroid_bytes + _IVF_LIST_BYTES)
    return int(padded_entries * index.code_size + index.ntotal * _IVF_ID_BYTES + lists_bytes)
