"""Ending a call with an error: its status, its log line and its count."""

import logging
import time
from typing import NoReturn

import grpc

from indexsvc.errors import IndexsvcError, ServerError
from indexsvc.server.metrics import Metrics
from indexsvc.wire.transport import ERROR_TRAILER, ERRORS

_log = logging.getLogger(__name__)

_MAX_MESSAGE_CHARACTERS = 600  # Status messages travel in headers, which are limited to 8 KB once escaped.
_LOG_INTERVAL_S = 1  # The least time between two log lines about the same kind of refusal.


class Refusals:
    """Ends calls with errors. Each kind is logged at most once a second, so a broken client cannot flood the log."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._last_logged: dict[str, float] = {}

    def abort(self, context: grpc.ServicerContext, client: str, error: Exception) -> NoReturn:
        """End a call, by raising the exception with which gRPC aborts it.

        Args:
            context: The call.
            client: The caller's name, for the log.
            error: The cause. The message of an `IndexsvcError` is sent to the client, which may be written in any
                language, so it should name no Python argument. Any other error is logged with its traceback, and the
                client is only told that the server failed.
        """
        if not isinstance(error, IndexsvcError):
            _log.error("A call from %s failed", client, exc_info=error)
            error = ServerError("The server failed unexpectedly. Its log has the details.")
        kind, code = next(status for error_class, status in ERRORS.items() if isinstance(error, error_class))
        message = str(error)[:_MAX_MESSAGE_CHARACTERS]
        self._metrics.refusals.labels(kind).inc()
        if time.monotonic() > self._last_logged.get(kind, 0) + _LOG_INTERVAL_S:
            self._last_logged[kind] = time.monotonic()
            _log.warning("Refused %s: %s", client, message)
        context.set_trailing_metadata(((ERROR_TRAILER, kind),))
        context.abort(grpc.StatusCode[code], message)
