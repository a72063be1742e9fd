"""Search in this process, with no server."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.dictionary import Description, Dictionary, open_dictionary
from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc.forward import MasterPattern
from indexsvc.search import Devices, Engine, Hits, SearchOptions
from indexsvc_client.connection.searcher import Searcher


class EmbeddedSearcher(Searcher):
    """A `Searcher` over an engine of its own. `embed` makes one."""

    def __init__(self, engine: Engine) -> None:
        self._open: Engine | None = engine
        self._warm = False

    @property
    def _engine(self) -> Engine:
        if self._open is None:
            raise InputError("This searcher has been closed.")
        return self._open

    @property
    def description(self) -> Description:
        return self._engine.description

    @property
    def orientations(self) -> Array:
        return self._engine.dictionary.orientations

    @property
    def default_mode(self) -> str:
        return self._engine.default_mode

    def search_with(self, patterns: ArrayLike, options: SearchOptions, *, live: bool = False) -> Hits:
        return self._engine.search(patterns, options)

    def entries(self, ids: ArrayLike) -> Array:
        return self._engine.dictionary.patterns(self.description.checked_ids(ids))

    def masters(self) -> list[MasterPattern]:
        return list(filter(None, map(self._engine.dictionary.master, range(len(self.description.phases)))))

    def expect(self, patterns: int) -> None:
        if not self._warm and patterns * 50 > self.description.entries:  # They will touch most of the dictionary.
            self._warm = True
            self._engine.warm_up()

    def close(self) -> None:
        self._open = None


def embed(
    dictionary: PathLike | Dictionary, device: str = "auto", *, gpus: Sequence[int] | None = None, float16: bool = False
) -> EmbeddedSearcher:
    """Search a stored dictionary in this process. `device` is "auto", "cpu" or "gpu"; see `Devices`."""
    opened = dictionary if isinstance(dictionary, Dictionary) else open_dictionary(dictionary)
    return EmbeddedSearcher(Engine(opened, Devices.choose(device, gpus=gpus, float16=float16)))
