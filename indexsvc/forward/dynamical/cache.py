"""Master patterns that are kept between runs."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from indexsvc.compiled import cache_folder
from indexsvc.crystal import Structure
from indexsvc.errors import FormatError
from indexsvc.files import writing
from indexsvc.forward.dynamical.master_file import verify
from indexsvc.forward.dynamical.settings import MasterSettings
from indexsvc.forward.dynamical.simulation import simulate_master
from indexsvc.progress import Progress, silent


def cache_path(structure: Structure, settings: MasterSettings) -> Path:
    """The name depends on the atoms and on the forward model's source too, so that a corrected model never meets an
    older pattern."""
    digest = hashlib.sha256(repr((structure, settings)).encode())
    digest.update(np.rint(1e6 * np.concatenate(structure.orbits)).astype(np.int64).tobytes())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    name = "".join(letter for letter in structure.phase.name if letter.isascii() and letter.isalnum())[:40]
    return cache_folder() / "masters" / f"{name}-{settings.voltage_kv:g}kV-{digest.hexdigest()[:16]}.h5"


def cached_master(
    structure: Structure,
    settings: MasterSettings | None = None,
    progress: Progress = silent,
    before_simulating: Callable[[], None] = lambda: None,
) -> Path:
    """The file of a master pattern in the cache. It is simulated if it is missing or damaged."""
    path = cache_path(structure, settings or MasterSettings())
    try:
        verify(path)
    except FormatError:
        before_simulating()
        with writing(path):
            path.unlink(missing_ok=True)
        simulate_master(structure, path, settings, progress)
    return path
