"""How cost grows with the dictionary."""

import functools
import shutil

import numpy as np

from indexsvc.arrays import size_text
from indexsvc.dictionary import build_dictionary
from indexsvc.forward import simulate_patterns
from indexsvc_client import embed, prepare_patterns
from indexsvc_client.simulation import random_orientations
from tools.benchmark.baseline import recalls
from tools.benchmark.common import DETECTOR, Table, Workspace, each, timed
from tools.benchmark.patterns import frames


def run(work: Workspace) -> None:
    cases = {"nickel, grid 70": ([work.master], 0.7), "nickel": ([work.master], 1.0)}
    if work.data:
        cases["titanium"] = [work.library("titanium-alpha")], 1.0
    table = Table("60×60", "Entries", "Size", "Build, s", "`fast`/s", "`exact`/s", "Recall@1", "Recall@40")
    path, orientations = work.folder / "growth", random_orientations(10_000, np.random.default_rng(0))
    for name, (masters, scale) in cases.items():
        dictionary, built = timed(
            functools.partial(build_dictionary, masters, DETECTOR, path, grid=round(scale * work.grid))
        )
        queries = prepare_patterns(
            frames(simulate_patterns(masters[0], DETECTOR, orientations), 0.5), dictionary.description
        )
        with embed(dictionary, "cpu") as searcher:
            searcher.expect(10**6)
            fast, quick = timed(functools.partial(searcher.search, queries, mode="fast"))
            exact, slow = timed(functools.partial(searcher.search, queries[:200], mode="exact"))
        size = f"{dictionary.description.entries:,}", size_text(dictionary.size_bytes), f"{built:.0f}"
        rates = f"{len(fast) / quick:,.0f}", f"{len(exact) / slow:.0f}"
        table.row(name, *size, *rates, *each(recalls(fast.ids[:200], exact.ids)))
        shutil.rmtree(path)
