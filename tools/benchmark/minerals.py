"""How cost grows with lower symmetry and more phases, and what patterns that match nothing cost."""

import numpy as np

from indexsvc.arrays import Array, size_text
from indexsvc.crystal import Phase, Site, Structure
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc.forward import MasterPattern, load_master
from indexsvc.forward.dynamical import MasterSettings, cached_master
from indexsvc_client import Geometry, IndexResult, Settings, embed_phases, index_scan, load_result
from tools.benchmark.baseline import numpy_rate
from tools.benchmark.maps import ROCK, rock, rock_flags
from tools.benchmark.measuring import INDEXSVC, PC_FLAGS, run_measured, timed
from tools.benchmark.patterns import errors_deg
from tools.benchmark.tables import Table
from tools.benchmark.workload import random_frames
from tools.benchmark.workspace import NICKEL_DETECTOR, NICKEL_PC, Workspace

_GIVEN = Settings(refine=True, geometry=Geometry(fit=False, pc=NICKEL_PC), audit=0)
_PATTERNS = 8000

#: Two made-up oxides. The library has no phase of so low a symmetry.
_LOW_SYMMETRIES = (
    Structure(
        Phase("monoclinic", "P 1 21/c 1", (5.1, 4.2, 5.6, 90, 104, 90)),
        (Site("Mg", (0.27, 0.04, 0.21), 0.5), Site("O", (0.07, 0.37, 0.35), 0.7)),
    ),
    Structure(
        Phase("triclinic", "P -1", (3.9, 4.6, 5.3, 81, 103, 96)),
        (Site("Mg", (0.22, 0.16, 0.27), 0.5), Site("O", (0.68, 0.31, 0.12), 0.7), Site("Si", (0.3, 0.62, 0.41), 0.4)),
    ),
)
_QUICK_MASTER = MasterSettings(side=201, energies=2, electrons=100_000, strong_beams=0.03)


def run(work: Workspace) -> None:
    """Print the suite's tables. They need the public data."""
    if work.data:
        _symmetries(work)
        _rock(work)
        _nothing_to_match(work)


def _index(masters: list[MasterPattern], frames: Array) -> tuple[IndexResult, list[str]]:
    """The result of `index_scan` with the geometry given, and the cells of its speed."""
    with embed_phases(masters, device="cpu") as searcher:
        index_scan(frames[:16], searcher, _GIVEN)
        result, seconds = timed(index_scan, frames.reshape(-1, 100, *frames.shape[1:]), searcher, _GIVEN)
    return result, [f"{len(frames) / seconds:,.0f}", f"{len(frames) / seconds / numpy_rate():.0f}"]


def _symmetries(work: Workspace) -> None:
    masters = {name: work.library_master(name) for name in ("nickel", "titanium-alpha", "quartz", "forsterite")}
    for structure in _LOW_SYMMETRIES:
        masters[structure.phase.name] = load_master(cached_master(structure, _QUICK_MASTER))
    table = Table("Signal 0.5", "Entries", "Dictionary", "Patterns/s", "× NumPy", "Within 1°")
    for name, master in masters.items():
        frames, truth = random_frames(master, NICKEL_DETECTOR, _PATTERNS, 0.5)
        result, speed = _index([master], frames)
        dictionary = cached_rings(master)
        sizes = f"{dictionary.description.entries:,}", size_text(dictionary.size_bytes)
        table.row(name, *sizes, *speed, f"{np.mean(errors_deg(result, truth) < 1):.1%}")


def _rock(work: Workspace) -> None:
    """The whole command, with the first one, three and five phases of the rock."""
    assert work.data is not None
    table = Table("Phases, signal 0.4", "Entries", "Seconds", "× NumPy", "Peak resident memory", "Right")
    out = work.folder / "result.h5"
    for count in (1, 3, 5):
        scan = rock(work, count)
        entries = sum(cached_rings(work.library_master(name)).description.entries for name in ROCK[:count])
        command = *INDEXSVC, "index", scan.path, *rock_flags(work, count), *PC_FLAGS, "--out", out, "--no-pictures"
        run_measured(*command)  # The first run with these phases finds their variants.
        cost = run_measured(*command)
        speed = f"{cost.seconds:.1f}", f"{len(scan.phase) / cost.seconds / numpy_rate():.0f}"
        right = np.mean(scan.errors_deg(load_result(out)) < 1)
        table.row(count, f"{entries:,}", *speed, size_text(cost.resident_bytes), f"{right:.1%}")


def _nothing_to_match(work: Workspace) -> None:
    nickel = work.library_master("nickel")
    cases = {
        "pure noise": random_frames(nickel, NICKEL_DETECTOR, _PATTERNS, 0)[0],
        "blank": np.zeros((_PATTERNS, *NICKEL_DETECTOR.shape), np.uint8),
        "titanium, signal 0.5": random_frames(work.library_master("titanium-alpha"), NICKEL_DETECTOR, _PATTERNS, 0.5)[
            0
        ],
    }
    table = Table("Searched as nickel", "Patterns/s", "× NumPy", "Indexed")
    for name, frames in cases.items():
        result, speed = _index([nickel], frames)
        table.row(name, *speed, f"{result.indexed.mean():.1%}")
