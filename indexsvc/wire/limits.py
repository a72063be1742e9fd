"""A server's limits. Clients are told them, and size their batches to fit."""

from dataclasses import asdict, dataclass

from indexsvc.errors import InputError
from indexsvc.search import MAX_K

ENTRIES_BYTES = 3 << 20  # in one answer of GetEntries
_ENVELOPE_BYTES = 1024  # room for a request's other fields


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The fields of the message `Limits` in the proto file, which describes them."""

    message_bytes: int = 32 << 20
    patterns: int = 4096
    k: int = MAX_K
    neighbours: int = 500_000  # keeps a response within the 4 MiB that gRPC clients accept by default
    streams: int = 64
    streams_per_client: int = 8
    patterns_per_second: float = 100_000
    queued_bytes: int = 1 << 30

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not 0 < value < (1 << 40 if name == "queued_bytes" else 1 << 31):
                raise InputError(f"The limit on {name.replace('_', ' ')} cannot be {value}.")

    def check(self, count: int, k: int) -> None:
        """Refuse a request of `count` patterns that is past a limit."""
        if k > self.k:
            raise InputError(f"k is {k:,}, but this server's limit is {self.k:,}.")
        if count > self.patterns or count * k > self.neighbours:
            raise InputError(
                f"A request has {count:,} patterns with k = {k}. The limits are {self.patterns:,} patterns and "
                f"{self.neighbours:,} neighbours in all. Send smaller batches."
            )

    def batch_size(self, pattern_bytes: int, k: int) -> int:
        """The most patterns that one request can hold."""
        self.check(1, k)
        fitting = (self.message_bytes - _ENVELOPE_BYTES) // pattern_bytes
        if fitting < 1:
            raise InputError(
                f"A pattern takes {pattern_bytes:,} bytes, but the server's limit is {self.message_bytes:,}."
            )
        return min(fitting, self.patterns, self.neighbours // k)
