"""Real processes, killed and paused in the middle of a scan."""

import os
import signal
import time

import pytest

from indexsvc_client import load_result
from indexsvc_client.result.journal import read_journal
from tests.helpers import assert_same_result, process, serving, wait_until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


class Microscope:
    """Writes a scan as far as it is told to, which puts each outage in the middle of the run."""

    def __init__(self, scan_file, folder):
        self.content, self.path, self.out = scan_file.read_bytes(), folder / "live.npy", folder / "r.h5"
        self.journal = folder / "r.h5.partial"

    def acquire(self, points):
        with self.path.open("ab") as file:
            file.write(self.content[file.tell() : 128 + 1024 * points])

    def await_stored(self, points):
        wait_until(lambda: self.journal.exists() and len(read_journal(self.journal)[1]) >= points)

    def client(self, server, *more):
        return process(
            "index", self.path, "--follow", "--server", server.address, "--out", self.out, "--no-pictures", *more
        )


@pytest.fixture
def microscope(scan_file, tmp_path):
    return Microscope(scan_file, tmp_path)


@pytest.mark.long
def test_a_pause_then_kill_9_of_the_server_and_of_the_client(microscope, fine, reference):
    with serving(fine.path) as first, microscope.client(first) as client:
        microscope.acquire(200)
        microscope.await_stored(200)
        first.send_signal(signal.SIGSTOP)
        microscope.acquire(400)
        time.sleep(0.5)
        first.send_signal(signal.SIGCONT)
        microscope.await_stored(400)

        first.send_signal(signal.SIGSTOP)  # so that requests are in flight when it dies
        microscope.acquire(700)
        time.sleep(0.3)
        first.kill()
        first.wait()
        with serving(fine.path, listen=first.address) as second:
            microscope.await_stored(700)
            microscope.acquire(1300)
            client.kill()
            client.wait()
            assert "Lost the server" in client.stderr.read()
            assert not microscope.out.exists() and len(load_result(microscope.journal)) >= 700

            with microscope.client(second, "--resume") as resumed:
                microscope.await_stored(1300)
                assert len(read_journal(microscope.journal)[1]) == 1300
                microscope.acquire(len(reference))
                assert resumed.wait(60) == 0, resumed.stderr.read()
    assert_same_result(load_result(microscope.out), reference)
    assert not microscope.journal.exists()


@pytest.mark.long
def test_a_server_that_returns_with_another_dictionary_is_refused(microscope, fine, small, tmp_path):
    (tmp_path / "fine").symlink_to(small.path)
    with serving(fine.path) as first, microscope.client(first) as client:
        microscope.acquire(100)
        microscope.await_stored(100)
        first.kill()
        first.wait()
        microscope.acquire(200)
        with serving(tmp_path / "fine", listen=first.address):
            assert client.wait(60) == 1
        message = client.stderr.read()
    assert "has changed on the server" in message and "Traceback" not in message
    assert len(load_result(microscope.journal)) == 100


@pytest.mark.long
def test_ctrl_c_ends_a_live_run_with_a_result(microscope, server):
    with microscope.client(server, "--dictionary", "fine") as client:
        microscope.acquire(100)
        microscope.await_stored(100)
        client.send_signal(signal.SIGINT)
        assert client.wait(60) == 0
    assert len(load_result(microscope.out)) == 100
