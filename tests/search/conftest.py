"""Devices for the search tests, so that one test body serves the CPU, a real GPU, and stand-ins for GPUs."""

import threading
import time

import pytest

from indexsvc.search import Devices, gpu
from indexsvc.search.faiss_setup import load_faiss


class StandIns:
    """CPU indexes in the place of GPU ones. The configuration objects are FAISS's real ones.

    Like the real ones, they admit one caller for each set of resources, and a k of at most 2,048.
    """

    def __init__(self, monkeypatch):
        self.faiss = faiss = load_faiss()
        if not hasattr(faiss, "GpuIndexFlatConfig"):
            pytest.skip("this platform's FAISS wheel has no GPU classes")
        self.free, self.rows = 1 << 34, {0: 0, 1: 0}
        monkeypatch.setattr(faiss, "get_num_gpus", lambda: 2)
        monkeypatch.setattr(faiss, "StandardGpuResources", Resources)
        monkeypatch.setattr(faiss, "GpuIndexFlatIP", self.flat)
        monkeypatch.setattr(faiss, "index_cpu_to_gpu", self.clone)
        monkeypatch.setattr(gpu, "free_memory", lambda number: self.free)
        monkeypatch.setattr("indexsvc.search.flat._GPU_PAGE_BYTES", 600_000)
        gpu.shared_gpu.cache_clear()

    def flat(self, resources, length, config):
        faiss = self.faiss
        half = faiss.IndexScalarQuantizer(length, faiss.ScalarQuantizer.QT_fp16, faiss.METRIC_INNER_PRODUCT)
        return Guarded(half if config.useFloat16 else faiss.IndexFlatIP(length), resources, self.rows, config.device)

    def clone(self, resources, number, index, options):
        assert isinstance(options, self.faiss.GpuClonerOptions)
        return Guarded(self.faiss.clone_index(index), resources, self.rows, number)


class Resources:
    def __init__(self):
        self.busy = threading.Lock()

    def setTempMemory(self, size):
        assert size > 0


class Guarded:
    def __init__(self, index, resources, rows, device):
        self.index, self.resources, self.rows, self.device = index, resources, rows, device

    @property
    def ntotal(self):
        return self.index.ntotal

    def add(self, vectors):
        self.rows[self.device] += len(vectors)
        self.index.add(vectors)

    def search(self, vectors, k, params):
        assert k <= 2048
        assert self.resources.busy.acquire(blocking=False), "two callers at once would abort the process"
        try:
            time.sleep(0.001)
            return self.index.search(vectors, k, params=params)
        finally:
            self.resources.busy.release()


@pytest.fixture
def stand_ins(monkeypatch):
    yield StandIns(monkeypatch)
    gpu.shared_gpu.cache_clear()


@pytest.fixture(params=["cpu", "gpu", "gpu-float16", "stand-ins", "stand-ins-float16"])
def devices(request):
    if request.param == "cpu":
        return Devices.choose("cpu")
    if request.param.startswith("stand-ins"):
        request.getfixturevalue("stand_ins")
    elif not gpu.gpu_count():
        pytest.skip("needs a GPU")
    return Devices.choose("gpu", float16=request.param.endswith("float16"))
