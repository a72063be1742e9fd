"""Searching named phases in this process, with ring dictionaries that are built when they are first needed."""

import os
from collections.abc import Sequence
from pathlib import Path

from indexsvc.crystal import load_structure
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc.files import PathLike
from indexsvc.forward import MasterPattern, load_master
from indexsvc.forward.dynamical import MasterSettings
from indexsvc.forward.dynamical.cache import load_cached_master
from indexsvc.forward.io.loading import is_master, is_named_as_master
from indexsvc.forward.master import check_polarity
from indexsvc.progress import Progress, silent
from indexsvc_client.connection.embedded import EmbeddedSearcher, embed


def embed_phases(
    phases: PathLike | MasterPattern | Sequence[PathLike | MasterPattern],
    *,
    kv: float = 20,
    grid: int = 100,
    polarity: str = "physical",
    device: str = "auto",
    progress: Progress = silent,
) -> EmbeddedSearcher:
    """Open a search of some phases that serves any detector, with no server.

    Each phase's master pattern and ring dictionary are simulated once, and then kept in the cache.

    Args:
        phases: One or several of: a built-in name such as "Ni", a CIF file, a master pattern's file, or a
            `MasterPattern`. A result numbers its phases in this order.
        kv: The accelerating voltage, in kV, at which a name or a CIF file is simulated.
        grid: How fine the dictionaries are; see `build_ring_dictionary`.
        polarity: For crystals with no centre of inversion: "physical", or "emsoft" for its inverse.
        device: Where the exact and ivf modes run; see `embed`.
        progress: Called with the name of a stage, the work done, and the total.

    Returns:
        A `Searcher` for `index_scan` and `follow_scan`, which fit the geometry themselves.

    Raises:
        InputError: There is no phase, one is unknown or given twice, or `kv`, `grid` or `polarity` is out of range.
        FormatError: A file cannot be read.
        StorageError: The cache cannot be written.

    Example:
        >>> from indexsvc_client import embed_phases
        >>> with embed_phases("master.h5", grid=30) as searcher:
        ...     [phase.point_group for phase in searcher.description.phases]
        ['m-3m']
    """
    check_polarity(polarity)
    sources = [phases] if isinstance(phases, str | os.PathLike | MasterPattern) else phases
    masters = [_master(source, kv, progress) for source in sources]
    return embed([cached_rings(master, grid, progress, polarity) for master in masters], device)


def _master(source: PathLike | MasterPattern, kv: float, progress: Progress) -> MasterPattern:
    if isinstance(source, MasterPattern):
        return source
    if is_master(source) or is_named_as_master(Path(source)):
        return load_master(source)
    return load_cached_master(load_structure(source), MasterSettings(voltage_kv=kv), progress)
