"""Several servers of one dictionary behind one channel, which gRPC's round robin balances."""

import json
import socket
from collections.abc import Sequence
from typing import Any

from indexsvc.wire.transport import Address

MAX_REPLICAS = 64


def balanced_target(addresses: Sequence[Address]) -> tuple[str, list[tuple[str, Any]]]:
    """A channel's target and options. gRPC takes a list only of numeric addresses, so names are looked up here.

    With TLS, every replica's certificate must be valid for the first one's name.
    """
    hosts = [(host, address.port) for address in addresses if (host := _numeric(address))]
    if any(":" in host for host, _ in hosts):
        target = "ipv6:" + ",".join(f"[{host if ':' in host else f'::ffff:{host}'}]:{port}" for host, port in hosts)
    else:
        target = "ipv4:" + ",".join(f"{host}:{port}" for host, port in hosts)
    config = json.dumps({"loadBalancingConfig": [{"round_robin": {}}]})
    return target, [("grpc.service_config", config), ("grpc.default_authority", str(addresses[0]))]


def _numeric(address: Address) -> str | None:
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return None  # `connect` has warned that it does not answer.
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
