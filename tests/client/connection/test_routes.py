"""Proxies and host names. Every connection stays on loopback."""

import socket
import sys
import threading
from contextlib import suppress
from select import select
from socketserver import StreamRequestHandler, ThreadingTCPServer

import pytest

from indexsvc.errors import UnavailableError
from indexsvc.server import Server
from indexsvc_client import connect
from tests.helpers import noisy_patterns

# The system's resolver reads this as 127.0.0.1, but our client takes it for some other machine.
LOCAL_NAME = "127.1"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason=f"needs a resolver that knows {LOCAL_NAME}")


class Tunnel(StreamRequestHandler):
    """An HTTP proxy that notes what it is asked for, and either refuses or connects to its one upstream port."""

    def handle(self):
        self.server.asked.append(self.rfile.readline().split()[1].decode())
        while self.rfile.readline().strip():
            pass
        if self.server.upstream is None:
            self.wfile.write(b"HTTP/1.0 403 Forbidden\r\n\r\n")
            return
        with socket.create_connection(("127.0.0.1", self.server.upstream)) as far, suppress(OSError):
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
            opposite = {far: self.connection, self.connection: far}
            while content := (source := select(list(opposite), [], [])[0][0]).recv(1 << 16):
                opposite[source].sendall(content)


@pytest.fixture
def proxy(monkeypatch):
    for name in ("grpc_proxy", "https_proxy", "http_proxy", "no_proxy", "no_grpc_proxy"):
        monkeypatch.delenv(name, raising=False)
    with ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as running:
        running.daemon_threads = True
        running.asked = []
        running.upstream = None
        running.url = f"http://127.0.0.1:{running.server_address[1]}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture(scope="module")
def addresses(small):
    with Server([small.path], "127.0.0.1:0") as first, Server([small.path], "127.0.0.1:0") as second:
        yield [server.address.replace("127.0.0.1", LOCAL_NAME) for server in (first, second)]


@pytest.mark.parametrize("variable", ["http_proxy", "https_proxy"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_web_proxy_is_not_used(addresses, small, proxy, monkeypatch, variable, count):
    monkeypatch.setenv(variable, proxy.url)
    with connect(addresses[:count], patience_s=0) as client:
        assert len(client.search(noisy_patterns(small, 2))) == 2
    assert proxy.asked == []


def test_grpc_proxy_is_obeyed_and_named_when_it_fails(addresses, proxy, monkeypatch):
    monkeypatch.setenv("grpc_proxy", proxy.url)
    with pytest.raises(UnavailableError, match=r"the proxy did not pass .* grpc_proxy is set") as failure:
        connect(addresses[0])
    assert "TLS" not in str(failure.value)
    proxy.upstream = int(addresses[0].split(":")[1])
    with connect(addresses[0]) as client:
        assert client.dictionaries() == ["small"]
    assert set(proxy.asked) == {addresses[0]}


def test_a_failure_says_how_to_use_the_proxy_that_was_passed_by(nobody, proxy, monkeypatch):
    monkeypatch.setenv("http_proxy", proxy.url)
    with pytest.raises(UnavailableError, match=r"refused.* http_proxy is not used.* set grpc_proxy"):
        connect(nobody.replace("127.0.0.1", LOCAL_NAME))


def test_names_go_to_the_systems_resolver_and_an_unknown_one_is_called_that(proxy):
    too_long_for_dns = "x" * 70 + ".invalid"  # The resolver refuses it without asking any server.
    with pytest.raises(UnavailableError, match="host name is unknown") as failure:
        connect(f"{too_long_for_dns}:1")
    assert "getaddrinfo" in failure.value.__context__.details()
