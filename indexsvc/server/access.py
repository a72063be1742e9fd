"""Who may connect: TLS, tokens, and the guard on listening beyond loopback."""

import hashlib
import re
import ssl
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import grpc

from indexsvc.errors import AccessError, FormatError, InputError
from indexsvc.files import PathLike, first_bytes
from indexsvc.server.refusals import Refusals
from indexsvc.text import read_text
from indexsvc.wire.transport import Address

_TOKEN = re.compile(r"[!-~]{16,512}")
_OPEN_SERVICE = "/grpc.health.v1.Health/"


@dataclass(frozen=True, kw_only=True)
class Security:
    """How a server is protected.

    Attributes:
        certificate, key: PEM files, for TLS.
        tokens: The name of the user who holds each token. With none, anyone who can connect is served.
        insecure: Allow listening beyond loopback without both TLS and tokens.
    """

    certificate: PathLike | None = None
    key: PathLike | None = None
    tokens: Mapping[str, str] = field(default_factory=dict, repr=False)
    insecure: bool = False

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise InputError("TLS needs both a certificate (--tls-cert) and its key (--tls-key).")
        for token, name in self.tokens.items():
            if not _TOKEN.fullmatch(token):
                raise InputError(f"The token of {name!r} must be 16 to 512 ASCII characters with no spaces.")

    def check_listening(self, address: Address) -> None:
        """Refuse to expose an unprotected server by accident."""
        if not (address.is_loopback or self.insecure or (self.certificate and self.tokens)):
            raise InputError(
                f"Listening on {address} opens the server to the network. Protect it with --tls-cert, --tls-key and "
                "--tokens, or accept the risk with --insecure."
            )

    def check_metrics(self, address: Address) -> None:
        if not (address.is_loopback or self.insecure):
            raise InputError(f"Metrics are plain HTTP with no token. To offer them on {address}, add --insecure.")

    def credentials(self) -> grpc.ServerCredentials | None:
        if self.certificate is None or self.key is None:
            return None
        key, certificate = first_bytes(self.key, 1 << 20), first_bytes(self.certificate, 1 << 20)
        try:  # gRPC would only say that it cannot bind.
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.certificate, self.key, password="")
        except ssl.SSLError as error:
            raise FormatError(
                f"{self.certificate} and {self.key} are not a PEM certificate and its plain key."
            ) from error
        return grpc.ssl_server_credentials([(key, certificate)])


def read_tokens(path: PathLike) -> dict[str, str]:
    """Tokens and their users' names, from lines of `NAME TOKEN`. Blank lines and lines that start with # are
    skipped."""
    tokens: dict[str, str] = {}
    for number, line in enumerate(read_text(path, 1 << 20).split("\n"), 1):
        words = line.split()
        if not words or words[0].startswith("#"):
            continue
        if len(words) != 2 or not _TOKEN.fullmatch(words[1]):
            raise FormatError(
                f"Line {number} of {path} must be NAME TOKEN, with a token of 16 or more ASCII characters."
            )
        if words[1] in tokens:
            raise FormatError(f"Line {number} of {path} repeats an earlier token. Give each user their own.")
        tokens[words[1]] = words[0]
    if not tokens:
        raise FormatError(f"{path} holds no tokens. Write one line of NAME TOKEN for each user.")
    return tokens


class Gate(grpc.ServerInterceptor):
    """Turns away calls without a valid token before their messages are read, and tells the service who is calling."""

    def __init__(self, tokens: Mapping[str, str], refusals: Refusals) -> None:
        # Looking up digests, not tokens, keeps the time of a comparison from revealing a token.
        self._names = {hashlib.sha256(token.encode()).digest(): name for token, name in tokens.items()}
        self._refusals = refusals

    def _user(self, metadata: Iterable[Any]) -> str | None:
        for key, value in metadata:
            if key == "authorization" and value[:7].lower() == "bearer ":
                return self._names.get(hashlib.sha256(value[7:].encode("utf-8", "replace")).digest())
        return None

    def client_name(self, context: grpc.ServicerContext) -> str:
        """Who shares and limits are counted for: the token's user, or else the connection."""
        user = self._user(context.invocation_metadata()) if self._names else None
        return user or unquote(context.peer().partition(":")[2])

    def intercept_service(self, continuation: Callable[..., Any], handler_call_details: Any) -> Any:
        details = handler_call_details
        if not self._names or details.method.startswith(_OPEN_SERVICE) or self._user(details.invocation_metadata):
            return continuation(details)

        def refuse(requests: Any, context: grpc.ServicerContext) -> None:
            error = AccessError("The server needs a valid token. Set INDEXSVC_TOKEN, or give --token-file.")
            self._refusals.abort(context, self.client_name(context), error)

        return grpc.stream_stream_rpc_method_handler(refuse)
