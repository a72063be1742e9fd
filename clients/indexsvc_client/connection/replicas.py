"""Several servers of one dictionary behind one channel, which gRPC's round robin balances."""

import json
import socket
from collections.abc import Sequence
from typing import Any

from indexsvc.wire.transport import Address

MAX_REPLICAS = 64  # The most addresses that `connect` takes.


def balanced_target(addresses: Sequence[Address]) -> tuple[str, list[tuple[str, Any]]]:
    """The target and the options of a gRPC channel that spreads its calls over replicas.

    gRPC takes a list only of numeric addresses, so names are looked up here, once. With TLS, every replica's
    certificate must be valid for the first one's name.
    """
    numeric = []
    for address in addresses:
        host = _look_up(address)
        if host is not None:  # `connect` has already warned about a replica whose name is unknown.
            numeric.append(Address(host, address.port))
    if any(_is_ipv6(address.host) for address in numeric):
        target = "ipv6:" + ",".join(str(_as_ipv6(address)) for address in numeric)
    else:
        target = "ipv4:" + ",".join(str(address) for address in numeric)
    config = json.dumps({"loadBalancingConfig": [{"round_robin": {}}]})
    return target, [("grpc.service_config", config), ("grpc.default_authority", str(addresses[0]))]


def _look_up(address: Address) -> str | None:
    """A host's IP address, which is IPv4 if it has one; None if the name is unknown."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return None
    hosts = [str(socket_address[0]) for *_, socket_address in found]
    ipv4_hosts = [host for host in hosts if not _is_ipv6(host)]
    return ipv4_hosts[0] if ipv4_hosts else hosts[0]


def _is_ipv6(host: str) -> bool:
    return ":" in host


def _as_ipv6(address: Address) -> Address:
    """A numeric address in its IPv6 form, because one target cannot mix the two families."""
    return address if _is_ipv6(address.host) else Address(f"::ffff:{address.host}", address.port)
