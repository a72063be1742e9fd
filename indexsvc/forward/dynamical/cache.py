"""Master patterns that are kept between runs."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from indexsvc.compiled.cache import CACHE_ADVICE
from indexsvc.compiled.eviction import MASTERS, claim, enforce_limit, entry_path
from indexsvc.crystal import Structure
from indexsvc.errors import FormatError, InputError, StorageError
from indexsvc.files import check_writable, writing
from indexsvc.forward.dynamical.recipe import recipe_digest
from indexsvc.forward.dynamical.settings import MasterSettings
from indexsvc.forward.dynamical.simulation import MasterSimulation
from indexsvc.forward.io.emsoft_writer import verify_checksums
from indexsvc.forward.io.loading import load_master
from indexsvc.forward.master import MasterPattern
from indexsvc.progress import Progress, silent


def cache_path(structure: Structure, settings: MasterSettings) -> Path:
    """The file in the cache for a crystal and settings, whether or not it exists. It is named after their recipe."""
    return entry_path(MASTERS, structure.phase.name, settings.voltage_kv, recipe_digest(structure, settings))


def cached_master(
    structure: Structure,
    settings: MasterSettings | None = None,
    progress: Progress = silent,
    before_simulating: Callable[[], None] = lambda: None,
) -> Path:
    """Find a crystal's master pattern in the cache, and simulate it first if it is missing or damaged.

    The cache is the folder `masters` in `INDEXSVC_CACHE`, or else in the user's cache folder for indexsvc. The file
    stays while this process runs. Afterwards it may be removed to keep the cache within `INDEXSVC_CACHE_GB`.

    Args:
        structure: The crystal, from `load_structure` or `read_cif`.
        settings: What to simulate, and how finely. The default is `MasterSettings()`.
        progress: Called during a simulation with the name of a stage, the units done and the units in all.
        before_simulating: Called only if a simulation is needed. It can raise an error to prevent it.

    Returns:
        The path of the file, which `load_master` reads.

    Raises:
        InputError: The cell has too many reflections, or too few, for `settings.min_spacing`; or
            `INDEXSVC_CACHE_GB` is not a size.
        StorageError: The cache cannot be written.

    Example:
        >>> from indexsvc.crystal import load_structure
        >>> from indexsvc.forward import load_master
        >>> from indexsvc.forward.dynamical import cached_master
        >>> master = load_master(cached_master(load_structure("Ni")))  # doctest: +SKIP
    """
    path = cache_path(structure, settings or MasterSettings())
    claim(path)
    try:
        verify_checksums(path)
    except FormatError:
        _simulate_into_cache(MasterSimulation(structure, settings), path, progress, lambda _: before_simulating())
    return path


def load_cached_master(
    structure: Structure,
    settings: MasterSettings | None = None,
    progress: Progress = silent,
    before_simulating: Callable[[MasterSimulation], None] = lambda simulation: None,
    *,
    by_energy: bool = False,
) -> MasterPattern:
    """Do what `cached_master` and then `load_master` do, but read the file once: loading it tests its checksums.

    The arguments are theirs, except that `before_simulating` receives the simulation, so that it can estimate its time.
    """
    path = cache_path(structure, settings or MasterSettings())
    claim(path)
    with contextlib.suppress(InputError):  # The file may be missing or damaged.
        return load_master(path, by_energy=by_energy)
    _simulate_into_cache(MasterSimulation(structure, settings), path, progress, before_simulating)
    return load_master(path, by_energy=by_energy)


def _simulate_into_cache(
    simulation: MasterSimulation, path: Path, progress: Progress, before_simulating: Callable[[MasterSimulation], None]
) -> None:
    before_simulating(simulation)
    try:
        check_writable(path)
        with writing(path):
            path.unlink(missing_ok=True)  # A damaged file might not be recognised as one that may be replaced.
        simulation.run(path, progress)
    except StorageError as error:
        raise StorageError(f"{error} {CACHE_ADVICE}") from error
    enforce_limit()
