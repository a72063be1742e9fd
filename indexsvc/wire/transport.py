"""What both ends of a connection must agree on: addresses, keepalive, and how errors travel."""

import ipaddress
import os
import re
from dataclasses import dataclass
from typing import Self

from indexsvc import errors

# gRPC's own resolver knows only DNS and the hosts file, and so misses the NetBIOS and mDNS names of a laboratory's
# computers. The system's knows them all. gRPC reads this once, when the process first makes a channel or a server.
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")

DEFAULT_ADDRESS = "127.0.0.1:50051"
SERVICE = "indexsvc.v1.Index"  # The full name of the service in the proto file.
ERROR_TRAILER = "indexsvc-error"  # The key in a failed call's trailing metadata whose value names the kind of error.

#: gRPC options for both ends, with which a silent peer is noticed within 20 s.
KEEPALIVE = (
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.keepalive_permit_without_calls", 1),
    # Without these, a server hangs up on a client that pings this often.
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.http2.max_ping_strikes", 0),
)

#: The value of the trailer and the name of gRPC's status code for each class of error. A subclass comes before its
#: base.
ERRORS: dict[type[errors.IndexsvcError], tuple[str, str]] = {
    errors.UnknownDictionaryError: ("unknown-dictionary", "NOT_FOUND"),
    errors.DictionaryChangedError: ("dictionary-changed", "FAILED_PRECONDITION"),
    errors.InputError: ("input", "INVALID_ARGUMENT"),
    errors.DeviceError: ("device", "RESOURCE_EXHAUSTED"),
    errors.AccessError: ("access", "UNAUTHENTICATED"),
    errors.BusyError: ("busy", "RESOURCE_EXHAUSTED"),
    errors.UnavailableError: ("unavailable", "UNAVAILABLE"),
    errors.IndexsvcError: ("server", "INTERNAL"),
}

_HOST_AND_PORT = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>[A-Za-z0-9._-]+)):(?P<port>[0-9]{1,5})")
_MAX_PORT = 65_535


@dataclass(frozen=True)
class Address:
    """Where a server listens.

    Attributes:
        host: A host name or an IP address. An IPv6 address has no brackets here.
        port: The TCP port.
    """

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read an address that is written HOST:PORT, with an IPv6 host in square brackets.

        Raises:
            InputError: The text does not have that form.
        """
        match = _HOST_AND_PORT.fullmatch(text.strip())
        if not match or int(match["port"]) > _MAX_PORT:
            raise errors.InputError(f"{text!r} is not an address. Write HOST:PORT, such as {DEFAULT_ADDRESS}.")
        return cls(match["ipv6"] or match["name"], int(match["port"]))

    @property
    def is_loopback(self) -> bool:
        """Whether the host is localhost or a loopback IP address. No name is looked up."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
