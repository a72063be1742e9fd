"""A master pattern's simulation, from the structure to the file."""

import time
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import scipy.linalg  # noqa: F401  The kernels call SciPy's BLAS, whose threads can only be limited once it is loaded.

from indexsvc.arrays import Array, spread_sample
from indexsvc.compiled import for_spans, single_threaded_blas, thread_count
from indexsvc.crystal import Structure
from indexsvc.errors import InputError
from indexsvc.files import PathLike, replacing
from indexsvc.forward.dynamical.bloch import Waves, prepare_waves, yields
from indexsvc.forward.dynamical.master_file import check_replaceable, write_master
from indexsvc.forward.dynamical.monte_carlo import Backscatter, backscatter
from indexsvc.forward.dynamical.reflections import Reflections, list_reflections, reflection_count, table_size
from indexsvc.forward.dynamical.sector import Sector
from indexsvc.forward.dynamical.settings import MasterSettings
from indexsvc.forward.lambert import sphere_directions
from indexsvc.progress import Progress, Tally, silent
from indexsvc.text import duration_text

MAX_REFLECTIONS = 300_000
_MAX_TABLE = 24_000_000
_LEAST_REFLECTIONS = 20
_SECONDS_PER_BEAM = 2e-8  # for each reflection, direction and energy, as measured on large cells
_TRIAL_ELECTRONS, _TRIAL_DIRECTIONS = 20_000, 48


def _directions(structure: Structure, settings: MasterSettings) -> float:
    """About how many directions are simulated: the sector and its rim."""
    inside = 2 * settings.side**2 / len(structure.phase.point_operations)
    return min(inside + 4 * inside**0.5, 2 * settings.side**2)


def _reflections(structure: Structure, settings: MasterSettings) -> Reflections:
    name, spacing = structure.phase.name, cast(float, settings.min_spacing)
    count = reflection_count(structure, spacing)
    excess = max(count / MAX_REFLECTIONS, table_size(structure, spacing) / _MAX_TABLE)
    if excess > 1:
        seconds = count * _directions(structure, settings) * settings.energies * _SECONDS_PER_BEAM / thread_count()
        enough = np.ceil(20.4 * spacing * excess ** (1 / 3)) / 20
        raise InputError(
            f"The cell of {name} is too large: {structure.volume:,.0f} Å³, with about {count:,} reflections, which "
            f"would take about {duration_text(seconds)}. The limits are {MAX_REFLECTIONS:,} reflections and "
            f"{_MAX_TABLE:,} Fourier coefficients." + (f" Try --min-spacing {enough:g}." if enough <= 1.5 else "")
        )
    reflections = list_reflections(structure, spacing)
    if len(reflections.offsets) < _LEAST_REFLECTIONS:
        raise InputError(f"{name} has too few planes over {spacing:g} Å apart. Lower --min-spacing.")
    return reflections


def _waves(reflections: Reflections, electrons: Backscatter, settings: MasterSettings, energy: int) -> Waves:
    density = electrons.depth_density(energy)
    depths = electrons.depth_step * np.arange(len(density))
    return prepare_waves(
        reflections, settings.energies_kev[energy], depths, density, cast(float, settings.strong_beams)
    )


def _yields(waves: Waves, directions: Array, tally: Tally, smallest: int = 16) -> Array:
    values = np.empty(len(directions), np.float32)

    def run(span: slice) -> None:
        yields(waves, directions[span], values[span])
        tally.add(span.stop - span.start)

    with single_threaded_blas():
        for_spans(run, len(directions), 64, smallest)
    return values


def estimate_seconds(structure: Structure, settings: MasterSettings | None = None) -> float:
    """How long `simulate_master` will take on this machine, from a trial of a few electrons and directions."""
    settings = (settings or MasterSettings()).resolved(structure)
    reflections, few = _reflections(structure, settings), replace(settings, electrons=_TRIAL_ELECTRONS)
    electrons = backscatter(structure, few)  # The first calls may compile.
    waves = _waves(reflections, electrons, settings, settings.energies // 2)
    everywhere = sphere_directions(101).reshape(-1, 3).astype(np.float32)
    directions, tally = everywhere[spread_sample(len(everywhere), _TRIAL_DIRECTIONS)], Tally(silent, "", 0)
    _yields(waves, directions[:1], tally)
    began = time.perf_counter()
    backscatter(structure, few)
    between = time.perf_counter()
    _yields(waves, directions, tally, len(directions))
    following = (between - began) * settings.electrons / few.electrons
    solving = (time.perf_counter() - between) * _directions(structure, settings) * settings.energies / len(directions)
    return (following + solving) / thread_count() + 5e-7 * settings.energies * settings.side**2


def simulate_master(
    structure: Structure, out: PathLike, settings: MasterSettings | None = None, progress: Progress = silent
) -> Path:
    """Simulate a master pattern, and write it in EMsoft's layout. `load_master` reads it."""
    settings = (settings or MasterSettings()).resolved(structure)
    check_replaceable(out)
    reflections = _reflections(structure, settings)
    electrons, sector = backscatter(structure, settings, progress), Sector(structure.phase, settings.side)
    tally = Tally(progress, "Summing Bloch waves", settings.energies * len(sector.directions))
    patterns = np.empty((settings.energies, 2, settings.side, settings.side), np.float32)
    for energy, pattern in enumerate(patterns):
        values = _yields(_waves(reflections, electrons, settings, energy), sector.directions, tally)
        pattern[:] = sector.spread(np.maximum(values, 0))  # Bethe's terms can overshoot in the darkest lines.
    progress("Saving the master pattern", 0, 0)
    with replacing(out) as scratch:
        write_master(scratch, structure, settings, electrons, patterns)
    return Path(out)
