"""Ending a call with an error: its status, its log line and its count."""

import logging
import time
from typing import NoReturn

import grpc

from indexsvc.errors import IndexsvcError, ServerError
from indexsvc.server.metrics import Metrics
from indexsvc.wire.transport import ERROR_TRAILER, ERRORS

_log = logging.getLogger(__name__)

_LONGEST_MESSAGE = 600  # Status messages travel in headers, which are limited to 8 KB once escaped.


class Refusals:
    """Each kind of refusal is logged at most once a second, so that a broken client cannot flood the log."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._logged: dict[str, float] = {}

    def abort(self, context: grpc.ServicerContext, client: str, error: Exception) -> NoReturn:
        if not isinstance(error, IndexsvcError):
            _log.error("A call from %s failed", client, exc_info=error)
            error = ServerError("The server failed unexpectedly. Its log has the details.")
        kind, code = next(value for base, value in ERRORS.items() if isinstance(error, base))
        message = str(error)[:_LONGEST_MESSAGE]
        self._metrics.refusals.labels(kind).inc()
        if time.monotonic() > self._logged.get(kind, 0) + 1:
            self._logged[kind] = time.monotonic()
            _log.warning("Refused %s: %s", client, message)
        context.set_trailing_metadata(((ERROR_TRAILER, kind),))
        context.abort(code, message)
