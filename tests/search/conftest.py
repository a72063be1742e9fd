"""Devices for the search tests, so that one test body serves the CPU, a real GPU, and stand-ins for GPUs."""

import gc

import pytest

from indexsvc.search import Devices, gpu, gpu_count, gpu_search
from tests.search.stand_in import Machine, compiled_library


@pytest.fixture(scope="session")
def stand_in_setup(tmp_path_factory):
    """The stand-in machine, the environment that leads a new process to it, and its GPUs, which the tests share."""
    folder = tmp_path_factory.mktemp("stand-in")
    environment = {"LD_PRELOAD": str(compiled_library(folder)), "STAND_IN_MACHINE": str(folder / "machine")}
    gpus = [gpu.Gpu(number) for number in range(2)]
    yield Machine.in_file(folder / "machine"), environment, gpus
    _stop(gpus)


def _stop(gpus):
    for each in gpus:
        each.submit(lambda each=each: each._worker and each._worker.stop()).result()


@pytest.fixture
def stand_ins(stand_in_setup, monkeypatch):
    """A `Machine` with two sound cards, for this process and those that it starts."""
    machine, environment, gpus = stand_in_setup
    machine.reset()
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(gpu_count, "has_driver", lambda: True)  # The library is not preloaded into this process.
    monkeypatch.setattr("indexsvc.search.devices.shared_gpu", gpus.__getitem__)
    monkeypatch.setattr(gpu_search, "_MAX_PAGE", 500)  # so that a small dictionary has several pages
    yield machine
    machine.reset()


@pytest.fixture
def cold_stand_ins(stand_ins, stand_in_setup):
    """The same, with cards that have not been started and hold nothing."""
    gc.collect()
    _stop(stand_in_setup[2])
    stand_ins.reset()
    for card in stand_ins.cards:
        card.used = 0
    return stand_ins


@pytest.fixture(
    params=[
        "cpu",
        "gpu",
        "gpu-float16",
        "stand-ins",
        pytest.param("stand-ins-float16", marks=pytest.mark.long),
        pytest.param("stand-ins-one", marks=pytest.mark.long),
    ]
)
def devices(request):
    if request.param == "cpu":
        return Devices.choose("cpu")
    if request.param.startswith("stand-ins"):
        request.getfixturevalue("stand_ins").count = 1 if request.param.endswith("one") else 2
    elif not Devices.choose("auto").gpus:
        pytest.skip("needs a GPU")
    return Devices.choose("gpu", float16=request.param.endswith("float16"))
