"""When a connection goes through an HTTP proxy.

`http_proxy` and `https_proxy` are set for the web, and such a proxy seldom reaches a laboratory's own machines. So a
connection is direct, unless the user has set gRPC's own variable, `grpc_proxy`.
"""

import os
from collections.abc import Sequence

from indexsvc.wire.transport import Address

_WEB_VARIABLES = ("https_proxy", "http_proxy")


def uses_proxy(addresses: Sequence[Address]) -> bool:
    """Whether to leave the route to gRPC, which obeys `grpc_proxy` and `no_proxy`."""
    return _can_use_proxy(addresses) and bool(os.environ.get("grpc_proxy"))  # noqa: SIM112 (gRPC's spelling)


def proxy_advice(addresses: Sequence[Address]) -> str:
    """A sentence about proxies for when no server answers; empty if none can be the cause."""
    if uses_proxy(addresses):
        return "The environment variable grpc_proxy is set, so the cause may lie with that proxy."
    ignored = [name for name in _WEB_VARIABLES if os.environ.get(name)]
    if ignored and _can_use_proxy(addresses):
        return f"{ignored[0]} is not used. If the server lies behind that proxy, set grpc_proxy to the same value."
    return ""


def _can_use_proxy(addresses: Sequence[Address]) -> bool:
    # For replicas, gRPC would ask the proxy for the whole list as if it were one host.
    return len(addresses) == 1 and not addresses[0].is_loopback
