"""Search in this process, with no server."""

import os
from collections.abc import Sequence

from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.compiled import thread_count
from indexsvc.dictionary import Description, Dictionary, open_dictionary
from indexsvc.dictionary.rings.joining import join_dictionaries
from indexsvc.dictionary.store import check_files
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc.forward import MasterPattern
from indexsvc.search import Devices, Engine, Hits, SearchOptions
from indexsvc_client.connection.searcher import Searcher

# One pattern for every this many entries is enough to touch most of a dictionary, so it is then worth reading whole.
_WARM_UP_ENTRIES_PER_PATTERN = 50
_MOST_IN_FLIGHT = 8  # batches. On more cores than this, they are split.


class EmbeddedSearcher(Searcher):
    """A `Searcher` that works in this process. `embed` makes one.

    Args:
        engine: The engine of the dictionary to search.
        parts: The ring dictionaries that were joined to make that one, if any were.
        devices: Where the engine searches. It is needed with `parts`.
    """

    def __init__(self, engine: Engine, parts: Sequence[Dictionary] = (), devices: Devices | None = None) -> None:
        self._parts = parts
        self._devices = devices
        self._open_engine: Engine | None = engine
        self._warmed_up = False
        if engine.default_mode == "fast":  # The work is all on this machine's cores, so each takes a batch.
            self.in_flight = min(max(thread_count(), 2), _MOST_IN_FLIGHT)

    @property
    def _engine(self) -> Engine:
        if self._open_engine is None:
            raise InputError("This searcher has been closed.")
        return self._open_engine

    @property
    def description(self) -> Description:
        """The dictionary's name, fingerprint, phases, detector and detector mask."""
        return self._engine.description

    @property
    def orientations(self) -> Array:
        """The float64 unit quaternion (entries, 4) of each entry; see `Searcher.orientations`."""
        return self._engine.dictionary.orientations

    @property
    def default_mode(self) -> str:
        """The default mode in compensated space: "exact" if a GPU was asked for, and otherwise "fast"."""
        return self._engine.default_mode

    def search_with(self, patterns: ArrayLike, options: SearchOptions, *, live: bool = False) -> Hits:
        """Find each pattern's best matches, as `search` does, with the options in one object.

        Args:
            patterns: Integers or floats (n, rows, columns) in the dictionary's shape, with the background removed.
            options: How to search.
            live: Ignored, because only a server has priorities.

        Returns:
            The hits, with one row for each pattern.

        Raises:
            InputError: The patterns or the options do not suit the dictionary, or the searcher has been closed.
            DeviceError: A GPU has too little memory for the search.
            DictionaryChangedError: The dictionary's files have been written to since it was opened.
        """
        engine = self._engine
        check_files(engine.dictionary)
        hits = engine.search(patterns, options)
        check_files(engine.dictionary)
        return hits

    def entries(self, ids: ArrayLike) -> Array:
        """Read some of the dictionary's simulated patterns.

        Args:
            ids: The integer IDs (n,) of the entries.

        Returns:
            float32 (n, rows, columns). Each pattern has unit length, and is 0 outside the detector mask.

        Raises:
            InputError: An ID is not that of an entry, or the searcher has been closed.
        """
        return self._engine.dictionary.patterns(self.description.checked_ids(ids))

    def masters(self) -> list[MasterPattern]:
        """The master pattern of each phase, in order. The list is empty if the dictionary was imported."""
        dictionary = self._engine.dictionary
        masters = [dictionary.master(phase) for phase in range(len(self.description.phases))]
        return [master for master in masters if master is not None]

    def expect(self, patterns: int) -> None:
        """Warm up the engine, once, if enough work is coming to touch most of the dictionary.

        Args:
            patterns: About how many patterns will be searched.
        """
        if not self._warmed_up and patterns * _WARM_UP_ENTRIES_PER_PATTERN > self.description.entries:
            self._warmed_up = True
            self._engine.warm_up()

    def close(self) -> None:
        """Release the dictionary. Searches in progress finish, and later ones raise `InputError`."""
        self._open_engine = None
        self._parts = ()


def of_phases(searcher: EmbeddedSearcher, phases: Sequence[int]) -> EmbeddedSearcher | None:
    """A searcher of just the phases that have these numbers; None unless they have dictionaries of their own."""
    chosen = []
    first = 0
    for part in searcher._parts:
        numbers = range(first, first + len(part.description.phases))
        first = numbers.stop
        if set(numbers) <= set(phases):
            chosen.append(part)
    if searcher._devices is None or sum(len(part.description.phases) for part in chosen) != len(phases):
        return None
    return EmbeddedSearcher(Engine(join_dictionaries(chosen), searcher._devices))


def embed(
    dictionary: PathLike | Dictionary | Sequence[PathLike | Dictionary],
    device: str = "auto",
    *,
    gpus: Sequence[int] | None = None,
    float16: bool = False,
) -> EmbeddedSearcher:
    """Open a stored dictionary for searching in this process, with no server.

    Every file is checked for damage first. That reads the whole dictionary, unless it has passed lately as it is.

    Args:
        dictionary: The dictionary's folder, or a dictionary that is already open. Or a list of ring dictionaries,
            whose phases are then searched together.
        device: Where the exact and ivf modes run: "cpu", "gpu" or "auto". "auto" uses the GPUs if there are any and the
            dictionary fits, and otherwise the CPU. The fast mode always runs on the CPU.
        gpus: The numbers of the GPUs to use, from 0. The default is all of them.
        float16: Keep the exact mode's index on the GPUs in half precision, which halves its memory. The scores are
            still computed in float32.

    Returns:
        A `Searcher`. Close it when you are done, or use it in a `with` block.

    Raises:
        FormatError: The folder is not a dictionary, or is damaged.
        InputError: The device is unknown, or is "cpu" while `gpus` or `float16` is set; or the dictionaries of a
            list cannot be searched together.
        DeviceError: A GPU that was asked for is absent, too old, too small or faulty.

    Example:
        >>> from indexsvc_client import embed
        >>> with embed("nickel") as searcher:
        ...     searcher.description.shape
        (60, 60)
    """
    sources = [dictionary] if isinstance(dictionary, str | os.PathLike | Dictionary) else dictionary
    parts = [one if isinstance(one, Dictionary) else open_dictionary(one) for one in sources]
    opened = join_dictionaries(parts)
    devices = Devices.choose(device, gpus=gpus, float16=float16)
    check_files(opened)
    return EmbeddedSearcher(Engine(opened, devices), parts, devices)
