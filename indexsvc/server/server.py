"""Starting, watching over and stopping a server."""

import logging
import socket
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Self

import grpc
import prometheus_client
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from indexsvc.errors import UnavailableError
from indexsvc.files import PathLike, os_reason
from indexsvc.search import Devices
from indexsvc.server.access import Gate, Security
from indexsvc.server.admission import CALLS, Admission
from indexsvc.server.catalog import Catalog
from indexsvc.server.metrics import Metrics
from indexsvc.server.refusals import Refusals
from indexsvc.server.scheduler import Scheduler
from indexsvc.server.service import Service
from indexsvc.wire.limits import Limits
from indexsvc.wire.transport import DEFAULT_ADDRESS, KEEPALIVE, SERVICE, Address

_log = logging.getLogger(__name__)

_SPARE_THREADS = 64  # for health checks, status and refusals while the searches and streams are at their limits
_CALLS_PER_CONNECTION = 48


class Server:
    """A running server. Leaving a `with` block stops it.

    Args:
        dictionaries: Their folders. Each is served under its folder's name.
        listen: HOST:PORT. Port 0 picks a free one; `address` has the outcome.
        watch: A folder whose dictionaries are served as they come and go.
        metrics: HOST:PORT for Prometheus; `metrics_address` has the outcome.
    """

    def __init__(
        self,
        dictionaries: Sequence[PathLike] = (),
        listen: str = DEFAULT_ADDRESS,
        *,
        watch: PathLike | None = None,
        devices: Devices | None = None,
        security: Security | None = None,
        limits: Limits | None = None,
        metrics: str | None = None,
    ) -> None:
        security, limits, address = security or Security(), limits or Limits(), Address.parse(listen)
        security.check_listening(address)
        if metrics:
            security.check_metrics(Address.parse(metrics))
        credentials = security.credentials()
        _check_free(address)
        self._catalog = Catalog(dictionaries, watch, devices or Devices.choose())
        self._admission, self._metrics, self._stopping = Admission(limits), Metrics(), threading.Event()
        self._health = health.HealthServicer()
        with ExitStack() as cleanup:
            self.metrics_address = self._serve_metrics(Address.parse(metrics), cleanup) if metrics else None
            self._server = self._assemble(security, limits, cleanup)
            try:
                server, target = self._server, str(address)
                port = server.add_secure_port(target, credentials) if credentials else server.add_insecure_port(target)
            except RuntimeError as error:
                raise UnavailableError(f"Cannot listen on {address}. Choose another with --listen.") from error
            self._cleanup = cleanup.pop_all()
        self.address = str(Address(address.host, port))
        self._server.start()
        threading.Thread(target=self._keep_house, name="indexsvc-housekeeping", daemon=True).start()
        protection = [word for word, used in (("TLS", credentials), ("tokens", security.tokens)) if used]
        _log.info("Listening on %s%s", self.address, f" with {' and '.join(protection)}" if protection else "")

    def _assemble(self, security: Security, limits: Limits, cleanup: ExitStack) -> grpc.Server:
        scheduler, refusals = Scheduler(self._metrics), Refusals(self._metrics)
        gate = Gate(security.tokens, refusals)
        threads = CALLS + limits.streams + _SPARE_THREADS
        pool = ThreadPoolExecutor(threads, thread_name_prefix="indexsvc-call")
        cleanup.callback(pool.shutdown, wait=False)
        cleanup.callback(scheduler.close)
        options = [
            *KEEPALIVE,
            ("grpc.so_reuseport", 0),  # or a second server would silently share the port
            ("grpc.max_receive_message_length", limits.message_bytes),
            ("grpc.max_concurrent_streams", _CALLS_PER_CONNECTION),
        ]
        server = grpc.server(pool, interceptors=[gate], options=options, maximum_concurrent_rpcs=threads)
        service = Service(self._catalog, scheduler, self._admission, limits, gate, refusals, self._metrics)
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, service.handlers())])
        self._health.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflection.enable_server_reflection((SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME), server)
        return server

    def _serve_metrics(self, address: Address, cleanup: ExitStack) -> str:
        metrics, total, catalog = self._metrics, self._admission.total, self._catalog
        metrics.queued_patterns.set_function(lambda: total.queued_patterns)
        metrics.open_streams.set_function(lambda: total.streams)
        metrics.dictionaries.set_function(lambda: len(catalog.engines))
        try:
            page, _ = prometheus_client.start_http_server(address.port, address.host, metrics.registry)
        except OSError as error:
            raise UnavailableError(f"Cannot offer metrics on {address}: {os_reason(error)}.") from error
        cleanup.callback(page.server_close)
        cleanup.callback(page.shutdown)
        bound = str(Address(address.host, page.server_port))
        _log.info("Metrics are at http://%s/metrics", bound)
        return bound

    def _keep_house(self) -> None:
        while not self._stopping.wait(1):
            try:
                self._admission.forget_idle()
                self._catalog.refresh()
            except Exception:
                _log.exception("Refreshing the dictionaries failed")

    def stop(self, grace_s: float = 0) -> None:
        """Refuse new work, give the searches in progress `grace_s` seconds to finish, and stop."""
        if self._stopping.is_set():
            return
        self._stopping.set()
        self._admission.draining = True
        self._health.enter_graceful_shutdown()
        if self._admission.total.calls and grace_s:
            _log.info("Draining: finishing %d searches", self._admission.total.calls)
        deadline = time.monotonic() + grace_s
        while self._admission.total.calls and time.monotonic() < deadline:
            time.sleep(0.02)
        self._server.stop(min(grace_s, 2)).wait()  # Time for the last answers to leave; idle streams are then cut.
        self._cleanup.close()
        _log.info("Stopped")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()


def _check_free(address: Address) -> None:
    """Fail before the dictionaries are loaded, and with the system's reason, which gRPC does not pass on."""
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        socket.create_server((address.host, address.port), family=family).close()
    except OSError as error:
        reason = "no such host" if isinstance(error, socket.gaierror) else os_reason(error)
        raise UnavailableError(f"Cannot listen on {address}: {reason}. Choose another with --listen.") from error
