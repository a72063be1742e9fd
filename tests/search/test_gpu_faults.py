"""No state of a card or a driver ends the process: it gives a warning and the CPU, or a clear error."""

import multiprocessing
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import indexsvc_client
from indexsvc.errors import DeviceError
from indexsvc.search import Devices, Engine, SearchOptions, gpu, gpu_count
from tests.helpers import assert_same_hits, noisy_patterns, process, serving, wait_until
from tests.search.stand_in import CRASH, HANG, WRONG_ANSWERS

EXACT = SearchOptions(mode="exact")
LAUNCH_FAILURE = 719  # a CUDA error after which the process cannot use CUDA again


def assert_refused_or_passed_over(reason, caplog):
    assert Devices.choose("auto").gpus == ()
    assert "instead of the GPU" in caplog.text and reason in caplog.text
    with pytest.raises(DeviceError, match=f"{reason}.*`device='cpu'`"):
        Devices.choose("gpu")


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("driver_fault", 999, "CUDA error 999"),
        ("driver_fault", 803, "CUDA error 803"),
        ("driver_fault", CRASH, "crashes"),
        ("driver_version", 11_040, "for CUDA 11"),
    ],
)
def test_a_failing_driver(stand_ins, caplog, field, value, reason):
    setattr(stand_ins, field, value)
    assert_refused_or_passed_over(reason, caplog)


def test_a_driver_that_hangs(stand_ins, caplog, monkeypatch):
    monkeypatch.setattr(gpu_count, "_PATIENCE_S", 0.1)
    stand_ins.driver_fault = HANG
    assert_refused_or_passed_over("did not answer", caplog)


def test_a_driver_with_no_card_is_no_fault(stand_ins, caplog):
    stand_ins.count = 0
    assert Devices.choose("auto").gpus == () and not caplog.text


@pytest.mark.long
@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("capability", 61, "compute capability 7.0"),
        ("fault", 46, "CUDA error 46"),  # Another program has it to itself.
        ("fault", CRASH, "its process ended"),
        ("fault", WRONG_ANSWERS, "wrong answers"),
        ("taken", 8 << 30, "out of memory"),
    ],
)
def test_an_unusable_card(cold_stand_ins, caplog, field, value, reason):
    cold_stand_ins.count = 1
    setattr(cold_stand_ins.cards[0], field, value)
    assert_refused_or_passed_over(reason, caplog)


@pytest.mark.long
def test_a_card_that_hangs(cold_stand_ins, caplog, monkeypatch):
    monkeypatch.setattr(gpu, "_PATIENCE_S", 1)
    cold_stand_ins.count = 1
    cold_stand_ins.cards[0].fault = HANG
    assert_refused_or_passed_over("did not answer", caplog)


@pytest.mark.long
def test_an_old_card_is_left_out_beside_a_new_one_unless_it_is_named(small, cold_stand_ins, caplog):
    cold_stand_ins.cards[0].capability = 52
    devices = Devices.choose("gpu")
    assert [each.number for each in devices.gpus] == [1] and "GPU 0 failed" in caplog.text
    assert Engine(small, devices).search(noisy_patterns(small, 2)).device == "gpu"
    with pytest.raises(DeviceError, match="GPU 0 failed"):
        Devices.choose(gpus=[0, 1])


@pytest.mark.long
@pytest.mark.parametrize("fault", [LAUNCH_FAILURE, CRASH])
def test_the_cpu_finishes_a_search_whose_card_fails(small, stand_ins, caplog, fault):
    engine = Engine(small, Devices.choose("auto"))
    patterns = noisy_patterns(small, 300)
    assert engine.search(patterns[:0], EXACT).device == "gpu"
    steps = engine.steps(patterns, EXACT, 1e9)
    next(steps)
    stand_ins.cards[1].fault = fault
    with pytest.raises(StopIteration) as finished:
        while True:
            next(steps)
    assert_same_hits(finished.value.value, Engine(small).search(patterns, EXACT))
    assert finished.value.value.device == engine.device == "cpu"
    assert caplog.text.count("GPU 1 failed") == 1


@pytest.mark.long
def test_a_server_outlives_a_card_that_fails_and_uses_it_again(small, cold_stand_ins):
    patterns = noisy_patterns(small, 4).astype(np.float32)
    expected = Engine(small).search(patterns, EXACT)
    with serving(small.path, "--device", "gpu") as server, indexsvc_client.connect(server.address) as searcher:
        assert_same_hits(searcher.search(patterns), expected)
        cold_stand_ins.cards[0].fault = LAUNCH_FAILURE
        with pytest.raises(DeviceError, match="GPU 0 failed: CUDA error 719"):
            searcher.search(patterns)
        assert searcher.search(patterns, mode="fast").device == "cpu"
        cold_stand_ins.cards[0].fault = 0
        hits = searcher.search(patterns)
        assert hits.device == "gpu"
        assert_same_hits(hits, expected)

        os.kill(server.pid, signal.SIGKILL)
        for card in cold_stand_ins.cards:
            wait_until(lambda card=card: has_ended(card.process))


def has_ended(process_id):
    try:
        return "zombie" in Path(f"/proc/{process_id}/status").read_text()
    except OSError:
        return True


@pytest.mark.long
@pytest.mark.parametrize("trouble", ["old card", "failing driver"])
def test_the_command_indexes_on_the_cpu_with_a_warning(small, cold_stand_ins, tmp_path, trouble):
    cold_stand_ins.count = 1
    if trouble == "old card":
        cold_stand_ins.cards[0].capability = 61
    else:
        cold_stand_ins.driver_fault = 999
    np.save(tmp_path / "scan.npy", noisy_patterns(small, 6).reshape(2, 3, *small.description.shape))
    with process("index", tmp_path / "scan.npy", "--dictionary", small.path, "--out", tmp_path / "result.h5") as child:
        _, notes = child.communicate()
    assert child.returncode == 0, notes
    assert "Warning: Searching on the CPU instead of the GPU" in notes and (tmp_path / "result.h5").exists()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_cannot_disturb_its_parents_gpu(small, stand_ins):
    devices = Devices.choose(gpus=[0])
    engine = Engine(small, devices)

    def use_in_child():
        with pytest.raises(DeviceError, match="forked"):
            Engine(small, devices)

    child = multiprocessing.get_context("fork").Process(target=use_in_child)
    child.start()
    child.join()
    assert child.exitcode == 0 and engine.search(noisy_patterns(small, 2)).device == "gpu"
