"""A small HTTP server that only this computer can reach."""

import contextlib
import json
import logging
import math
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple, Self
from urllib.parse import parse_qsl, urlsplit

from indexsvc.errors import IndexsvcError, InputError, UnavailableError
from indexsvc.files import os_reason

_log = logging.getLogger(__name__)

_ADDRESS = "127.0.0.1"
_OWN_HOST_NAMES = (_ADDRESS, "localhost")
_SHUTDOWN_POLL_S = 0.05  # how often the server checks whether it has been closed
_REQUEST_TIMEOUT_S = 10  # A connection that is silent for this long is dropped.
_LARGEST_WHOLE = 2**31 - 1
_HEADERS = {
    "Cache-Control": "no-store",
    # A page may load nothing from elsewhere, run no script that is written into it, and lie in no other page.
    "Content-Security-Policy": (
        "default-src 'none'; img-src 'self' blob: data:; connect-src 'self'; script-src 'self'; style-src 'self'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Reply(NamedTuple):
    """The answer to a request."""

    content_type: str
    content: bytes

    @classmethod
    def of_json(cls, plain: object) -> Self:
        """The answer that holds some plain values."""
        return cls("application/json", json.dumps(plain, allow_nan=False).encode())


class Query(dict[str, str]):
    """The values that follow the "?" of a request. One that is missing or malformed raises `InputError`."""

    def __missing__(self, name: str) -> str:
        raise InputError(f"The request has no {name}.")

    def number(self, name: str) -> float:
        """A finite number."""
        text = self[name]
        with contextlib.suppress(ValueError):
            if math.isfinite(value := float(text)):
                return value
        raise InputError(f"The {name} must be a number.")

    def whole(self, name: str) -> int:
        """A whole number from 0."""
        value = self.number(name)
        if not (value.is_integer() and 0 <= value <= _LARGEST_WHOLE):
            raise InputError(f"The {name} must be a whole number from 0.")
        return int(value)

    def position(self, prefix: str = "") -> tuple[int, int]:
        """A row and a column of the map."""
        return self.whole(f"{prefix}row"), self.whole(f"{prefix}col")


class LoopbackServer(ThreadingHTTPServer):
    """Answers GET requests on 127.0.0.1, from background threads, until it is closed.

    Args:
        answer: Gives the reply for a path and a query, or None if there is no such path.
        port: With 0 a free one is picked.
        subject: What is served, for the message if the port cannot be used.
        wording: Rewrites the message of an error from `answer`, which is sent as plain text.

    Raises:
        InputError: `port` is not from 0 to 65535.
        UnavailableError: The port is taken, or may not be used.
    """

    def __init__(
        self, answer: Callable[[str, Query], Reply | None], port: int, subject: str, wording: Callable[[str], str]
    ) -> None:
        if not 0 <= port <= 65_535:
            raise InputError(f"A port is between 0 and 65535, not {port}.")
        try:
            super().__init__((_ADDRESS, port), _Handler)
        except OSError as error:
            raise UnavailableError(f"Cannot offer {subject} on port {port}: {os_reason(error)}.") from error
        self.answer = answer
        self.wording = wording
        self.url = f"http://{_ADDRESS}:{self.server_port}/"
        threading.Thread(target=self.serve_forever, args=(_SHUTDOWN_POLL_S,), name="indexsvc-page", daemon=True).start()

    def close(self) -> None:
        """Stop answering, and free the port."""
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: LoopbackServer
    timeout = _REQUEST_TIMEOUT_S

    def do_GET(self) -> None:
        """Answer one request."""
        address = urlsplit(self.path)
        if self._is_foreign(address.path):
            self._refuse(HTTPStatus.FORBIDDEN, "This page answers only itself.")
            return
        try:
            reply = self.server.answer(address.path, Query(parse_qsl(address.query)))
        except IndexsvcError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, self.server.wording(str(error)))
        except Exception as error:  # A fault in a picture must not spoil the terminal of a run.
            _log.debug("The page could not answer %s.", address.path, exc_info=True)
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, f"That could not be shown: {error!r}")
        else:
            if reply is None:
                self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
            else:
                self._send(HTTPStatus.OK, reply)

    def _is_foreign(self, path: str) -> bool:
        """Another site could point a name of its own at 127.0.0.1, or ask for work. It may only link to the page."""
        host_name = self.headers.get("Host", "").rsplit(":", 1)[0].lower()
        is_from_elsewhere = self.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        return host_name not in _OWN_HOST_NAMES or (is_from_elsewhere and path != "/")

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, Reply("text/plain; charset=utf-8", reason.encode(errors="replace")))

    def _send(self, status: HTTPStatus, reply: Reply) -> None:
        self.send_response(status)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(reply.content)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.content)

    def handle(self) -> None:
        """Serve a connection. It is no error if the browser hangs up."""
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Print nothing: the terminal belongs to the run's progress."""
