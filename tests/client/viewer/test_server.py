"""The pages' server as a guest in someone's process: its port, its threads and its silence."""

import asyncio
import http.client
import logging
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from indexsvc.errors import InputError, UnavailableError
from indexsvc_client.viewer.loopback import Reply
from indexsvc_client.viewer.server import LoopbackServer
from tests.client.viewer.pages import content, fetch


def echo(path, query):
    if path == "/refused":
        raise InputError("That is refused.")
    if path == "/broken":
        raise KeyError("<b>")
    return Reply.of_json(query) if path in ("/", "/echo") else None


def served(answer=echo, port=0):
    return closing(LoopbackServer(answer, port, "the echo", str.upper))


def port_of(server):
    return urlsplit(server.url).port


@pytest.mark.parametrize(
    ("method", "path", "status", "content_type", "text"),
    [
        ("GET", "/echo?a=1&a=%C2%B5&blank=", 200, "application/json", '{"a": "\\u00b5"}'),
        ("GET", "/refused", 400, "text/plain; charset=utf-8", "THAT IS REFUSED."),
        ("GET", "/broken", 500, "text/plain; charset=utf-8", "That could not be shown: KeyError('<b>')"),
        ("GET", "/missing/", 404, "text/plain; charset=utf-8", "There is no such page."),
        ("POST", "/echo", 405, "text/plain; charset=utf-8", "Method Not Allowed"),
    ],
)
def test_every_answer_has_its_type_and_the_protective_headers(method, path, status, content_type, text):
    with served() as server, closing(http.client.HTTPConnection("127.0.0.1", port_of(server))) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        assert (response.status, response.headers["Content-Type"]) == (status, content_type)
        assert response.read().decode() == text
    assert response.headers["Cache-Control"] == "no-store"
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    assert response.headers["Cross-Origin-Resource-Policy"] == "same-origin"
    assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")


@pytest.mark.parametrize("site", ["cross-site", "same-site"])
def test_another_site_may_only_link_to_the_page(site):
    with served() as server:
        assert [fetch(server, path, headers={"Sec-Fetch-Site": site})[0] for path in ("/", "/echo")] == [200, 403]
        assert fetch(server, "/", host="other.example")[0] == 403


def test_a_busy_port_is_named_plainly():
    with served() as server, pytest.raises(UnavailableError) as refusal:
        served(port=port_of(server))
    assert str(refusal.value).lower() == f"cannot offer the echo on port {port_of(server)}: address already in use."


def test_a_slow_answer_holds_up_neither_others_nor_closing_and_is_still_sent():
    began = threading.Event()
    release = threading.Event()

    def slow(path, query):
        if path == "/":
            began.set()
            assert release.wait(30)
        return echo(path, query)

    with ThreadPoolExecutor(1) as pool, socket.socket() as idle:
        with served(slow) as server:
            idle.connect(("127.0.0.1", port_of(server)))
            waiting = pool.submit(content, server, "/")
            assert began.wait(30) and content(server, "/echo") == b"{}"
        with served(port=port_of(server)) as successor:
            assert content(successor, "/echo") == b"{}" and not waiting.done()
        release.set()
        assert waiting.result() == b"{}"


def test_closing_at_once_or_twice_frees_the_port():
    with served() as server:
        server.close()
    with served(port=port_of(server)) as successor:
        assert content(successor, "/") == b"{}"


def test_it_serves_beside_a_running_event_loop_as_in_a_notebook():
    async def cell():
        with served() as server:
            return content(server, "/")  # This blocks the notebook's loop.

    assert asyncio.run(cell()) == b"{}"


def test_it_is_silent_and_leaves_signals_and_other_servers_logs_alone(caplog, capfd):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    caplog.set_level(logging.INFO)
    with served() as server:
        assert fetch(server, "/broken")[0] == 500
        with socket.create_connection(("127.0.0.1", port_of(server))) as connection:
            connection.sendall(b"\x16\x03\x01 as if the address began with https\r\n\r\n")
            assert b" 400 " in connection.recv(100)
        assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers
        for name in ("uvicorn.error", "uvicorn.access"):
            logging.getLogger(name).info("the user's own server")
    assert caplog.messages == ["the user's own server"] * 2
    assert capfd.readouterr() == ("", "")


@pytest.mark.long
def test_the_libraries_wait_for_a_page_and_an_open_page_lets_python_end():
    script = """
import sys, urllib.request, indexsvc_client, indexsvc_cli.index
assert not {"starlette", "uvicorn"} & set(sys.modules)
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
print(opener.open(indexsvc_client.LivePage("scan", []).url).status)
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "200\n", "")
