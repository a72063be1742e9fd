"""Streams that are kept open between small searches. Setting up a call costs more than searching a few patterns."""

import queue
import threading
from collections.abc import Iterator
from typing import Any

import grpc

_IDLE_S = 2.0  # A stream closes when it has had no request for this long, unless it is in use.


class _Stream:
    """One streaming call, which is used for one request at a time.

    It closes itself when it is idle, and so frees its place on the server. A new stream is already claimed.
    """

    def __init__(self, method: Any, metadata: Any) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._lock = threading.Lock()  # Keeps the stream from closing for idleness while it is being claimed.
        self._claimed = True
        self._open = True
        self._responses = method(self._outgoing_requests(), metadata=metadata)

    def _outgoing_requests(self) -> Iterator[Any]:
        """The requests, which gRPC reads on a thread of its own. The call ends when this returns."""
        while self._open:
            try:
                yield self._requests.get(timeout=_IDLE_S)
            except queue.Empty:
                with self._lock:
                    if not self._claimed:
                        self._open = False

    def claim(self) -> bool:
        """Reserve the stream for one request. Return False if it has already closed."""
        with self._lock:
            self._claimed = True
            return self._open

    def ask(self, request: Any) -> Any:
        """Send a request, wait for its response, and give up the claim. Any failure closes the stream."""
        self._requests.put(request)
        try:
            return next(self._responses)
        except BaseException:
            self._open = False
            self._responses.cancel()
            raise
        finally:
            self._claimed = False


class StreamPool:
    """The open streams of one channel. Several threads may use it at once.

    Args:
        stub: The service's methods.
        metadata: The metadata that every call must carry.
        max_streams: The most streams that may be in use at once.
    """

    def __init__(self, stub: Any, metadata: Any, max_streams: int) -> None:
        self._stub = stub
        self._metadata = metadata
        self._idle: list[_Stream] = []
        self._places = threading.Semaphore(max_streams)

    def search(self, request: Any) -> Any:
        """Send a `SearchRequest`, and return its `SearchResponse`.

        It goes over an idle stream or a new one. If the pool or the server has no stream to spare, or the stream fails,
        it goes by a plain call.

        Raises:
            grpc.RpcError: The plain call failed.
        """
        if self._places.acquire(blocking=False):
            try:
                stream = self._claim_stream()
                response = stream.ask(request)
                self._idle.append(stream)
                return response
            except (grpc.RpcError, StopIteration):
                pass  # The plain call succeeds if the stream was refused or stale, and otherwise fails with the cause.
            finally:
                self._places.release()
        return self._stub.Search(request, metadata=self._metadata)

    def _claim_stream(self) -> _Stream:
        """An idle stream that is still open, or else a new one."""
        while True:
            try:
                stream = self._idle.pop()  # Not tested for emptiness first, since another thread may take the last one.
            except IndexError:
                return _Stream(self._stub.SearchStream, self._metadata)
            if stream.claim():
                return stream
