"""What can be checked of the GPU path without a GPU. test_modes.py holds its answers against brute force."""

import ast
import inspect
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from indexsvc.errors import DeviceError
from indexsvc.search import Devices, Engine, SearchOptions, gpu
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.gpu_check import check_gpu
from tests.helpers import assert_same_hits, noisy_patterns, refused, run

faiss = load_faiss()
gpu_wheel = pytest.mark.skipif(not hasattr(faiss, "GpuIndexFlatIP"), reason="this FAISS wheel has no GPU classes")
no_gpu = pytest.mark.skipif(gpu.gpu_count() > 0, reason="this machine has a GPU")


@gpu_wheel
def test_every_gpu_name_and_option_is_in_the_installed_wheel():
    owners = {
        "faiss": faiss,
        "config": faiss.GpuIndexFlatConfig,
        "options": faiss.GpuClonerOptions,
        "self._resources": faiss.StandardGpuResources,
        "index": faiss.GpuIndexFlatIP,
    }
    used = {
        (ast.unparse(node.value), node.attr)
        for node in ast.walk(ast.parse(inspect.getsource(gpu)))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in owners
    }
    assert {owner for owner, _ in used} == set(owners)
    used.remove(("index", "code_size"))  # of the CPU index that is copied
    assert [(owner, name) for owner, name in used if not hasattr(owners[owner], name)] == []
    for index in (faiss.GpuIndexFlatIP, faiss.GpuIndexIVFScalarQuantizer):
        assert "params" in inspect.signature(index.search).parameters


@gpu_wheel
def test_the_overloads_that_are_called_exist():
    with pytest.raises(TypeError) as error:  # SWIG lists its overloads
        faiss.GpuIndexFlatIP("?")
    assert "(faiss::gpu::GpuResourcesProvider *,int,faiss::gpu::GpuIndexFlatConfig)" in str(error.value)
    assert list(inspect.signature(faiss.index_cpu_to_gpu).parameters) == ["provider", "device", "index", "options"]


@gpu_wheel
@no_gpu
def test_the_memory_query_reaches_the_real_cuda_runtime():
    with pytest.raises(DeviceError, match=r"GPU 0: (CUDA driver version is insufficient|no CUDA-capable device)"):
        gpu.free_memory(0)
    assert gpu.ctypes.CDLL(gpu._CUDA_RUNTIME).cudaMemGetInfo


@no_gpu
def test_asking_for_a_missing_gpu_is_a_clear_error(small):
    assert "FAISS finds none" in refused("serve", small.path, "--device", "gpu", "--listen", "127.0.0.1:0")
    engine = Engine(small, Devices.choose("auto"))
    assert (engine.device, engine.default_mode) == ("cpu", "fast")


def test_entries_are_shared_evenly_and_exact_is_the_default(small, stand_ins):
    engine = Engine(small, Devices.choose("auto"))
    assert stand_ins.rows == {0: 1346, 1: 1345}
    hits = engine.search(noisy_patterns(small, 5))
    assert (hits.options.mode, hits.device) == ("exact", "gpu")
    assert engine.search(noisy_patterns(small, 5), SearchOptions(mode="fast")).device == "cpu"
    with pytest.raises(DeviceError, match="no GPU 2"):
        Devices.choose("gpu", gpus=[2])


def test_memory_is_checked_before_anything_is_loaded(small, stand_ins, caplog):
    stand_ins.free = gpu.SCRATCH_BYTES + 2_000_000
    with pytest.raises(DeviceError, match="--float16"):
        Engine(small, Devices.choose("gpu"))
    assert Engine(small, Devices.choose("auto")).device == "cpu" and "instead of the GPU" in caplog.text
    assert stand_ins.rows == {0: 0, 1: 0}
    assert Engine(small, Devices.choose("gpu", float16=True)).device == "gpu"


def test_many_threads_and_dictionaries_take_turns(small, devices):
    engines, patterns = [Engine(small, devices) for _ in range(2)], noisy_patterns(small, 6)
    modes = [SearchOptions(mode="exact"), SearchOptions(mode="ivf"), SearchOptions(mode="exact", space="raw")]
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda n: engines[n % 2].search(patterns, modes[n % 3]), range(18)))
    for n, hits in enumerate(answers):
        assert_same_hits(hits, answers[n % 3])
    np.testing.assert_array_equal(answers[0].ids, Engine(small).search(patterns, modes[0]).ids)


def test_the_check_passes_a_sound_gpu(small, devices):
    checks = check_gpu(small, devices, 50)
    assert len(checks) == 3 and all(check.passed and check.same_best == 1 for check in checks)


def test_the_check_fails_a_gpu_that_errs(small, stand_ins, monkeypatch):
    assert run("check-gpu", small.path, "--patterns", 20).stdout.count("good") == 3
    search = gpu.Gpu.search
    monkeypatch.setattr(gpu.Gpu, "search", lambda self, index, vectors, *rest: search(self, index, -vectors, *rest))
    assert "differ from the CPU's" in refused("check-gpu", small.path, "--patterns", 20)
