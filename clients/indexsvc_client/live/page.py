"""A page on loopback that shows the map as it grows, with the rate and the backlog."""

import contextlib
import io
import json
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any, Self
from urllib.parse import urlsplit

import numpy as np
from PIL import Image

from indexsvc.arrays import Array, Shape
from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.errors import InputError, UnavailableError
from indexsvc.files import os_reason
from indexsvc_client.analysis.classifier import PixelClass
from indexsvc_client.pictures import colours
from indexsvc_client.pictures.ipf import ipf_colours
from indexsvc_client.pipeline import Update
from indexsvc_client.pipeline.occupancy import room_for
from indexsvc_client.results import IndexResult

LAYERS = ("orientation", "similarity", "classes")
_RATE_WINDOW_S = 3.0
_LONGEST_SIDE = 2000
_POLICY = (
    "default-src 'none'; img-src 'self' blob: data:; connect-src 'self'; script-src 'self'; style-src 'unsafe-inline'"
)


class LivePage:
    """Serves the page at `url` until it is closed. Give it each `Update` of a live run, and then the result.

    Args:
        title: Shown at the top, as text.
        port: On 127.0.0.1. With 0 a free one is picked.
    """

    def __init__(self, title: str, phases: Sequence[Phase], port: int = 0) -> None:
        if not 0 <= port <= 65_535:
            raise InputError(f"A port is between 0 and 65535, not {port}.")
        self._title, self._phases, self._lock = title, phases, threading.Lock()
        self._layers = np.zeros((len(LAYERS), 0, 0, 4), np.uint8)
        self._shape, self._points, self._indexed, self._state = (0, 0), 0, 0, "waiting"
        self._expected: int | None = None
        self._arrived: Callable[[], int] = lambda: 0
        self._history: deque[tuple[float, int]] = deque()
        self._seen_final = threading.Event()
        self._last_visit = -np.inf
        try:
            self._server = ThreadingHTTPServer(("127.0.0.1", port), _handler(self))
        except OSError as error:
            raise UnavailableError(f"Cannot offer the live page on port {port}: {os_reason(error)}.") from error
        self.url = f"http://127.0.0.1:{self._server.server_port}/"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), name="indexsvc-page", daemon=True).start()

    def start(self, arrived: Callable[[], int], shape: Shape | None = None, expected: int | None = None) -> None:
        """Acquisition has begun. `arrived` tells how many patterns have been acquired, for the backlog."""
        with self._lock:
            self._arrived, self._expected, self._state = arrived, expected, "indexing"
            self._cover(shape or (0, 0))

    def _cover(self, shape: Shape) -> None:
        self._shape = rows, cols = max(self._shape[0], shape[0]), max(self._shape[1], shape[1])
        have_rows, have_cols = self._layers.shape[1:3]
        if rows > have_rows or cols > have_cols:
            more = room_for(rows, have_rows) - have_rows, room_for(cols, have_cols) - have_cols
            self._layers = np.pad(self._layers, ((0, 0), (0, more[0]), (0, more[1]), (0, 0)))

    def _paint(self, layer: str, row: Array, col: Array, rgb: Array) -> None:
        self._layers[LAYERS.index(layer), row, col] = np.column_stack([np.rint(255 * rgb), np.full(len(row), 255)])

    def _paint_classes(self, points: Any) -> None:
        self._paint("similarity", points.row, points.col, colours.similarity_colours(points.neighborhood_similarity))
        self._paint("classes", points.row, points.col, colours.CLASS_COLOURS[points.pixel_class])

    def show(self, update: Update) -> None:
        rgb = ipf_colours(quaternions_from_euler(update.euler_rad), update.phase, self._phases)
        with self._lock:
            self._cover((int(update.row.max()) + 1, int(update.col.max()) + 1))
            self._paint("orientation", update.row, update.col, rgb)
            if update.settled:
                self._paint_classes(update.settled)
            self._points += len(update.row)
            self._indexed += int(np.count_nonzero(update.phase >= 0))
            self._history.append((time.monotonic(), self._points))
            while len(self._history) > 2 and self._history[1][0] < time.monotonic() - _RATE_WINDOW_S:
                self._history.popleft()

    def finish(self, result: IndexResult) -> None:
        """Show the final classes. If a browser is watching, wait a moment for it to fetch them."""
        with self._lock:
            self._paint_classes(result)
            self._state = "finished"
        if time.monotonic() - self._last_visit < 3:
            self._seen_final.wait(3)
            time.sleep(0.5)

    def state(self) -> dict[str, Any]:
        with self._lock:
            now = self._last_visit = time.monotonic()
            since, before = self._history[0] if self._history else (now, 0)
            moving = self._history and now - self._history[-1][0] < _RATE_WINDOW_S and self._state == "indexing"
            if self._state == "finished":
                self._seen_final.set()
            return {
                "title": self._title,
                "state": self._state,
                "points": self._points,
                "expected": self._expected,
                "indexed": self._indexed,
                "rate": (self._points - before) / max(now - since, 0.05) if moving else 0,
                "backlog": max(0, self._arrived() - self._points),
                "classes": [[kind.label, colours.css(colours.CLASS_COLOURS[kind])] for kind in PixelClass],
            }

    def picture(self, layer: str) -> bytes:
        with self._lock:
            rows, cols = self._shape
            step = max(rows, cols) // _LONGEST_SIDE + 1
            pixels = self._layers[LAYERS.index(layer), :rows:step, :cols:step].copy()
        buffer = io.BytesIO()
        Image.fromarray(pixels if pixels.size else np.zeros((1, 1, 4), np.uint8)).save(buffer, "PNG", compress_level=1)
        return buffer.getvalue()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _handler(page: LivePage) -> type[BaseHTTPRequestHandler]:
    files = resources.files(__package__)
    routes: dict[str, tuple[str, Callable[[], bytes]]] = {
        "/": ("text/html; charset=utf-8", files.joinpath("page.html").read_bytes),
        "/page.js": ("text/javascript", files.joinpath("page.js").read_bytes),
        "/state": ("application/json", lambda: json.dumps(page.state()).encode()),
    }

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = urlsplit(self.path).path
            # Another site could point a name of its own at 127.0.0.1, and so read the page.
            if self.headers.get("Host", "").rsplit(":", 1)[0].lower() not in ("127.0.0.1", "localhost"):
                self.send_error(403)
            elif path in routes:
                self._send(routes[path][0], routes[path][1]())
            elif path in (f"/{layer}.png" for layer in LAYERS):
                self._send("image/png", page.picture(path[1:-4]))
            else:
                self.send_error(404)

        def _send(self, kind: str, content: bytes) -> None:
            self.send_response(200)
            headers = {"Content-Type": kind, "Content-Length": str(len(content)), "Cache-Control": "no-store"}
            for name, value in (
                headers | {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff"}
            ).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        def handle(self) -> None:
            with contextlib.suppress(ConnectionError):
                super().handle()

        def log_message(self, format: str, *args: Any) -> None:
            pass

    return Handler
