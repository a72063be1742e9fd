"""A channel to a server, whose calls ride out outages and fail with clear errors."""

import logging
import re
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import grpc

from indexsvc.errors import BusyError, FormatError, IndexsvcError, InputError, ServerError, UnavailableError
from indexsvc.files import PathLike, first_bytes
from indexsvc.wire.transport import ERROR_TRAILER, ERRORS, KEEPALIVE, Address
from indexsvc.wire.v1.index_pb2_grpc import IndexStub
from indexsvc_client.connection.replicas import balanced_target
from indexsvc_client.connection.streams import StreamPool

_log = logging.getLogger(__name__)

T = TypeVar("T")

_BY_TRAILER = {trailer: kind for kind, (trailer, _) in ERRORS.items()} | {"server": ServerError}
_OUTAGES = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)
_LONGEST_PAUSE_S, _FAILOVER_S = 0.5, 2


def check_token_route(address: Address, token: str, protected: bool) -> None:
    """Refuse a token that a header cannot carry, or that would cross the network in the clear by accident."""
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError("A token is ASCII characters with no spaces. A token file holds the token alone.")
    if not (protected or address.is_loopback):
        raise InputError(f"The token would travel to {address} unencrypted. Use --tls or --tls-ca, or else --insecure.")


class Link:
    """One channel, to a server or its replicas. No call changes anything on a server, so a call that may not have
    arrived is simply repeated."""

    def __init__(
        self,
        addresses: Sequence[Address],
        *,
        token: str | None,
        tls: bool | PathLike,
        insecure: bool,
        patience_s: float,
    ) -> None:
        self.address, self.replicas = ",".join(map(str, addresses)), len(addresses)
        for address in addresses if token else ():
            check_token_route(address, token or "", bool(tls) or insecure)
        if not patience_s >= 0:
            raise InputError(f"The patience is a number of seconds, not {patience_s}.")
        options: list[tuple[str, Any]] = [
            *KEEPALIVE,
            ("grpc.max_receive_message_length", 64 << 20),
            ("grpc.use_local_subchannel_pool", 1),  # a connection, and so a fair share, of its own
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 1000),
            ("grpc.enable_http_proxy", int(not addresses[0].is_loopback)),
        ]
        target = f"dns:///{addresses[0]}"  # Naming the scheme keeps a host called "unix" from being taken for one.
        if self.replicas > 1:
            target, balancing = balanced_target(addresses)
            options, patience_s = options + balancing, max(patience_s, _FAILOVER_S)
        if tls:
            credentials = grpc.ssl_channel_credentials(None if tls is True else _read_authority(tls))
            self._channel = grpc.secure_channel(target, credentials, options)
        else:
            self._channel = grpc.insecure_channel(target, options)
        self.stub: Any = IndexStub(self._channel)
        self.metadata = (("authorization", f"Bearer {token}"),) if token else None
        self.streams = StreamPool(self.stub, self.metadata, most=3 * self.replicas)
        self._patience_s, self._tls = patience_s, bool(tls)
        self._closed = threading.Event()
        self._lost = False

    def close(self) -> None:
        self._closed.set()
        self._channel.close()

    def once(self, call: Callable[[], T]) -> T:
        """Make a call, and raise what it fails with as one of our errors."""
        try:
            return call()
        except (grpc.RpcError, ValueError) as error:
            if self._closed.is_set():
                raise InputError("This client has been closed.") from None
            if isinstance(error, ValueError):
                raise
            raise self._translate(error) from None

    def persist(self, call: Callable[[], T]) -> T:
        """Make a call. Repeat it while the server is busy, and while it is away for up to the patience."""
        pause, away_since = 0.01, None
        while True:
            try:
                result = self.once(call)
            except BusyError:
                away_since = None
            except UnavailableError as error:
                away_since = away_since or time.monotonic()
                if time.monotonic() - away_since >= self._patience_s:
                    raise
                if not self._lost:
                    self._lost = True
                    lost = "a replica" if self.replicas > 1 else "the server"
                    _log.warning("Lost %s; trying again for up to %g s. %s", lost, self._patience_s, error)
            else:
                if self._lost and away_since:
                    self._lost = False
                    _log.warning("Carrying on." if self.replicas > 1 else "The server is back.")
                return result
            self._closed.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_S)

    def _translate(self, error: Any) -> IndexsvcError:
        code, details = error.code(), error.details() or ""
        if kind := _BY_TRAILER.get(dict(error.trailing_metadata() or ()).get(ERROR_TRAILER, "")):
            return kind(details)
        if code is grpc.StatusCode.RESOURCE_EXHAUSTED and "Concurrent RPC limit" in details:
            return BusyError(f"The server at {self.address} has too many calls in progress.")
        if code is grpc.StatusCode.UNIMPLEMENTED:
            return ServerError(f"The server at {self.address} is not indexsvc, or is too old for this call.")
        if code in _OUTAGES or code is grpc.StatusCode.DEADLINE_EXCEEDED:
            return UnavailableError(f"No indexsvc server answers at {self.address}: {self._diagnose(details.lower())}")
        return ServerError(f"The call to {self.address} failed with {code.name}: {details}")

    def _diagnose(self, details: str) -> str:
        if "refused" in details:
            return "the connection was refused. Start one with: indexsvc serve DICT"
        if "resolv" in details or "dns" in details:
            return "the host name is unknown."
        if "certificate" in details or "peer name" in details or "verification" in details:
            return "its certificate is not trusted, or not for that host name. Give its authority with --tls-ca."
        if "deadline" in details or "timeout" in details or "timed out" in details:
            return "it did not reply in time."
        if "failed to connect" in details:
            return "it hung up. " + ("It may not use TLS." if self._tls else "If it uses TLS, give --tls or --tls-ca.")
        return "the connection was lost."


def _read_authority(path: PathLike) -> bytes:
    content = first_bytes(path, 1 << 22)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError as error:
        raise FormatError(f"{path} is not a PEM certificate.") from error
    return content
