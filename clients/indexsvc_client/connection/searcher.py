"""The interface that embedded and remote search share."""

from abc import ABC, abstractmethod
from typing import Self

from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.dictionary import Description
from indexsvc.forward import MasterPattern
from indexsvc.search import Hits, SearchOptions


class Searcher(ABC):
    """Searches one dictionary. Several threads may use it at once."""

    #: How many searches at once keep it busy.
    in_flight = 3

    @property
    @abstractmethod
    def description(self) -> Description:
        """The dictionary."""

    @property
    @abstractmethod
    def orientations(self) -> Array:
        """The quaternion (entries, 4) of each entry. Mind that NumPy reads an ID of −1 as the last row."""

    @property
    @abstractmethod
    def default_mode(self) -> str:
        """The mode that is used if none is named."""

    @abstractmethod
    def search_with(self, patterns: ArrayLike, options: SearchOptions, *, live: bool = False) -> Hits:
        """`search`, with its options in one object. On a server, `live` work goes ahead of bulk work."""

    @abstractmethod
    def entries(self, ids: ArrayLike) -> Array:
        """The simulated patterns (n, rows, columns) that have these IDs, of unit length and 0 outside the mask."""

    @abstractmethod
    def masters(self) -> list[MasterPattern]:
        """The master pattern of each phase; none if the dictionary was imported."""

    @abstractmethod
    def close(self) -> None:
        """Release what is held. Calls in progress on a server are cancelled."""

    def expect(self, patterns: int) -> None:  # noqa: B027
        """A hint that about this many patterns are coming."""

    def search(
        self,
        patterns: ArrayLike,
        k: int = 40,
        mode: str | None = None,
        space: str = "compensated",
        *,
        nlist: int | None = None,
        nprobe: int | None = None,
        effort: float | None = None,
        live: bool = False,
    ) -> Hits:
        """The k best entries for any number of patterns (n, rows, columns); see `SearchOptions` and `Hits`.

        The patterns are masked and normalised, and nothing else. Real ones need their background removed first, by
        `prepare_patterns`, or they will match the wrong entries. `index_scan` does everything.
        """
        options = SearchOptions(k=k, mode=mode, space=space, nlist=nlist, nprobe=nprobe, effort=effort)
        return self.search_with(patterns, options, live=live)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
