"""The engines for sets of phases that clients search together."""

import threading
from collections import OrderedDict

from indexsvc.dictionary.rings.joining import join_dictionaries
from indexsvc.search import Devices, Engine

#: The sets that were used last are kept, while they take no more memory than this. The very last always is.
_KEPT_BYTES = 2 << 30
_KEPT_SETS = 16


class JoinedEngines:
    """Joins served ring dictionaries as they are asked for. A set has its own copy of their entries."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._engines: OrderedDict[tuple[tuple[str, str], ...], Engine] = OrderedDict()  # the last used is last
        self._lock = threading.Lock()

    def of(self, parts: tuple[Engine, ...]) -> Engine:
        """The engine that searches the phases of all of these.

        Raises:
            InputError: They cannot be searched together.
        """
        key = tuple((part.description.name, part.description.fingerprint) for part in parts)
        with self._lock:
            if key not in self._engines:
                self._engines[key] = Engine(join_dictionaries([part.dictionary for part in parts]), self._devices)
            self._engines.move_to_end(key)
            while len(self._engines) > 1 and (len(self._engines) > _KEPT_SETS or self._size_bytes() > _KEPT_BYTES):
                self._engines.popitem(last=False)
            return self._engines[key]

    def _size_bytes(self) -> int:
        return sum(engine.dictionary.size_bytes for engine in self._engines.values())
