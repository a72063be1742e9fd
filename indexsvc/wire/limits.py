"""A server's limits. Clients are told them, and size their batches to fit."""

from dataclasses import asdict, dataclass

from indexsvc.errors import InputError
from indexsvc.search import MAX_K

FLOAT32_BYTES = 4
_ENTRIES_ANSWER_BYTES = 3 << 20  # The most pattern data in one answer of GetEntries.
_ENVELOPE_BYTES = 1024  # Room for the fields of a request other than its patterns.
_QUEUED_BYTES_CEILING = 1 << 40  # `queued_bytes` must be less than this.
_CEILING = 1 << 31  # Every other limit must be less than this, so that it fits a signed 32-bit integer.


@dataclass(frozen=True, kw_only=True)
class Limits:
    """How much a server accepts. These are the fields of the message `Limits` in the proto file.

    A client is the user who holds a token or, on a server without tokens, one connection.

    Attributes:
        message_bytes: The largest request, in bytes.
        patterns: The most patterns in one request.
        k: The most neighbours for each pattern.
        neighbours: The most neighbours (patterns times k) in one request. The default keeps a response within the
            4 MiB that gRPC clients accept by default.
        streams: The most streams that may be open at once, on the whole server.
        streams_per_client: The most streams that one client may have open at once.
        patterns_per_second: The highest rate for each client. A request counts as at least 16 patterns.
        queued_bytes: The most bytes of patterns that may be waiting or in progress, on the whole server. One client
            may hold a quarter of them.

    Raises:
        InputError: A limit is not positive, or is 2³¹ or more (2⁴⁰ for `queued_bytes`).

    Example:
        >>> from indexsvc.server import Limits
        >>> Limits(neighbours=4000).batch_size(pattern_bytes=60 * 60, k=40)
        100
    """

    message_bytes: int = 32 << 20
    patterns: int = 4096
    k: int = MAX_K
    neighbours: int = 500_000
    streams: int = 64
    streams_per_client: int = 8
    patterns_per_second: float = 100_000
    queued_bytes: int = 1 << 30

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            ceiling = _QUEUED_BYTES_CEILING if name == "queued_bytes" else _CEILING
            if not 0 < value < ceiling:
                raise InputError(f"The limit on {name.replace('_', ' ')} cannot be {value}.")

    def check(self, count: int, k: int) -> None:
        """Refuse a request that asks for too much.

        Args:
            count: The number of patterns in the request.
            k: The number of neighbours for each pattern.

        Raises:
            InputError: The request exceeds the limit on k, on patterns or on neighbours.
        """
        if k > self.k:
            raise InputError(f"k is {k:,}, but this server's limit is {self.k:,}.")
        if count > self.patterns or count * k > self.neighbours:
            raise InputError(
                f"A request has {count:,} patterns with k = {k}. The limits are {self.patterns:,} patterns and "
                f"{self.neighbours:,} neighbours in all. Send smaller batches."
            )

    def batch_size(self, pattern_bytes: int, k: int) -> int:
        """The most patterns that one request can hold.

        Args:
            pattern_bytes: The size of one pattern as it is sent, in bytes.
            k: The number of neighbours for each pattern.

        Returns:
            A number of patterns, at least 1.

        Raises:
            InputError: Even a single pattern would exceed a limit.
        """
        self.check(1, k)
        patterns_that_fit = (self.message_bytes - _ENVELOPE_BYTES) // pattern_bytes
        if patterns_that_fit < 1:
            raise InputError(
                f"A pattern takes {pattern_bytes:,} bytes, but the server's limit is {self.message_bytes:,}."
            )
        return min(patterns_that_fit, self.patterns, self.neighbours // k)


def entries_per_answer(pixels: int) -> int:
    """The most entries that one call of GetEntries may ask for, if each is an image of this many pixels."""
    return _ENTRIES_ANSWER_BYTES // (FLOAT32_BYTES * pixels)
