"""Who may connect: TLS, tokens, and the guard on listening beyond loopback."""

import hashlib
import ssl
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import grpc

from indexsvc.errors import AccessError, FormatError, InputError
from indexsvc.files import PathLike, first_bytes
from indexsvc.server.refusals import Refusals
from indexsvc.server.tokens import VALID_TOKEN, TokenFile
from indexsvc.wire.transport import Address

_BEARER = "bearer "  # What precedes the token in a call's metadata, in any letter case.
_HEALTH_METHODS = "/grpc.health.v1.Health/"  # The methods under this prefix need no token.
_MAX_FILE_BYTES = 1 << 20  # The most that is read of a certificate or a key.


@dataclass(frozen=True, kw_only=True)
class Security:
    """How a server is protected. To listen beyond loopback, it needs both TLS and tokens, or else `insecure`.

    Attributes:
        certificate: The server's PEM certificate file, for TLS.
        key: The PEM file of the certificate's private key, with no password.
        tokens: A mapping from each token to the name of the user who holds it. A token is 16 to 512 ASCII characters
            with no spaces. With no tokens and no `token_file`, anyone who can connect is served.
        token_file: A text file of further tokens, with a line "NAME TOKEN" for each. The server keeps reading it: a
            token that is removed stops working within two seconds, on open streams too.
        insecure: Allow listening beyond loopback without both TLS and tokens, and offering metrics beyond loopback.

    Raises:
        InputError: Only one of `certificate` and `key` is given, or a token is not valid.

    Example:
        >>> import secrets
        >>> from indexsvc.server import Security
        >>> tokens = {secrets.token_urlsafe(): "microscope"}
        >>> security = Security(certificate="server.pem", key="server.key", tokens=tokens)
    """

    certificate: PathLike | None = None
    key: PathLike | None = None
    tokens: Mapping[str, str] = field(default_factory=dict, repr=False)
    token_file: PathLike | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise InputError("TLS needs both a certificate (`certificate`) and its private key (`key`).")
        for token, name in self.tokens.items():
            if not VALID_TOKEN.fullmatch(token):
                raise InputError(f"The token of {name!r} must be 16 to 512 ASCII characters with no spaces.")

    def check_listening(self, address: Address) -> None:
        """Refuse to expose an unprotected server by accident.

        Args:
            address: Where the server would listen.

        Raises:
            InputError: The address is not loopback, TLS or tokens are missing, and `insecure` is not set.
        """
        has_tokens = self.tokens or self.token_file
        if not (address.is_loopback or self.insecure or (self.certificate and has_tokens)):
            raise InputError(
                f"Listening on {address} opens the server to the network. Protect it with the security settings "
                "`certificate`, `key` and `tokens`, or accept the risk with `insecure=True`."
            )

    def check_metrics(self, address: Address) -> None:
        """Refuse to expose the metrics by accident. Neither TLS nor tokens protect them.

        Args:
            address: Where the metrics would be offered.

        Raises:
            InputError: The address is not loopback, and `insecure` is not set.
        """
        if not (address.is_loopback or self.insecure):
            raise InputError(
                f"Metrics are plain HTTP with no token. To offer them on {address}, accept the risk with the security "
                "setting `insecure=True`."
            )

    def credentials(self) -> grpc.ServerCredentials | None:
        """Read the certificate and its key.

        Returns:
            gRPC's credentials for TLS, or None if there is no certificate.

        Raises:
            FormatError: A file cannot be read, or the two are not a PEM certificate and its unencrypted key.
        """
        if self.certificate is None or self.key is None:
            return None
        key = first_bytes(self.key, _MAX_FILE_BYTES)
        certificate = first_bytes(self.certificate, _MAX_FILE_BYTES)
        # Check the pair here, because gRPC would only say that it cannot bind to the address.
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.certificate, self.key, password="")
        except ssl.SSLError as error:
            raise FormatError(
                f"{self.certificate} and {self.key} are not a PEM certificate and its unencrypted key."
            ) from error
        return grpc.ssl_server_credentials([(key, certificate)])


class Gate(grpc.ServerInterceptor):
    """Refuses calls without a valid token before their messages are read, and tells the service who is calling.

    Args:
        tokens: The name of the user who holds each token.
        token_file: Further tokens, which may change. With neither, every call is let through.
        refusals: Ends the calls that are refused.
    """

    def __init__(self, tokens: Mapping[str, str], token_file: TokenFile | None, refusals: Refusals) -> None:
        self._fixed_tokens = dict(tokens)
        self._token_file = token_file
        self._needs_tokens = bool(tokens) or token_file is not None  # A file that is emptied lets nobody in.
        self._refusals = refusals
        self._users = self._users_by_digest()

    def refresh(self) -> None:
        """Follow any change in the file of tokens."""
        if self._token_file is not None:
            self._token_file.refresh()
            self._users = self._users_by_digest()

    def _users_by_digest(self) -> dict[bytes, str]:
        # Looking up digests, not tokens, keeps the time of a comparison from revealing a token.
        tokens = self._fixed_tokens | (self._token_file.tokens if self._token_file else {})
        return {_digest(token): name for token, name in tokens.items()}

    def check_still_valid(self, context: grpc.ServicerContext) -> None:
        """Raise `AccessError` if the token of a call in progress has been revoked."""
        if self._token_file is not None and not self._user(context.invocation_metadata()):
            raise AccessError("The token has been revoked, and the server needs a valid token.")

    def client_name(self, context: grpc.ServicerContext) -> str:
        """The name under which a caller's time and limits are counted: its token's user, or else its HOST:PORT."""
        user = self._user(context.invocation_metadata()) if self._needs_tokens else None
        if user:
            return user
        _scheme, _, address = context.peer().partition(":")
        return unquote(address)

    def intercept_service(self, continuation: Callable[..., Any], handler_call_details: Any) -> Any:
        """The handler for an incoming call: its method's own, or one that refuses it. gRPC calls this."""
        call = handler_call_details
        needs_token = self._needs_tokens and not call.method.startswith(_HEALTH_METHODS)
        if needs_token and not self._user(call.invocation_metadata):
            return grpc.stream_stream_rpc_method_handler(self._refuse)
        return continuation(call)

    def _user(self, metadata: Iterable[Any]) -> str | None:
        """The user whose token a call carries; None if the token is missing or wrong."""
        for key, value in metadata:
            if key == "authorization" and value[: len(_BEARER)].lower() == _BEARER:
                token = value[len(_BEARER) :]
                return self._users.get(_digest(token))
        return None

    def _refuse(self, requests: Any, context: grpc.ServicerContext) -> None:
        # How to supply a token depends on the client, so each client adds that advice itself.
        self._refusals.abort(context, self.client_name(context), AccessError("The server needs a valid token."))


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode("utf-8", "replace")).digest()
