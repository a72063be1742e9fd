"""An HTTP server that only this computer can reach: Starlette on uvicorn, in a thread of its own.

Both libraries are slow to import, so this module is imported only when a page is served.
"""

import logging
import os
import socket
import threading
from collections.abc import Callable
from http import HTTPStatus

import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from indexsvc.errors import IndexsvcError, InputError, UnavailableError
from indexsvc.files import os_reason
from indexsvc_client.viewer.loopback import Query, Reply

_log = logging.getLogger(__name__)

_ADDRESS = "127.0.0.1"
_OWN_HOST_NAMES = (_ADDRESS, "localhost")
_THREAD_NAME = "indexsvc-page"
_POLL_S = 0.002  # between looks at whether the server has started or stopped listening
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


class LoopbackServer:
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
        self._answer = answer
        self._wording = wording
        # The terminal belongs to the run's progress. uvicorn's own settings would silence a user's other servers too.
        for name in ("uvicorn.error", "uvicorn.access", "asyncio"):
            logging.getLogger(name).addFilter(_is_from_another_thread)
        config = uvicorn.Config(
            Starlette(routes=[Route("/{path:path}", self._respond)]),
            loop="asyncio",
            http="h11",
            ws="none",
            lifespan="off",
            workers=1,
            log_config=None,
            proxy_headers=False,
            headers=list(_HEADERS.items()),
        )
        self._server = uvicorn.Server(config)
        listener = _bound_socket(port, subject)
        self.url = f"http://{_ADDRESS}:{listener.getsockname()[1]}/"
        # Outside the main thread, uvicorn sets no signal handlers and meets no notebook's event loop.
        self._thread = threading.Thread(target=self._server.run, args=([listener],), name=_THREAD_NAME, daemon=True)
        self._thread.start()
        self._wait_until(lambda: self._server.started)
        if not self._server.started:
            listener.close()
            raise UnavailableError(f"Cannot offer {subject}: its server did not start.")

    def close(self) -> None:
        """Free the port. Answers that have been begun are finished in the background."""
        self._server.should_exit = True
        self._wait_until(lambda: not any(listening.is_serving() for listening in self._server.servers))

    def _wait_until(self, is_done: Callable[[], bool]) -> None:
        while self._thread.is_alive() and not is_done():
            self._thread.join(_POLL_S)

    def _respond(self, request: Request) -> Response:
        """Answer one request. Starlette calls this in a pool of threads, so a slow figure holds up nothing else."""
        path = request.scope["path"]
        if _is_foreign(request):
            return _refusal(HTTPStatus.FORBIDDEN, "This page answers only itself.")
        try:
            reply = self._answer(path, Query(item for item in request.query_params.multi_items() if item[1]))
        except IndexsvcError as error:
            return _refusal(HTTPStatus.BAD_REQUEST, self._wording(str(error)))
        except Exception as error:  # A fault in a picture must not spoil the terminal of a run.
            _log.debug("The page could not answer %s.", path, exc_info=True)
            return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR, f"That could not be shown: {error!r}")
        if reply is None:
            return _refusal(HTTPStatus.NOT_FOUND, "There is no such page.")
        return Response(reply.content, headers={"Content-Type": reply.content_type})


def _bound_socket(port: int, subject: str) -> socket.socket:
    """Take a port. If uvicorn did that, a failure would end its thread and never reach the caller."""
    if not 0 <= port <= 65_535:
        raise InputError(f"A port is between 0 and 65535, not {port}.")
    # Unless the protocol is named, asyncio leaves Nagle's algorithm on, and each small answer waits 40 ms.
    listener = socket.socket(proto=socket.IPPROTO_TCP)
    try:
        if os.name == "posix":  # A port that was just closed is free. On Windows the option would share a busy one.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((_ADDRESS, port))
        listener.listen()
    except OSError as error:
        listener.close()
        raise UnavailableError(f"Cannot offer {subject} on port {port}: {os_reason(error)}.") from error
    return listener


def _is_foreign(request: Request) -> bool:
    """Another site could point a name of its own at 127.0.0.1, or ask for work. It may only link to the page."""
    host_name = request.headers.get("Host", "").rsplit(":", 1)[0].lower()
    is_from_elsewhere = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
    return host_name not in _OWN_HOST_NAMES or (is_from_elsewhere and request.scope["path"] != "/")


def _refusal(status: HTTPStatus, reason: str) -> Response:
    return PlainTextResponse(reason.encode(errors="replace"), status)


def _is_from_another_thread(record: logging.LogRecord) -> bool:
    return record.threadName != _THREAD_NAME
