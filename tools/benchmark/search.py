"""Speed and recall of each mode."""

import numpy as np

from indexsvc.forward import Detector, simulate_patterns
from indexsvc_client import embed
from indexsvc_client.simulation import random_orientations, with_noise
from tools.benchmark.baseline import numpy_scan, recalls
from tools.benchmark.common import NICKEL_PC, SQUARE, Table, Workspace, each, timed

_CHECKED, _TIMED = 1500, 20_000


def run(work: Workspace) -> None:
    dictionary, rng = work.dictionary(), np.random.default_rng(0)
    clean = simulate_patterns(work.master, Detector(SQUARE, NICKEL_PC), random_orientations(_TIMED, rng))
    patterns = with_noise(clean, 0.5, rng)
    matrix = dictionary.compensated(slice(None))
    true, seconds = timed(lambda: numpy_scan(dictionary, matrix, patterns[:_CHECKED]))
    baseline = _CHECKED / seconds
    table = Table("Search", "Patterns/s", "× NumPy", "Recall@1", "Recall@40")
    table.row("NumPy", f"{baseline:.0f}", 1, "", "")
    with embed(dictionary, "cpu") as searcher:
        searcher.expect(_TIMED)
        for mode, count in (("exact", _CHECKED), ("ivf", _TIMED), ("fast", _TIMED)):
            searcher.search(patterns[-4:], mode=mode)
            hits, seconds = timed(lambda: searcher.search(patterns[:count], mode=mode))  # noqa: B023
            rate = count / seconds
            table.row(mode, f"{rate:,.0f}", f"{rate / baseline:.1f}", *each(recalls(hits.ids[:_CHECKED], true)))
