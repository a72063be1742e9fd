import pytest

from indexsvc.dictionary import build_dictionary
from indexsvc.errors import DictionaryChangedError, UnavailableError
from indexsvc.server import Server
from indexsvc_client import connect, index_scan
from tests.helpers import assert_same_result, noisy_patterns, refused, serving


def searched(address):
    with connect(address) as client:
        return client.status()["patterns"]


def test_work_is_spread(small):
    with Server([small.path], "127.0.0.1:0") as first, Server([small.path], "127.0.0.1:0") as second:
        addresses = [first.address, second.address.replace("127.0.0.1", "localhost")]
        with connect(addresses) as client:
            for _ in range(20):
                client.search(noisy_patterns(small, 100))
        assert min(map(searched, addresses)) >= 600 and sum(map(searched, addresses)) == 2000
        assert "one at a time" in refused("status", "--server", ",".join(addresses))


@pytest.mark.long
def test_a_replica_killed_midway_changes_nothing(fine, server, scan_file, reference):
    with serving(fine.path) as doomed, connect(f"{doomed.address},{server.address}", "fine", patience_s=0) as client:
        client.in_flight = 2

        def progress(stage, done, total):
            if done:
                doomed.kill()

        assert_same_result(index_scan(scan_file, client, progress=progress), reference)
        assert doomed.poll() is not None


def test_replicas_with_other_dictionaries_are_refused(small, server, tmp_path):

    build_dictionary(small.master(0), small.description.detector, tmp_path / "small", grid=10)
    with Server([tmp_path / "small"], "127.0.0.1:0") as other, pytest.raises(DictionaryChangedError, match="differ"):
        connect([server.address, other.address], "small")


def test_a_replica_that_is_away_at_first(small, server, nobody, caplog):
    with connect([nobody, server.address], "small") as client:
        assert (client.search(noisy_patterns(small, 100)).ids >= 0).all()
    assert "without a replica" in caplog.text
    with pytest.raises(UnavailableError, match="refused"):
        connect([nobody, nobody.replace("127.0.0.1", "localhost")])
