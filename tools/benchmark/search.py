"""Speed and recall of the search alone, for ring dictionaries and for a fixed one."""

from indexsvc.arrays import Array
from indexsvc.forward import MasterPattern
from indexsvc_client import Hits, Searcher, embed, embed_phases, for_detector, prepare_patterns
from tools.benchmark.baseline import numpy_rate, recalls
from tools.benchmark.measuring import timed
from tools.benchmark.tables import Table, decimals
from tools.benchmark.workload import random_frames, specimen_and_detector
from tools.benchmark.workspace import LONG_RUN, NICKEL_DETECTOR, SQUARE_SHAPE, Workspace

_PATTERNS = 6000
_EXACT_RING_PATTERNS = 3000  # the first of those, which also give the recall
_EXACT_FIXED_PATTERNS = 200
#: The signal and the number of grains in each pattern.
_CASES = {"signal 0.5": (0.5, 1), "two grains": (0.5, 2), "signal 0.15": (0.15, 1), "pure noise": (0.0, 1)}


def run(work: Workspace) -> None:
    """Print the suite's table."""
    nickel, detector = specimen_and_detector(work, SQUARE_SHAPE)
    table = Table("Search", "`fast`/s", "× NumPy", "`exact`/s", "× NumPy", "Recall@1", "Recall@40")

    def rows(name: str, searcher: Searcher, specimen: MasterPattern, cases: list[str], exact_count: int) -> None:
        searcher.expect(LONG_RUN)
        for case in cases:
            frames, _ = random_frames(specimen, detector, _PATTERNS, *_CASES[case])
            queries = prepare_patterns(frames, searcher.description)
            table.row(f"{name}, {case}", *_cells(searcher, queries, exact_count))

    with for_detector(embed_phases(work.nickel_master, device="cpu"), NICKEL_DETECTOR) as searcher:
        rows("Nickel", searcher, nickel, list(_CASES), _EXACT_RING_PATTERNS)
    if work.data:
        titanium = work.library_master("titanium-alpha")
        with for_detector(embed_phases(titanium, device="cpu"), NICKEL_DETECTOR) as searcher:
            rows("Titanium", searcher, titanium, list(_CASES)[:3], _EXACT_RING_PATTERNS)
    with embed(work.dictionary(), "cpu") as searcher:
        rows("Fixed nickel", searcher, nickel, ["signal 0.5", "signal 0.15"], _EXACT_FIXED_PATTERNS)
    table.row("NumPy", "", "", f"{numpy_rate():.0f}", 1, "", "")


def _cells(searcher: Searcher, queries: Array, exact_count: int) -> list[str]:
    searcher.search(queries, mode="fast")  # A fixed dictionary's first pass maps its pages, as a long run does once.
    fast, fast_s = _median_run(searcher, queries, "fast")
    exact, exact_s = _median_run(searcher, queries[:exact_count], "exact")
    rates = len(fast) / fast_s, len(exact) / exact_s
    speeds = [cell for rate in rates for cell in (f"{rate:,.0f}", f"{rate / numpy_rate():.0f}")]
    return [*speeds, *decimals(recalls(fast.ids[:exact_count], exact.ids))]


def _median_run(searcher: Searcher, queries: Array, mode: str) -> tuple[Hits, float]:
    """The hits and the seconds of the middle one of three searches."""
    runs = [timed(searcher.search, queries, mode=mode) for _ in range(3)]
    return sorted(runs, key=lambda run: run[1])[1]
