"""A gRPC channel to a server, whose calls are repeated during an outage and fail with clear errors."""

import logging
import re
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import grpc

from indexsvc.errors import BusyError, FormatError, InputError, UnavailableError
from indexsvc.files import PathLike, first_bytes
from indexsvc.wire.transport import KEEPALIVE, Address
from indexsvc.wire.v1.index_pb2_grpc import IndexStub
from indexsvc_client.connection.failed_calls import LOST, translate_error
from indexsvc_client.connection.proxies import proxy_advice, uses_proxy
from indexsvc_client.connection.replicas import balanced_target
from indexsvc_client.connection.searcher import OUTAGE
from indexsvc_client.connection.streams import StreamPool

_log = logging.getLogger(__name__)

T = TypeVar("T")

_FIRST_PAUSE_S = 0.01  # The pause before a call is first repeated. It doubles each time.
_LONGEST_PAUSE_S = 0.5
_FAILOVER_S = 2  # The least patience with replicas, so that a call on a lost one can be repeated on another.
_STREAMS_PER_REPLICA = 3  # How many small searches may use streams at once, for each server.
_MAX_RESPONSE_BYTES = 64 << 20
_MAX_AUTHORITY_BYTES = 4 << 20  # The most that is read of a PEM file of certificate authorities.


def check_token_route(address: Address, token: str, protected: bool) -> None:
    """Refuse a token that a header cannot carry, or that would cross the network unencrypted by accident.

    Args:
        address: Where the token would be sent.
        token: The token.
        protected: Whether TLS is used, or the user has accepted the risk of going without it.

    Raises:
        InputError: The token is refused.
    """
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError("A token is ASCII characters with no spaces. A token file holds the token alone.")
    if not (protected or address.is_loopback):
        raise InputError(
            f"The token would travel to {address} unencrypted. Connect with `tls`, or accept the risk with "
            "`insecure=True`."
        )


class Link:
    """One channel, to a server or its replicas.

    Every call is safe to repeat, so one that may not have arrived is simply made again.

    Args:
        addresses: The server, or its replicas. The other arguments are those of `connect`.

    Attributes:
        address: The addresses as text, with commas between them.
        replicas: The number of addresses.
        stub: The service's methods. Call them through `call_once` or `call_with_retries`.
        metadata: The metadata that every call must carry: the token, or None.
        streams: Open streams for small searches.

    Raises:
        InputError: The token is refused by `check_token_route`, or `patience_s` is negative or NaN.
        FormatError: The file given as `tls` is not a PEM certificate.
    """

    def __init__(
        self,
        addresses: Sequence[Address],
        *,
        token: str | None,
        tls: bool | PathLike,
        insecure: bool,
        patience_s: float,
    ) -> None:
        self.address = ",".join(map(str, addresses))
        self.replicas = len(addresses)
        if token:
            for address in addresses:
                check_token_route(address, token, protected=bool(tls) or insecure)
        if not patience_s >= 0:  # Written this way to refuse NaN too.
            raise InputError(f"`patience_s` must be zero or more seconds, not {patience_s}.")
        if self.replicas > 1:
            patience_s = max(patience_s, _FAILOVER_S)
        self._channel = _open_channel(addresses, tls)
        self.stub: Any = IndexStub(self._channel)
        self.metadata = (("authorization", f"Bearer {token}"),) if token else None
        self.streams = StreamPool(self.stub, self.metadata, max_streams=_STREAMS_PER_REPLICA * self.replicas)
        self._patience_s = patience_s
        self._uses_tls = bool(tls)
        self._proxy_advice = proxy_advice(addresses)
        self._closed = threading.Event()
        self._has_answered = False
        self._reported_cause: str | None = None  # Common to all threads, so that they do not each log the same outage.

    def close(self) -> None:
        """Close the channel. Calls that are in progress, or waiting to be repeated, raise `InputError`."""
        self._closed.set()
        self._channel.close()

    def call_once(self, call: Callable[[], T]) -> T:
        """Run a function that makes a gRPC call, and return its result.

        Raises:
            InputError: The link has been closed.
            IndexsvcError: The call failed. `translate_error` chooses the class.
        """
        try:
            answer = call()
        except (grpc.RpcError, ValueError) as error:  # gRPC raises ValueError for a call on a closed channel.
            if self._closed.is_set():
                raise InputError("This client has been closed.") from None
            if isinstance(error, ValueError):
                raise
            raise translate_error(error, self.address, self._uses_tls, self._proxy_advice, self._has_answered) from None
        self._has_answered = True
        return answer

    def call_with_retries(self, call: Callable[[], T]) -> T:
        """Like `call_once`, but repeat the call while the server is busy or cannot be reached.

        A busy server is waited for without limit.

        Raises:
            UnavailableError: The server could not be reached for `patience_s` seconds on end.
        """
        pause_s = _FIRST_PAUSE_S
        outage_began = None
        while True:
            try:
                result = self.call_once(call)
            except BusyError:
                if outage_began is not None:
                    self._report_recovery()
                outage_began = None
            except UnavailableError as error:
                if outage_began is None:
                    outage_began = time.monotonic()
                if time.monotonic() - outage_began >= self._patience_s:
                    raise
                self._report_outage(error)
            else:
                if outage_began is not None or self.replicas == 1:  # The call that lost it may have given up.
                    self._report_recovery()
                return result
            self._closed.wait(pause_s)  # A pause that `close` cuts short.
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _report_outage(self, error: UnavailableError) -> None:
        """Log an outage, and again if its cause changes: a connection that breaks does not yet show why."""
        cause = str(error)
        if self._reported_cause is None or (cause != self._reported_cause and not cause.endswith(LOST)):
            self._reported_cause = cause
            lost = "a replica" if self.replicas > 1 else "the server"
            _log.warning(
                "Lost %s; trying again for up to %g s. %s", lost, self._patience_s, cause, extra={OUTAGE: True}
            )

    def _report_recovery(self) -> None:
        if self._reported_cause is not None:
            self._reported_cause = None
            _log.warning("Carrying on." if self.replicas > 1 else "The server is back.", extra={OUTAGE: False})


def _open_channel(addresses: Sequence[Address], tls: bool | PathLike) -> grpc.Channel:
    options: list[tuple[str, Any]] = [
        *KEEPALIVE,
        ("grpc.max_receive_message_length", _MAX_RESPONSE_BYTES),
        # Each link has a connection of its own, so a server without tokens gives it time as a separate client.
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        ("grpc.enable_http_proxy", int(uses_proxy(addresses))),
    ]
    if len(addresses) > 1:
        target, balancing_options = balanced_target(addresses)
        options += balancing_options
    else:
        target = f"dns:///{addresses[0]}"  # Without "dns", gRPC would take a host called "unix" for a scheme.
    if not tls:
        return grpc.insecure_channel(target, options)
    authority = None if tls is True else _read_authority(tls)  # With None, gRPC trusts the public authorities.
    return grpc.secure_channel(target, grpc.ssl_channel_credentials(authority), options)


def _read_authority(path: PathLike) -> bytes:
    """The content of a certificate authority's file, which is checked to be PEM."""
    content = first_bytes(path, _MAX_AUTHORITY_BYTES)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError as error:
        raise FormatError(f"{path} is not a PEM certificate.") from error
    return content
