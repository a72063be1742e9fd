"""Streams that are kept open between small searches. Setting up a call costs more than searching a few patterns."""

import queue
import threading
from collections.abc import Iterator
from typing import Any

import grpc

_IDLE_S = 2.0


class _Stream:
    """One streaming call, used for a request at a time. It closes itself when idle, and so frees its place on the
    server."""

    def __init__(self, method: Any, metadata: Any) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._lock, self._busy, self._open = threading.Lock(), True, True
        self._responses = method(self._outgoing(), metadata=metadata)

    def _outgoing(self) -> Iterator[Any]:
        while self._open:
            try:
                yield self._requests.get(timeout=_IDLE_S)
            except queue.Empty:
                with self._lock:
                    self._open &= self._busy

    def claim(self) -> bool:
        with self._lock:
            self._busy = True
            return self._open

    def ask(self, request: Any) -> Any:
        self._requests.put(request)
        try:
            return next(self._responses)
        except BaseException:
            self._open = False
            self._responses.cancel()
            raise
        finally:
            self._busy = False


class StreamPool:
    """Sends each request over an idle stream or a new one, and by a plain call when the server has no stream to
    spare."""

    def __init__(self, stub: Any, metadata: Any, most: int) -> None:
        self._stub, self._metadata = stub, metadata
        self._idle: list[_Stream] = []
        self._places = threading.Semaphore(most)

    def _take(self) -> _Stream:
        while True:
            try:
                stream = self._idle.pop()
            except IndexError:
                return _Stream(self._stub.SearchStream, self._metadata)
            if stream.claim():
                return stream

    def search(self, request: Any) -> Any:
        if self._places.acquire(blocking=False):
            try:
                stream = self._take()
                response = stream.ask(request)
                self._idle.append(stream)
                return response
            except (grpc.RpcError, StopIteration):
                pass  # The plain call succeeds if the stream was refused or stale, and otherwise fails with the cause.
            finally:
                self._places.release()
        return self._stub.Search(request, metadata=self._metadata)
