"""Whatever is done to a served dictionary's folder, the answers are right and the server lives."""

import errno
import os
import shutil
import signal
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from indexsvc.dictionary import build_dictionary
from indexsvc.errors import DictionaryChangedError, UnknownDictionaryError
from indexsvc.search import Devices
from indexsvc.search.memory import SearchMemory
from indexsvc.server import catalog as catalog_module
from indexsvc.server.catalog import Catalog
from indexsvc_client import connect, embed
from tests.helpers import assert_same_hits, noisy_patterns, serving, wait_until

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture(scope="module")
def other(small, master, tmp_path_factory):
    return build_dictionary(master, small.description.detector, tmp_path_factory.mktemp("other") / "d", grid=10)


@pytest.fixture
def folder(small, tmp_path):
    return shutil.copytree(small.path, tmp_path / "served/nickel")


@pytest.fixture(params=["named", "watched"])
def catalog(request, folder):
    return (
        Catalog([folder], None, Devices(), SearchMemory())
        if request.param == "named"
        else Catalog([], folder.parent, Devices(), SearchMemory())
    )


def engine_of(catalog, fingerprint=""):
    with catalog.using("nickel", fingerprint) as engine:
        return engine


def served_fingerprints(client):
    return [served["fingerprint"] for served in client.status()["dictionaries"]]


def test_files_that_are_written_over_retire_it_until_they_are_whole(catalog, folder, small, other, caplog):
    patterns = noisy_patterns(small, 3)
    engine = engine_of(catalog)
    for path in folder.glob("*.npy"):
        path.write_bytes(b"")
    assert_same_hits(engine.search(patterns), embed(small, "cpu").search(patterns))
    catalog.refresh()
    assert "Retired nickel: the files in" in caplog.text
    with pytest.raises(DictionaryChangedError, match="written over"):
        engine_of(catalog)

    shutil.copytree(other.path, folder, dirs_exist_ok=True)
    catalog.refresh()
    assert_same_hits(engine_of(catalog).search(patterns), embed(other, "cpu").search(patterns))
    with pytest.raises(DictionaryChangedError, match="has changed"):
        engine_of(catalog, small.description.fingerprint)


def test_a_damaged_folder_is_not_read_again_every_second(catalog, folder, monkeypatch):
    with (folder / "entry_codes.npy").open("r+b") as file:
        file.seek(1000)
        file.write(bytes(1000))
    attempts = []
    load = catalog_module.open_private_copy
    monkeypatch.setattr(catalog_module, "open_private_copy", lambda *given: attempts.append(given) or load(*given))
    for _ in range(3):
        catalog.refresh()
    assert (len(attempts), catalog.engines) == (1, {})
    catalog.refresh(reload=True)
    assert (len(attempts), catalog.engines) == (2, {})


def test_the_same_content_again_interrupts_nobody(catalog, folder, small):
    engine = engine_of(catalog)
    shutil.copytree(small.path, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    catalog.refresh()
    assert engine_of(catalog) is engine


def test_only_a_watched_dictionary_goes_with_its_folder(folder):
    named = Catalog([folder], None, Devices(), SearchMemory())
    watched = Catalog([], folder.parent, Devices(), SearchMemory())
    shutil.rmtree(folder)
    named.refresh()
    watched.refresh()
    assert list(named.engines) == ["nickel"]
    with pytest.raises(UnknownDictionaryError):
        engine_of(watched)


def test_with_no_room_for_a_temporary_file_it_is_kept_in_memory(folder, small, monkeypatch, caplog):
    def full():
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    engine = engine_of(Catalog([folder], None, Devices(), SearchMemory()))
    (folder / "entry_remainders.npy").write_bytes(b"")
    patterns = noisy_patterns(small, 3)
    assert_same_hits(engine.search(patterns), embed(small, "cpu").search(patterns))
    assert "in memory" in caplog.text


@pytest.mark.long
def test_copying_over_a_busy_server(folder, small, other):
    patterns = noisy_patterns(small, 200)
    expected = {mode: embed(small, "cpu").search(patterns, mode=mode) for mode in ("fast", "exact")}
    busy = threading.Event()

    def search_until_refused(mode):
        with connect(server.address, patience_s=0) as client, pytest.raises(DictionaryChangedError):
            busy.set()
            wait_until(lambda: assert_same_hits(client.search(patterns, mode=mode), expected[mode]))

    with serving(folder, "--device", "cpu") as server, connect(server.address) as lobby, ThreadPoolExecutor() as pool:
        searches = []
        for mode in expected:
            busy.clear()
            searches.append(pool.submit(search_until_refused, mode))
            assert busy.wait(60)
        wait_until(lambda: lobby.status()["patterns"])
        shutil.copytree(other.path, folder, dirs_exist_ok=True)
        for search in searches:
            search.result()
        wait_until(lambda: served_fingerprints(lobby) == [other.description.fingerprint])
        server.terminate()
        assert "Retired nickel" in server.stderr.read()


@posix
@pytest.mark.long
def test_sighup_serves_a_rebuilt_dictionary_on_the_same_connection(folder, small, master):
    with serving(folder) as server, connect(server.address, patience_s=0) as client:
        rebuilt = build_dictionary(master, small.description.detector, folder, grid=8).description
        assert any("Until a reload" in line for line in server.stderr)
        assert len(client.search(noisy_patterns(small, 2))) == 2
        server.send_signal(signal.SIGHUP)
        wait_until(lambda: served_fingerprints(client) == [rebuilt.fingerprint])
        server.terminate()
        assert server.wait(60) == 0
