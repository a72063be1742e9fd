"""Keeping a live run's page alive after the command has ended.

The command must end, because a script may wait for it. So a process of its own serves the result on the same port. That
viewer ends when its page is closed, or when its marker, a file in the cache, is removed by a page that wants the port.
"""

import contextlib
import secrets
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from indexsvc.compiled.cache import cache_folder
from indexsvc.errors import UnavailableError
from indexsvc_cli.common.flags import with_flags
from indexsvc_client import LivePage, ResultPage

_Page = TypeVar("_Page", LivePage, ResultPage)

_POLL_S = 0.05
_PORT_WAIT_S = 5  # for the last user of a port to leave it
_FIRST_VISIT_S = 150  # A hidden tab asks only once a minute.


def on_port(port: int, open_page: Callable[[], _Page]) -> _Page:
    """Open a page. If the viewer of an earlier run has its port, that viewer ends."""
    try:
        _marker(port).unlink()
    except OSError:
        return open_page()
    return _once_free(open_page)


def hand_over(page: LivePage, result: Path) -> bool:
    """If a browser has the page open, start the viewer that will follow it. The page must then be closed."""
    if not page.is_watched:
        return False
    port, token = urlsplit(page.url).port or 0, secrets.token_hex(8)
    try:
        _marker(port).parent.mkdir(parents=True, exist_ok=True)
        _marker(port).write_text(token)
        viewer = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, result.absolute(), str(port), token],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # A Ctrl-C for the next command does not reach it.
        )
    except OSError:
        return False
    assert viewer.stdout is not None
    with viewer.stdout:
        is_ready = bool(viewer.stdout.readline())
    viewer.returncode = 0  # It is meant to outlive this process, so Python need not warn of that.
    return is_ready


def _marker(port: int) -> Path:
    return cache_folder() / "viewers" / str(port)


def _once_free(open_page: Callable[[], _Page]) -> _Page:
    deadline = time.monotonic() + _PORT_WAIT_S
    while time.monotonic() < deadline:
        with contextlib.suppress(UnavailableError):
            return open_page()
        time.sleep(_POLL_S)
    return open_page()


def _serve(result: Path, port: int, token: str) -> None:
    def is_wanted() -> bool:
        with contextlib.suppress(OSError):
            return _marker(port).read_text() == token
        return False

    def open_page() -> ResultPage:
        if not is_wanted():
            sys.exit()
        return ResultPage(result, port=port, wording=with_flags)

    print("Ready", flush=True)
    awaited_until = time.monotonic() + _FIRST_VISIT_S
    try:
        with _once_free(open_page) as page:
            while is_wanted() and (page.is_watched or time.monotonic() < awaited_until):
                if page.is_watched:
                    awaited_until = 0
                time.sleep(_POLL_S)
    finally:
        if is_wanted():
            _marker(port).unlink()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
