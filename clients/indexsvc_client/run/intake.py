"""Taking in batches of patterns, and holding each until its points are stored."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, spans
from indexsvc.errors import InputError
from indexsvc_client.grid.map_grid import checked_positions

#: The most patterns that are searched at once.
BATCH = 1024


class Batch(NamedTuple):
    """Some patterns and their places on the map, for `Indexer.run`. It may also be one pattern, its row and column.

    Attributes:
        row: (n,): each pattern's row on the map, from 0.
        col: (n,): its column.
        patterns: Camera frames (n, height, width), of the dictionary's shape or one that bins to it.
        queries: Prepared patterns (n, rows, columns) to search in their place, such as averaged ones.
    """

    row: ArrayLike
    col: ArrayLike
    patterns: ArrayLike
    queries: Array | None = None


class Piece(NamedTuple):
    """A batch whose fields are checked arrays."""

    row: Array
    col: Array
    patterns: Array
    queries: Array | None

    @classmethod
    def of(cls, batch: Batch) -> "Piece":
        """Check a caller's batch."""
        row = checked_positions(batch.row, "row")
        col = checked_positions(batch.col, "column")
        patterns = np.asarray(batch.patterns)
        if patterns.ndim == 2:
            patterns = patterns[None]
        if patterns.ndim != 3 or patterns.dtype.kind not in "uif" or not len(row) == len(col) == len(patterns):
            raise InputError(
                f"A batch has {len(row)} rows, {len(col)} columns and {patterns.dtype} patterns of shape "
                f"{patterns.shape}."
            )
        return cls(row, col, patterns, batch.queries)

    def copy_of(self, chosen: Array) -> "Piece":
        """A copy of the patterns that have these numbers."""
        queries = None if self.queries is None else self.queries[chosen]
        return Piece(self.row[chosen], self.col[chosen], self.patterns[chosen], queries)


class Intake:
    """Copies of the patterns that have been taken from a source, but are not yet stored.

    A camera cannot send a pattern again, so these outlive a failed search and go first the next time.

    Args:
        admit: Given a batch, it refuses it or returns the numbers of the patterns to index.
    """

    def __init__(self, admit: Callable[[Piece], Array]) -> None:
        self._admit = admit
        self._held: dict[int, Piece] = {}
        self._tickets = itertools.count()

    def __len__(self) -> int:
        return len(self._held)

    def pieces(self, batches: Iterable[Any]) -> Iterator[tuple[int, Piece]]:
        """What is already held, and then each batch, in pieces of up to `BATCH`. Each has a ticket for `release`.

        An earlier call may still be blocked in its source, and add a batch at any time. So what is held is looked at
        again after each batch, and once more at the end. A batch that is already a `Piece` has arrays that nothing will
        change, so it is not copied.
        """
        sent: set[int] = set()
        for batch in itertools.chain([None], batches, [None]):
            if batch is not None:
                self._hold(Piece.of(Batch(*batch)), is_ours=isinstance(batch, Piece))
            held = self._held.copy()
            yield from ((ticket, piece) for ticket, piece in held.items() if ticket not in sent)
            sent = set(held)

    def _hold(self, whole: Piece, is_ours: bool) -> None:
        wanted = self._admit(whole)
        if is_ours and 0 < len(wanted) == len(whole.row) <= BATCH:
            self._held[next(self._tickets)] = whole
            return
        for span in spans(len(wanted), BATCH):
            self._held[next(self._tickets)] = whole.copy_of(wanted[span])

    def release(self, ticket: int) -> None:
        """Let go of a piece whose points are stored."""
        del self._held[ticket]
