"""FAISS's real host code on stand-in GPUs: defaults, memory and threads. test_modes.py has it against brute force."""

import gc
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from indexsvc.errors import DeviceError, InputError
from indexsvc.search import Devices, Engine, SearchOptions, check_gpu, gpu, gpu_count, gpu_payoff, gpu_search
from indexsvc.search.gpu_worker import SCRATCH_BYTES
from indexsvc.server import Server
from indexsvc_client import Settings, connect, embed, index_scan
from tests.helpers import assert_same_hits, noisy_patterns, refused, run, wait_until
from tests.search.stand_in import HANG

EXACT = SearchOptions(mode="exact")
RAW = SearchOptions(mode="exact", space="raw")
IVF = SearchOptions(mode="ivf")
OVERHEAD = SCRATCH_BYTES + gpu._SPARE_BYTES

no_driver = pytest.mark.skipif(gpu_count.has_driver(), reason="this machine has an NVIDIA driver")


def entry_bytes(dictionary):
    return 4 * dictionary.description.entries * dictionary.description.pixels


def leave_free(card, size_bytes):
    """Let other programs take all of an empty card but this much."""
    card.taken = card.total - int(size_bytes)


@pytest.fixture
def machine(stand_ins):
    """The stand-ins, once the indexes of earlier tests have gone."""
    if any(card.used for card in stand_ins.cards):
        gc.collect()
    Devices.choose("gpu")
    stand_ins.reset()
    assert [card.used for card in stand_ins.cards] == [0, 0]
    return stand_ins


@no_driver
def test_asking_for_a_missing_gpu_is_a_clear_error(small):
    assert "FAISS finds none" in refused("serve", small.path, "--device", "gpu", "--listen", "127.0.0.1:0")


@no_driver
def test_a_machine_with_no_driver_starts_no_process_and_gets_no_warning(small, monkeypatch, caplog):
    monkeypatch.delattr("subprocess.Popen")
    engine = Engine(small, Devices.choose("auto"))
    assert (engine.device, engine.default_mode, caplog.text) == ("cpu", "fast", "")


def test_a_gpu_that_is_only_found_leaves_fast_the_default_and_is_not_loaded_for_it(small, machine):
    engine = Engine(small, Devices.choose("auto"))
    engine.warm_up()
    patterns = noisy_patterns(small, 5)
    hits = engine.search(patterns)
    assert (hits.options.mode, hits.device) == ("fast", "cpu")
    assert_same_hits(hits, Engine(small).search(patterns))
    assert [card.peak for card in machine.cards] == [0, 0]


@pytest.mark.parametrize(("name", "count"), [("small", 256), ("small_rings", 4096)])
@pytest.mark.parametrize("options", [EXACT, RAW])
def test_a_gpu_that_is_only_found_is_not_loaded_for_an_audits_worth_of_patterns(request, machine, name, count, options):
    dictionary = request.getfixturevalue(name)
    patterns = np.resize(dictionary.patterns(np.arange(8)), (count, *dictionary.description.shape))
    assert Engine(dictionary, Devices.choose("auto")).search(patterns, options).device == "cpu"
    assert [card.peak for card in machine.cards] == [0, 0]


def test_a_gpu_that_is_only_found_takes_a_large_search_and_then_small_ones(small, machine, monkeypatch):
    monkeypatch.setattr(gpu_payoff, "thread_count", lambda: 1)
    engine = Engine(small, Devices.choose("auto"))
    patterns = noisy_patterns(small, 300)
    assert [engine.search(part, EXACT).device for part in (patterns, patterns[:1])] == ["gpu", "gpu"]
    assert engine.search(patterns[:1], RAW).device == "cpu"


@pytest.mark.parametrize(("pause_s", "last_device"), [(0.1, "gpu"), (60, "cpu")])
def test_small_searches_add_up_to_a_gpu_only_without_pauses(small, machine, monkeypatch, pause_s, last_device):
    monkeypatch.setattr(gpu_payoff, "thread_count", lambda: 1)
    monkeypatch.setattr(gpu_payoff, "monotonic", itertools.count(0, pause_s).__next__)
    engine = Engine(small, Devices.choose("auto"))
    patterns = noisy_patterns(small, 100)
    assert [engine.search(patterns, EXACT).device for _ in range(3)] == ["cpu", "cpu", last_device]


@pytest.mark.parametrize("is_served", [False, pytest.param(True, marks=pytest.mark.long)])
def test_an_audit_leaves_a_found_gpu_empty_and_an_exact_run_uses_it(small, machine, tmp_path, is_served):
    scan = tmp_path / "scan.npy"
    np.save(scan, noisy_patterns(small, 48).reshape(6, 8, *small.description.shape))
    with ExitStack() as stack:
        if is_served:
            server = stack.enter_context(Server([small.path], "127.0.0.1:0", devices=Devices.choose("auto")))
        searcher = stack.enter_context(connect(server.address) if is_served else embed(small))
        fast = index_scan(scan, searcher).run_record
        assert (fast.device, fast.audit.points) == ("cpu", 32)
        assert [card.peak for card in machine.cards] == [0, 0]
        assert index_scan(scan, searcher, Settings(search=EXACT)).run_record.device == "gpu"
        assert searcher.search_with(np.load(scan)[0], EXACT).device == "gpu"


def test_gpus_that_are_asked_for_search_by_default_and_share_the_entries(small, machine):
    engine = Engine(small, Devices.choose("gpu"))
    patterns = noisy_patterns(small, 5)
    hits = engine.search(patterns)
    assert (hits.options.mode, hits.device) == ("exact", "gpu")
    assert_same_hits(hits, Engine(small).search(patterns, EXACT))
    for card in machine.cards:
        assert card.used - SCRATCH_BYTES == pytest.approx(entry_bytes(small) / 2, rel=0.01)
    with pytest.raises(DeviceError, match="no GPU 2"):
        Devices.choose("gpu", gpus=[2])


@pytest.mark.long
def test_a_gpu_that_is_not_named_is_untouched(small, cold_stand_ins):
    engine = Engine(small, Devices.choose(gpus=[1]))
    for options in (EXACT, RAW, IVF):
        assert engine.search(noisy_patterns(small, 3), options).device == "gpu"
    del engine
    wait_until(lambda: cold_stand_ins.cards[1].used == 0)
    assert [card.touched for card in cold_stand_ins.cards] == [0, 1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "float16"), [(EXACT, False), (EXACT, True), (RAW, False), (SearchOptions(mode="ivf", nlist=16), False)]
)
def test_the_memory_that_is_asked_for_is_the_peak(small, machine, monkeypatch, options, float16):
    asked = []
    monkeypatch.setattr(gpu.Gpu, "require", lambda self, size_bytes, *words: asked.append(size_bytes))
    Engine(small, Devices.choose(gpus=[0], float16=float16)).search(noisy_patterns(small, 300), options)
    assert machine.cards[0].peak - SCRATCH_BYTES == pytest.approx(asked[-1], rel=0.02)


def test_memory_is_checked_before_anything_is_loaded(small, machine, caplog):
    leave_free(machine.cards[1], OVERHEAD + 0.4 * entry_bytes(small))
    with pytest.raises(DeviceError, match=r"on GPU 1, .* `float16=True`"):
        Engine(small, Devices.choose("gpu"))
    engine = Engine(small, Devices.choose("auto"))
    assert engine.device == engine.search(noisy_patterns(small, 2), EXACT).device == "cpu"
    assert "instead of the GPU" in caplog.text
    assert [card.peak for card in machine.cards] == [0, 0]
    assert Engine(small, Devices.choose("gpu", float16=True)).search(noisy_patterns(small, 2)).device == "gpu"


def test_indexes_take_turns_on_a_gpu_with_room_for_one(small, machine):
    leave_free(machine.cards[0], OVERHEAD + 1.05 * entry_bytes(small))
    engine = Engine(small, Devices.choose(gpus=[0]))
    patterns = noisy_patterns(small, 4)
    for options in (EXACT, RAW, EXACT):
        hits = engine.search(patterns, options)
        assert hits.device == "gpu"
        assert_same_hits(hits, Engine(small).search(patterns, options))
    assert machine.cards[0].peak < SCRATCH_BYTES + 1.05 * entry_bytes(small)


@pytest.mark.parametrize("options", [EXACT, RAW, IVF])
@pytest.mark.long
def test_an_index_that_finds_its_memory_taken_falls_back_unless_the_gpu_was_asked_for(small, machine, caplog, options):
    found = Engine(small, Devices.choose("auto"))
    asked_for = Engine(small, Devices.choose("gpu"))
    leave_free(machine.cards[1], SCRATCH_BYTES)
    patterns = noisy_patterns(small, 4)
    assert found.search(patterns[:0], options).device == "cpu"  # which is how a run learns the device to record
    assert_same_hits(found.search(patterns, options), Engine(small).search(patterns, options))
    assert caplog.text.count("instead of the GPU") == 1
    with pytest.raises(DeviceError, match=r"need .* on GPU 1"):
        asked_for.search(patterns, options)
    machine.cards[1].taken = 0
    assert asked_for.search(patterns, options).device == "gpu"


@pytest.mark.parametrize("free_bytes", [SCRATCH_BYTES // 2, SCRATCH_BYTES + 1_000_000])
@pytest.mark.long
def test_memory_that_runs_out_during_loading_is_all_given_back(small, machine, monkeypatch, free_bytes):
    monkeypatch.setattr(gpu.Gpu, "require", lambda *arguments: None)
    engine = Engine(small, Devices.choose("gpu"))
    leave_free(machine.cards[1], free_bytes)
    with pytest.raises(DeviceError, match="GPU 1 ran out of memory"):
        engine.search(noisy_patterns(small, 2))
    wait_until(lambda: [card.used for card in machine.cards] == [0, 0])
    machine.cards[1].taken = 0
    assert engine.search(noisy_patterns(small, 2)).device == "gpu"


@pytest.mark.long
def test_a_wide_ivf_search_keeps_within_the_working_memory(small, machine):
    engine = Engine(small, Devices.choose(gpus=[0]))
    options = SearchOptions(k=85, mode="ivf", nlist=2048, nprobe=2048)
    patterns = noisy_patterns(small, 64)  # At once they would take 64 × 2,048 × 510 × 12 bytes, which is 0.8 GB.
    engine.search(patterns[:0], options)
    loaded = machine.cards[0].used
    hits = engine.search(patterns, options)
    assert hits.device == "gpu" and machine.cards[0].peak == loaded
    np.testing.assert_array_equal(hits.ids, Engine(small).search(patterns, options).ids)


@pytest.mark.long
def test_ivf_serves_every_k_and_the_stand_in_knows_why_long_shortlists_stay_on_the_cpu(small, machine, monkeypatch):
    engine, on_cpu = Engine(small, Devices.choose(gpus=[0])), Engine(small)
    patterns = noisy_patterns(small, 3)
    for k in (1, 21, 22, 42, 43, 85, 86, 170, 171, 512, 513, 2048):  # each side of every length of FAISS's queues
        hits = engine.search(patterns, SearchOptions(k=k, mode="ivf"))
        assert hits.device == ("gpu" if k <= 85 else "cpu")
        np.testing.assert_array_equal(hits.ids, on_cpu.search(patterns, hits.options).ids)
    monkeypatch.setattr("indexsvc.search.engine.MAX_IVF_SHORTLIST", 2048)
    with pytest.raises(DeviceError, match="GPU 0 failed"):
        engine.search(patterns, SearchOptions(k=86, mode="ivf"))


@pytest.mark.long
def test_only_the_last_few_indexes_are_kept(small, machine, monkeypatch):
    monkeypatch.setattr(gpu_search, "_KEPT_INDEXES", 1)
    engine = Engine(small, Devices.choose(gpus=[0]))
    for options in (EXACT, RAW):
        engine.search(noisy_patterns(small, 1), options)
    assert machine.cards[0].peak < SCRATCH_BYTES + 1.05 * entry_bytes(small)


def test_many_threads_and_dictionaries_share_a_gpu(small, devices):
    engines = [Engine(small, devices) for _ in range(2)]
    patterns = noisy_patterns(small, 6)
    modes = [EXACT, IVF, RAW]
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda n: engines[n % 2].search(patterns, modes[n % 3]), range(18)))
    for n, hits in enumerate(answers):
        assert_same_hits(hits, answers[n % 3])
    np.testing.assert_array_equal(answers[0].ids, Engine(small).search(patterns, EXACT).ids)


@pytest.mark.long
def test_a_retired_dictionary_is_freed_only_between_the_searches_of_another(small, machine):
    card = machine.cards[0]
    staying = Engine(small, Devices.choose(gpus=[0]))
    patterns = noisy_patterns(small, 4)
    expected = staying.search(patterns)
    one_dictionary = card.used
    retired = Engine(small, Devices.choose(gpus=[0]))
    retired.search(patterns)
    two_dictionaries = card.used

    card.fault = HANG
    card.touched = 0
    with ThreadPoolExecutor(1) as pool:
        search = pool.submit(staying.search, patterns)
        try:
            wait_until(lambda: card.touched)
            del retired
            gc.collect()
            assert card.used == two_dictionaries
        finally:
            card.fault = 0
    assert_same_hits(search.result(), expected)
    wait_until(lambda: card.used == one_dictionary)


@pytest.mark.parametrize("options", [EXACT, IVF])
def test_the_cpu_prepares_and_rescores_while_the_gpu_searches(small, machine, monkeypatch, options):
    """The GPU's search of batch n is made to last until batch n + 1 is prepared and batch n − 1 is rescored."""
    monkeypatch.setattr("indexsvc.search.engine._MAX_GPU_BATCH", 2)
    patterns = noisy_patterns(small, 6)
    engine = Engine(small, Devices.choose("gpu"))
    expected = engine.search(patterns, options)
    done = {"_queries": 0, "_rescore": 0, "_shortlist": 0}
    changed = threading.Condition()

    def cpu_has_gone_on():
        batch = done["_shortlist"]
        return done["_queries"] >= min(batch + 2, 3) and done["_rescore"] >= batch

    def count_calls(owner, name):
        method = getattr(owner, name)

        def counted(*arguments):
            result = method(*arguments)
            with changed:
                assert name != "_shortlist" or changed.wait_for(cpu_has_gone_on, 30)
                done[name] += 1
                changed.notify_all()
            return result

        monkeypatch.setattr(owner, name, counted)

    count_calls(Engine, "_queries")
    count_calls(Engine, "_rescore")
    count_calls(gpu_search.GpuSearch, "_shortlist")
    assert_same_hits(engine.search(patterns, options), expected)
    assert set(done.values()) == {3}


def test_blank_patterns_keep_their_rows_in_any_batch(small, machine, monkeypatch):
    monkeypatch.setattr("indexsvc.search.engine._MAX_GPU_BATCH", 2)
    patterns = noisy_patterns(small, 9)
    patterns[[0, 2, 3, 8]] = 0
    assert_same_hits(Engine(small, Devices.choose("gpu")).search(patterns), Engine(small).search(patterns, EXACT))


def test_the_check_passes_a_sound_gpu(small, devices):
    checks = check_gpu(small, devices, 50)
    assert len(checks) == 3 and all(check.passed and check.same_best == 1 for check in checks)


@pytest.mark.long
def test_the_check_holds_one_index_at_a_time_and_times_every_mode(small, machine):
    table = run("check-gpu", small.path, "--patterns", 20, "--gpus", 0).stdout
    assert machine.cards[0].peak < SCRATCH_BYTES + 1.05 * entry_bytes(small)
    assert table.count("good") == 3 and "fast, compensated" in table and "Quickest: --search " in table
    checks = json.loads(run("check-gpu", small.path, "--patterns", 20, "--json").stdout)
    assert all(check["fast_per_second"] > 0 for check in checks)


@pytest.mark.long
def test_the_check_fails_a_gpu_that_errs(small, machine, monkeypatch):
    search = gpu.GpuIndex.search
    monkeypatch.setattr(gpu.GpuIndex, "search", lambda self, vectors, *rest: search(self, -vectors, *rest))
    assert "differ from the CPU's" in refused("check-gpu", small.path, "--patterns", 20)


@pytest.mark.long
def test_the_check_never_passes_by_falling_back(small, machine):
    leave_free(machine.cards[0], 1_000_000)
    with pytest.raises(DeviceError, match="on GPU 0"):
        check_gpu(small, Devices.choose("auto"), 5)


def test_the_check_needs_some_patterns(small):
    with pytest.raises(InputError, match="1 to 100,000"):
        check_gpu(small, Devices.choose("cpu"), 0)
