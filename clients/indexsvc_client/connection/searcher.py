"""The interface that is common to embedded and remote search."""

from abc import ABC, abstractmethod
from typing import Self

from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.dictionary import Description
from indexsvc.forward import MasterPattern
from indexsvc.search import Hits, SearchOptions

#: An attribute of two log records: True in the warning that a server is lost, and False in the one that it is back.
OUTAGE = "outage"


class Searcher(ABC):
    """Searches one dictionary. `embed` gives one that works in this process, and `connect` one that uses a server.

    Several threads may use a searcher at once. Leaving a `with` block closes it.

    Attributes:
        in_flight: How many searches must be in progress at once to keep it busy.
    """

    in_flight = 3

    @property
    @abstractmethod
    def description(self) -> Description:
        """The dictionary's name, fingerprint, phases, detector and detector mask."""

    @property
    @abstractmethod
    def orientations(self) -> Array:
        """The orientation of each entry, as float64 unit quaternions (entries, 4) in the order w, x, y, z.

        Index it with the IDs of a search, but take care: an ID of −1 means no match, and NumPy reads it as the last
        row.
        """

    @property
    @abstractmethod
    def default_mode(self) -> str:
        """The default mode in compensated space: "exact" if a GPU was asked for, and otherwise "fast"."""

    @abstractmethod
    def search_with(self, patterns: ArrayLike, options: SearchOptions, *, live: bool = False) -> Hits:
        """Find each pattern's best matches, as `search` does, with the options in one object.

        Args:
            patterns: Integers or floats (n, rows, columns) in the dictionary's shape, with the background removed.
            options: How to search.
            live: Whether the patterns are being acquired now. On a server, live work goes ahead of bulk work.

        Returns:
            The hits, with one row for each pattern.

        Raises:
            IndexsvcError: Any of the errors that `search` lists.
        """

    @abstractmethod
    def entries(self, ids: ArrayLike) -> Array:
        """Some of the dictionary's simulated patterns.

        Args:
            ids: The integer IDs (n,) of the entries.

        Returns:
            float32 (n, rows, columns). Each pattern has unit length, and is 0 outside the detector mask.

        Raises:
            InputError: An ID is not that of an entry. This includes −1.
        """

    @abstractmethod
    def masters(self) -> list[MasterPattern]:
        """The master pattern of each phase, in order. The list is empty if the dictionary was imported."""

    @abstractmethod
    def close(self) -> None:
        """Release the dictionary or the connection. Calls in progress on a server are cancelled."""

    def expect(self, patterns: int) -> None:  # noqa: B027
        """Say how much work is coming, so that the searcher can get ready for it. This changes no result.

        Args:
            patterns: About how many patterns will be searched.
        """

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
        """Find the k entries of the dictionary that best match each pattern.

        The patterns are masked and normalised, and nothing else. Measured patterns need their background removed first,
        by `prepare_patterns`, or they will match the wrong entries. A `Run` does every step for a whole scan.

        Args:
            patterns: Integers or floats (n, rows, columns) in the dictionary's shape, for any n. A single pattern
                (rows, columns) is a batch of one.
            k: How many entries to return for each pattern, from 1 to 2,048.
            mode: "exact", "ivf" or "fast". The default is exact in raw space or if a GPU was asked for,
                and otherwise fast.
            space: "compensated", in which the dictionary's first principal component is projected out, or "raw".
            nlist: For the ivf mode, how many lists the dictionary is split into. The default depends on its size.
            nprobe: For the ivf mode, how many of those lists are read for each pattern. The default depends on `nlist`.
            effort: For the fast mode, from 1/16 to 16. More is slower and more thorough. The default is 1.
            live: Whether the patterns are being acquired now. On a server, live work goes ahead of bulk work.

        Returns:
            The hits, with one row for each pattern. They hold int32 `ids` (n, k) and float32 `scores` (n, k), best
            first. A blank or non-finite pattern has IDs of −1 and NaN scores.

        Raises:
            InputError: The patterns or the options do not suit the dictionary or a server's limits, or the searcher has
                been closed.
            DeviceError: A GPU has too little memory for the search.
            DictionaryChangedError: The dictionary has been replaced on the server.
            ServerError: The server failed, or could not be reached (`UnavailableError`).

        Example:
            A simulated pattern is its own best match.

            >>> from indexsvc_client import embed
            >>> with embed("nickel") as searcher:
            ...     hits = searcher.search(searcher.entries([100, 200]), k=5, mode="exact")
            >>> hits.ids.shape
            (2, 5)
            >>> hits.ids[:, 0].tolist()
            [100, 200]
        """
        options = SearchOptions(k=k, mode=mode, space=space, nlist=nlist, nprobe=nprobe, effort=effort)
        return self.search_with(patterns, options, live=live)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
