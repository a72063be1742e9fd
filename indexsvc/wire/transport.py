"""What both ends of a connection must agree on: addresses, keepalive, and how errors travel."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Self

import grpc

from indexsvc import errors

DEFAULT_ADDRESS = "127.0.0.1:50051"
SERVICE = "indexsvc.v1.Index"
ERROR_TRAILER = "indexsvc-error"

# A silent peer is noticed within 20 s. Without the second half, a server hangs up on a client that pings this often.
KEEPALIVE = (
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.http2.max_ping_strikes", 0),
)

#: The trailer and the status code of each error, most specific first.
ERRORS: dict[type[errors.IndexsvcError], tuple[str, grpc.StatusCode]] = {
    errors.UnknownDictionaryError: ("unknown-dictionary", grpc.StatusCode.NOT_FOUND),
    errors.DictionaryChangedError: ("dictionary-changed", grpc.StatusCode.FAILED_PRECONDITION),
    errors.InputError: ("input", grpc.StatusCode.INVALID_ARGUMENT),
    errors.DeviceError: ("device", grpc.StatusCode.RESOURCE_EXHAUSTED),
    errors.AccessError: ("access", grpc.StatusCode.UNAUTHENTICATED),
    errors.BusyError: ("busy", grpc.StatusCode.RESOURCE_EXHAUSTED),
    errors.UnavailableError: ("unavailable", grpc.StatusCode.UNAVAILABLE),
    errors.IndexsvcError: ("server", grpc.StatusCode.INTERNAL),
}


@dataclass(frozen=True)
class Address:
    """A host and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})", text.strip())
        if not match or int(match[3]) > 65_535:
            raise errors.InputError(f"{text!r} is not an address. Write HOST:PORT, such as {DEFAULT_ADDRESS}.")
        return cls(match[1] or match[2], int(match[3]))

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can be meant. Names other than localhost are not looked up."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
