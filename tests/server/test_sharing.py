"""Several clients on one real server."""

import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

from indexsvc.dictionary import build_dictionary
from indexsvc.errors import DictionaryChangedError, UnavailableError, UnknownDictionaryError
from indexsvc.server import Limits, Server
from indexsvc.wire.messages import fill_array, to_hits
from indexsvc.wire.v1 import index_pb2 as pb
from indexsvc.wire.v1.index_pb2_grpc import IndexStub
from indexsvc_client import connect, embed
from tests.helpers import assert_same_hits, noisy_patterns, serving, wait_until

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def channel_to(address):
    return grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)])


def request(name, patterns, **options):
    message = pb.SearchRequest(dictionary={"name": name}, options=options)
    fill_array(message.patterns, patterns)
    return message


@pytest.mark.long
def test_answers_do_not_depend_on_who_else_is_connected(server, fine, searcher):
    patterns = (10 * noisy_patterns(fine, 96, signal=0.35)).astype(np.uint8)
    expected = {mode: searcher.search(patterns, mode=mode) for mode in ("fast", "exact")}

    def work(number):
        mode = "exact" if number % 3 == 0 else "fast"
        rows = slice(8 * number, 8 * number + 8)
        with connect(server.address, "fine") as client:
            together.wait()
            for _ in range(2 if mode == "exact" else 20):
                mine = patterns[rows].astype(np.float32 if number % 2 else np.uint8)
                assert_same_hits(client.search(mine, mode=mode, live=number == 1), expected[mode][rows])

    together = threading.Barrier(12)
    with connect(server.address) as watcher, ThreadPoolExecutor(12) as pool:
        before = watcher.status()["batches"]
        list(pool.map(work, range(12)))
        assert watcher.status()["batches"] - before < 4 * 2 + 8 * 20


def test_expired_and_cancelled_work_is_dropped(server, fine):
    slow = request("fine", np.tile(noisy_patterns(fine, 100), (40, 1, 1)), mode=pb.MODE_EXACT)
    with channel_to(server.address) as channel, connect(server.address) as watcher:
        before = watcher.status()
        cancelled = IndexStub(channel).Search.future(slow)
        wait_until(lambda: watcher.status()["queued_patterns"])
        cancelled.cancel()
        with pytest.raises(grpc.RpcError, match="DEADLINE_EXCEEDED"):
            IndexStub(channel).Search(slow, timeout=1)
        wait_until(lambda: watcher.status()["dropped_requests"] == before["dropped_requests"] + 2)
        after = watcher.status()
    assert (after["queued_patterns"], after["patterns"]) == (0, before["patterns"])


def test_a_rate_limit_refuses_calls_but_slows_streams_and_our_client(small):
    patterns = noisy_patterns(small, 300)
    with Server([small.path], "127.0.0.1:0", limits=Limits(patterns_per_second=1000)) as server:
        with channel_to(server.address) as channel:
            stub = IndexStub(channel)
            message = request("", np.tile(patterns, (5, 1, 1)), k=1)
            stub.Search(message)
            with pytest.raises(grpc.RpcError, match="1,000 patterns a second") as error:
                for _ in range(10):
                    stub.Search(message)
            assert ("indexsvc-error", "busy") in error.value.trailing_metadata()
            assert len(list(stub.SearchStream(iter([request("", patterns)] * 2)))) == 2
        with connect(server.address, patience_s=0) as client:
            assert len(client.search(np.tile(patterns, (6, 1, 1)))) == 1800


def test_streams_are_limited(small):
    done = threading.Event()

    def idle():
        yield request("", noisy_patterns(small, 1))
        done.wait(60)

    with Server([small.path], "127.0.0.1:0", limits=Limits(streams_per_client=2)) as server:
        with channel_to(server.address) as hog, channel_to(server.address) as other:
            streams = [IndexStub(hog).SearchStream(idle()) for _ in range(2)]
            assert all(next(stream).ids.data for stream in streams)
            with pytest.raises(grpc.RpcError, match="2 for each client"):
                next(IndexStub(hog).SearchStream(idle()))
            assert next(IndexStub(other).SearchStream(idle())).ids.data
        done.set()


@pytest.mark.long
def test_a_stalled_reader_a_malformed_message_and_a_wrong_token_harm_nobody(small, tmp_path):
    (tmp_path / "tokens").write_text(f"good {'g' * 16}\nclumsy {'c' * 16}\n")
    patterns = noisy_patterns(small, 200)
    clumsy = (("authorization", f"Bearer {'c' * 16}"),)
    with serving(small.path, "--tokens", tmp_path / "tokens") as server, channel_to(server.address) as channel:
        with connect(server.address, token="g" * 16) as client:
            stalled = IndexStub(channel).SearchStream(iter([request("", patterns, k=500)] * 500), metadata=clumsy)
            wait_until(lambda: client.status()["patterns"])
            for content, metadata, code in ((b"\xff", clumsy, "INVALID_ARGUMENT"), (b"", None, "UNAUTHENTICATED")):
                with pytest.raises(grpc.RpcError, match=code):
                    channel.unary_unary("/indexsvc.v1.Index/Search")(content, metadata=metadata)
            for _ in range(30):
                assert_same_hits(client.search(patterns), embed(small).search(patterns))
            use = {entry["name"]: entry for entry in client.status()["clients"]}
            assert use["clumsy"]["patterns"] < 200 * 100  # The server has stopped reading its requests.
            assert_same_hits(to_hits(next(stalled)), embed(small).search(patterns, k=500))
            stalled.cancel()
        server.terminate()
        log = server.stderr.read()
    assert "Refused clumsy" in log and "Traceback" not in log and "c" * 16 not in log


@pytest.mark.long
def test_dictionaries_come_and_go_without_a_restart(small, master, tmp_path):
    patterns = noisy_patterns(small, 2)
    with Server(listen="127.0.0.1:0", watch=tmp_path) as server, connect(server.address) as lobby:
        assert lobby.dictionaries() == []
        (tmp_path / "half-copied").mkdir()
        shutil.copy(small.path / "manifest.json", tmp_path / "half-copied")
        shutil.copytree(small.path, tmp_path / "nickel")
        assert wait_until(lobby.dictionaries) == ["nickel"]
        client = lobby.using("nickel")
        assert_same_hits(client.search(patterns), embed(small).search(patterns))

        rebuilt = build_dictionary(master, small.description.detector, tmp_path / "nickel", grid=10).description
        wait_until(lambda: [d["fingerprint"] for d in lobby.status()["dictionaries"]] == [rebuilt.fingerprint])
        with pytest.raises(DictionaryChangedError, match="has changed on the server"):
            client.search(patterns)
        assert lobby.using("nickel").search(patterns).ids.max() < rebuilt.entries

        shutil.rmtree(tmp_path / "nickel")
        wait_until(lambda: not lobby.dictionaries())
        with pytest.raises(UnknownDictionaryError):
            client.search(patterns)


@posix
@pytest.mark.long
def test_sigterm_finishes_the_work_in_hand_and_refuses_more(fine, searcher):
    patterns = noisy_patterns(fine, 500)
    with serving(fine.path) as server, connect(server.address, patience_s=0) as client, ThreadPoolExecutor() as pool:
        pending = pool.submit(client.search, patterns, mode="exact")
        wait_until(lambda: client.status()["queued_patterns"])
        server.send_signal(signal.SIGTERM)
        with pytest.raises(UnavailableError):
            wait_until(lambda: not len(client.search(patterns[:1])))
        np.testing.assert_array_equal(pending.result().ids[:20], searcher.search(patterns[:20], mode="exact").ids)
        assert server.wait(60) == 0
