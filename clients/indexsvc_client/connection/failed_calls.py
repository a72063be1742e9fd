"""Translating a failed gRPC call into one of our errors, with its cause and a way out."""

from typing import Any

import grpc

from indexsvc.errors import AccessError, BusyError, IndexsvcError, ServerError, UnavailableError
from indexsvc.wire.transport import ERROR_TRAILER, ERRORS

# The class of error that each value of the server's trailer stands for.
_ERROR_CLASSES = {kind: error_class for error_class, (kind, _code) in ERRORS.items()} | {"server": ServerError}

# The status codes with which gRPC itself reports that a server did not answer.
_NO_ANSWER = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED, grpc.StatusCode.DEADLINE_EXCEEDED)
#: The cause that is given when gRPC's words show no other.
LOST = "the connection was lost."


def translate_error(
    error: Any, address: str, uses_tls: bool, proxy_advice: str, has_answered: bool = False
) -> IndexsvcError:
    """The error to raise in the place of gRPC's.

    Args:
        error: The `grpc.RpcError` of a call.
        address: The server or the replicas that were called, for the message.
        uses_tls: Whether the call was made with TLS.
        proxy_advice: What to add about proxies if no server answers. It may be empty.
        has_answered: Whether this server has answered before, which shows that TLS and proxies are not at fault.
    """
    code = error.code()
    details = error.details() or ""
    trailers = dict(error.trailing_metadata() or ())
    error_class = _ERROR_CLASSES.get(trailers.get(ERROR_TRAILER, ""))

    # An indexsvc server names the kind of each refusal. Its message is for clients in any language, so advice that is
    # particular to this client is added here.
    if error_class is AccessError:
        return AccessError(f"{details} Give yours with `token`, or set the environment variable INDEXSVC_TOKEN.")
    if error_class is not None:
        return error_class(details)

    if code is grpc.StatusCode.RESOURCE_EXHAUSTED and "Concurrent RPC limit" in details:
        return BusyError(f"The server at {address} has too many calls in progress.")
    if code is grpc.StatusCode.UNIMPLEMENTED:
        return ServerError(f"The server at {address} is not indexsvc, or is too old for this call.")
    if code in _NO_ANSWER:
        reason = f"{_why_no_answer(details, uses_tls, has_answered)} {'' if has_answered else proxy_advice}".rstrip()
        return UnavailableError(f"No indexsvc server answers at {address}: {reason}")
    return ServerError(f"The call to {address} failed with {code.name}: {details}")


def _why_no_answer(details: str, uses_tls: bool, has_answered: bool) -> str:
    """The likely cause, judged from gRPC's wording, because the status code does not tell these cases apart."""

    def mentions(*phrases: str) -> bool:
        return any(phrase in details.lower() for phrase in phrases)

    if mentions("http proxy"):
        return "the proxy did not pass the connection on."
    if mentions("refused"):
        advice = "The server has stopped: start it again." if has_answered else "Start one with `Server()`."
        return f"the connection was refused. {advice}"
    if mentions("resolv", "dns", "address lookup", "getaddrinfo"):
        return "the host name is unknown."
    if mentions("certificate", "peer name", "verification"):
        return "its certificate is not trusted, or not for that host name. Give its authority with `tls=CA_FILE`."
    if mentions("deadline", "timeout", "timed out"):
        return "it did not reply in time."
    if mentions("failed to connect") and not has_answered:
        advice = "It may not use TLS." if uses_tls else "If it uses TLS, connect with `tls`."
        return f"it hung up. {advice}"
    return LOST
