"""The limit on what a server builds for its clients."""

import gc
import itertools
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from indexsvc.dictionary import build_ring_dictionary
from indexsvc.errors import BusyError, InputError
from indexsvc.search import SearchOptions, ivf, memory
from indexsvc.search.memory import Need, SearchMemory
from indexsvc.server import Server
from indexsvc_client import connect


class Built:
    pass


@pytest.mark.parametrize("seed", range(5))
def test_the_limit_holds_for_any_sequence_of_clients(seed):
    kept = SearchMemory(1000)
    alive, lock, most = weakref.WeakKeyDictionary(), threading.Lock(), [0]

    def build(size):
        with lock:
            alive[built := Built()] = size
            most[0] = max(most[0], sum(alive.values()))
        return built

    def client(number):
        rng = np.random.default_rng([seed, number])
        answered = 0
        for size in rng.choice(range(100, 700, 50), 60).tolist():
            try:
                with kept.holding(Need(size, "It", lambda size=size: build(size), size), size % 100 == 0) as built:
                    answered += alive[built.result()] == size
                    del built
            except BusyError:
                continue
        return answered

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(client, range(4))) > 20
    assert 600 < most[0] <= 1000 and kept.size_bytes <= 1000


def test_what_is_idle_is_trimmed_and_what_failed_is_tried_again(monkeypatch):
    monkeypatch.setattr(memory, "_KEPT_BYTES", 250)
    kept = SearchMemory()
    for key in range(4):
        with kept.holding(Need(key, "It", Built, 100), is_slow=False):
            pass
    kept.trim()
    assert kept.size_bytes == 400  # They were used a moment ago.
    monkeypatch.setattr(memory, "_IDLE_AFTER_S", 0)
    kept.trim()
    assert kept.size_bytes == 200
    with pytest.raises(ZeroDivisionError), kept.holding(Need("k", "It", lambda: 1 / 0, 1), is_slow=True) as built:
        built.result()
    with kept.holding(Need("k", "It", lambda: 7, 1), is_slow=True) as built:
        assert built.result() == 7


@pytest.fixture(scope="module")
def library(master, tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    for number, name in enumerate("ABC"):
        other = replace(
            master, phase=replace(master.phase, name=name), hemispheres=master.hemispheres ** (1 + number / 4)
        )
        build_ring_dictionary(other, folder / name, grid=20)
    return folder


def test_a_server_evicts_sets_and_their_inverted_files(library, monkeypatch):
    trained = weakref.WeakSet()
    train = ivf.Ivf._train

    def counted(*arguments):
        trained.add(index := train(*arguments))
        return index

    monkeypatch.setattr(ivf.Ivf, "_train", counted)
    options = SearchOptions(k=3, mode="ivf", nlist=4, nprobe=4)
    with Server([], "127.0.0.1:0", watch=library, memory_bytes=90 << 20) as server:

        def search(names):
            with connect(server.address, "+".join(names)) as client:
                return client.search_with(client.entries([5, 3000]), options).ids[:, 0].tolist()

        sets = [*itertools.permutations("ABC", 2)]
        with ThreadPoolExecutor(3) as pool:
            assert [*map(search, sets), *pool.map(search, sets)] == [[5, 3000]] * 12
        gc.collect()
        assert 0 < len(trained) < 6 and server._memory.size_bytes <= 90 << 20
        with pytest.raises(InputError, match=r"ivf mode for A\+B\+C would take .* `memory_bytes`"):
            search("ABC")
