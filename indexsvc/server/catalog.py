"""The dictionaries that are served, kept in step with their folders."""

import logging
from collections.abc import Sequence
from pathlib import Path

from indexsvc.dictionary import open_dictionary
from indexsvc.dictionary.store import MANIFEST
from indexsvc.errors import DictionaryChangedError, IndexsvcError, InputError, UnknownDictionaryError
from indexsvc.files import PathLike, os_reason
from indexsvc.search import Devices, Engine

_log = logging.getLogger(__name__)

_Stamp = tuple[Path, int, int]


def _stamp(path: Path) -> _Stamp | None:
    """Something that changes when a dictionary is replaced; None if there is none."""
    try:
        status = (path / MANIFEST).stat()
    except OSError:
        return None
    return path, status.st_mtime_ns, status.st_ino


class Catalog:
    """Dictionaries by name. A name is only ever a key here, and never becomes a path.

    The dictionaries in `paths` are fixed. Those in the `watched` folder come and go with each `refresh`. A retired
    dictionary finishes the searches that it has begun.
    """

    def __init__(self, paths: Sequence[PathLike], watched: PathLike | None, devices: Devices) -> None:
        self._devices, self._watched = devices, None if watched is None else Path(watched)
        self._stamps: dict[str, _Stamp] = {}
        self._complaints: dict[str, str] = {}
        if not paths and watched is None:
            raise InputError("Name a dictionary to serve, or a folder of them with --watch.")
        if self._watched and not self._watched.is_dir():
            raise InputError(f"{watched} is not a folder, so it cannot be watched.")
        if self._watched and _stamp(self._watched):
            raise InputError(f"{watched} is itself a dictionary. --watch takes the folder that holds dictionaries.")
        self.engines: dict[str, Engine] = {}
        for path in map(Path, paths):
            name = path.absolute().name if path.name not in ("", "..") else path.resolve().name
            if name in self.engines:
                raise InputError(f"Two dictionaries are both named {name}. Rename one of the folders.")
            self._load(name, path)
        self._fixed = frozenset(self.engines)
        self.refresh()

    def _load(self, name: str, path: Path) -> None:
        engine = Engine(open_dictionary(path, name), self._devices)
        engine.warm_up()
        self.engines = self.engines | {name: engine}  # Readers take no lock, so the mapping is replaced whole.
        _log.info(
            "Serving %s: %s entries, fingerprint %s, default mode %s on the %s",
            *(name, f"{engine.description.entries:,}", engine.description.fingerprint[:12]),
            *(engine.default_mode, engine.device.upper()),
        )

    def refresh(self) -> None:
        """Serve what has appeared in the watched folder, reload what was replaced, and retire what has gone."""
        if self._watched is None:
            return
        try:
            present = {path.name: _stamp(path) for path in self._watched.iterdir() if path.name[0] != "."}
        except OSError as error:
            self._complain(".", f"Cannot list {self._watched}: {os_reason(error)}. Still serving what was there.")
            return
        for name in [name for name in self._stamps if not present.get(name)]:
            del self._stamps[name]
            self.engines = {key: engine for key, engine in self.engines.items() if key != name}
            _log.info("Retired %s", name)
        for name, stamp in present.items():
            if stamp and stamp != self._stamps.get(name) and name not in self._fixed:
                try:
                    self._load(name, stamp[0])
                    self._stamps[name] = stamp
                except (IndexsvcError, MemoryError) as error:  # It may still be being copied, so it is tried again.
                    self._complain(name, f"Not serving {name} yet: {error}")

    def _complain(self, subject: str, message: str) -> None:
        if self._complaints.get(subject) != message:
            self._complaints[subject] = message
            _log.warning("%s", message)

    def get(self, name: str, fingerprint: str = "") -> Engine:
        """The named dictionary, or the only one if the name is empty."""
        engines = self.engines
        engine = next(iter(engines.values())) if not name and len(engines) == 1 else engines.get(name)
        if engine is None:
            served = f"It serves: {', '.join(sorted(engines))}." if engines else "It serves none at present."
            cause = (
                f"The server has no dictionary named {name[:100]!r}." if name else "Name a dictionary on the server."
            )
            raise UnknownDictionaryError(f"{cause} {served}")
        if fingerprint and fingerprint != engine.description.fingerprint:
            raise DictionaryChangedError(
                f"The dictionary {engine.description.name} has changed on the server: its fingerprint is "
                f"{engine.description.fingerprint[:12]}, not {fingerprint[:12]!r}. IDs from the two cannot be mixed. "
                "Serve the original again, or start afresh."
            )
        return engine
