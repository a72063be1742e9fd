"""Running each search setting on the sample, and holding it against exact search."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.compiled.codes import padded
from indexsvc.dictionary import Description
from indexsvc.dictionary.summaries import REDUCED_LENGTH
from indexsvc.errors import InputError
from indexsvc.progress import Progress, silent
from indexsvc.search import Hits, SearchOptions
from indexsvc_client.connection import Searcher
from indexsvc_client.pipeline.agreement import agreement, same_answer
from indexsvc_client.pipeline.batches import read_binned
from indexsvc_client.pipeline.settings import Settings
from indexsvc_client.pipeline.start import Background, start_indexer
from indexsvc_client.results import IndexResult
from indexsvc_client.results.assembly import assemble
from indexsvc_client.results.table import PointTable
from indexsvc_client.scans import Scan
from indexsvc_client.study.sample import sample_patches

FORMAT = "indexsvc comparison"
FORMAT_VERSION = 1
MAX_SAMPLE, MAX_TRIALS = 50_000, 100
_EFFORTS, _NPROBE_SHARES = (0.25, 0.5, 1, 2, 4), (1 / 256, 1 / 64, 1 / 16, 1 / 4)
_SMALL_CALL, _SMALL_CALLS, _SMALL_SECONDS, _LEAST_SECONDS = 8, 30, 1.0, 0.5


@dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `compare_searches`.

    Attributes:
        trials: The figures of each setting, as plain values; exact search is first. docs/formats.md lists them.
        exact: The sample, indexed by exact search.
        other_answer, other_class: bool (trials, points): where each differs from exact search.
    """

    trials: tuple[dict[str, Any], ...]
    exact: IndexResult
    other_answer: Array
    other_class: Array

    def quickest(self, recall: float) -> dict[str, Any]:
        """The quickest trial whose recall@1 and recall@k both reach `recall`. Exact search always does."""
        if not 0 <= recall <= 1:
            raise InputError(f"A recall is from 0 to 1, not {recall}.")
        good = (trial for trial in self.trials if min(trial["recall_at_1"], trial["recall_at_k"]) >= recall)
        return max(good, key=lambda trial: trial["patterns_per_second"])

    def summary(self, recall: float) -> dict[str, Any]:
        """The study, ready for JSON."""
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "scan": self.exact.run["scan"]["name"],
            "dictionary": self.exact.run["dictionary"],
            "points": len(self.exact),
            "indexed": int(self.exact.indexed.sum()),
            "trials": list(self.trials),
            "wanted_recall": recall,
            "quickest": self.quickest(recall)["flags"],
            "warnings": list(self.exact.warnings),
        }


def usual_settings(
    description: Description,
    efforts: Sequence[float] | None = None,
    nlists: Sequence[int] | None = None,
    nprobes: Sequence[int] | None = None,
) -> list[SearchOptions]:
    """fast at each effort, and ivf at each pair of nlist and nprobe. What is left out spans its default."""
    trials = [SearchOptions(mode="fast", effort=effort) for effort in efforts or _EFFORTS]
    usual = SearchOptions(k=1, mode="ivf").resolved(description, "ivf").nlist or 1
    for nlist in nlists or sorted({max(1, usual // 4), usual}):
        chosen = {min(nlist, nprobe) for nprobe in nprobes or (max(1, round(nlist * s)) for s in _NPROBE_SHARES)}
        trials += [SearchOptions(mode="ivf", nlist=nlist, nprobe=nprobe) for nprobe in sorted(chosen)]
    return trials


def compare_searches(
    scan: Scan,
    searcher: Searcher,
    trials: Sequence[SearchOptions] | None = None,
    settings: Settings | None = None,
    *,
    sample: int = 1000,
    background: Background = "auto",
    progress: Progress = silent,
) -> Study:
    """Index `sample` points of a scan with exact search, and then with each of `trials`, at the k of `settings`."""
    settings, description = settings or Settings(), searcher.description
    trials = usual_settings(description) if trials is None else trials
    if not 1 <= sample <= MAX_SAMPLE or len(trials) > MAX_TRIALS:
        raise InputError(f"A study takes 1 to {MAX_SAMPLE:,} points and up to {MAX_TRIALS} settings.")
    if settings.refine or settings.nlpar_radius:
        raise InputError("A study compares searches alone. Leave out refinement and NLPAR.")
    plan = [
        replace(options, k=settings.search.k, space="compensated").resolved(description, searcher.default_mode)
        for options in (SearchOptions(mode="exact"), *trials)
    ]
    numbers, settings = sample_patches(scan.grid, sample), replace(settings, search=plan[0])
    with start_indexer(scan, scan.grid, searcher, settings, background, None, False, live=False) as indexer:
        points, record = indexer.points, indexer.record
    prepared = points.prepare(read_binned(scan, numbers, points.shape))
    searcher.expect(description.entries)
    figures, answers, classes = [], [], []
    for options in plan:
        hits, speed = _timed(searcher, prepared.queries, options, progress)
        table = PointTable()
        table.append({"row": scan.grid.row[numbers], "col": scan.grid.col[numbers]} | points.describe(prepared, hits))
        result = assemble(table.in_scan_order(), record)
        if options is plan[0]:
            exact = result
        if not exact.indexed.any():
            raise InputError(
                " ".join(["Exact search indexes none of the sample, so there is nothing to compare.", *exact.warnings])
            )
        answers.append(~same_answer(result.arrays, exact.arrays, exact.phases))
        classes.append(result.pixel_class != exact.pixel_class)
        change = np.nan_to_num(np.abs(result.neighborhood_similarity - exact.neighborhood_similarity))
        figures.append(
            {"flags": _flags(options), **asdict(options), "device": hits.device, **speed}
            | {"memory_bytes": _memory_bytes(description, options)}
            | agreement(result.arrays, exact.arrays, exact.phases)
            | {"same_class": float(1 - classes[-1].mean()), "mean_similarity_change": float(change.mean())}
        )
    return Study(tuple(figures), exact, np.stack(answers), np.stack(classes))


def _flags(options: SearchOptions) -> str:
    values = {name: getattr(options, name) for name in ("nlist", "nprobe", "effort")}
    return " ".join([f"--search {options.mode}", *(f"--{name} {value:g}" for name, value in values.items() if value)])


def _memory_bytes(description: Description, options: SearchOptions) -> int:
    """The arrays that a mode keeps reading. One process's resident size cannot tell the modes apart."""
    codes, reduced = padded(description.pixels), min(REDUCED_LENGTH, padded(description.pixels))
    return (
        description.entries
        * {"exact": 2 * codes, "ivf": 2 * codes + reduced, "fast": codes + reduced}[options.mode or ""]
    )


def _timed(
    searcher: Searcher, queries: Array, options: SearchOptions, progress: Progress
) -> tuple[Hits, dict[str, float]]:
    """The hits, and the times of the first call (which trains ivf), of small calls, and of bulk work."""
    stage, latencies = f"Trying {_flags(options)}", []
    progress(stage, 0, len(queries))
    began = time.perf_counter()
    searcher.search_with(queries[:_SMALL_CALL], options)
    first = time.perf_counter() - began
    for span in spans(min(len(queries), _SMALL_CALL * _SMALL_CALLS), _SMALL_CALL):
        began = time.perf_counter()
        searcher.search_with(queries[span], options)
        latencies.append(time.perf_counter() - began)
        if sum(latencies) > _SMALL_SECONDS:
            break
    began, rounds = time.perf_counter(), 0
    while not rounds or time.perf_counter() < began + _LEAST_SECONDS:
        parts, rounds = [], rounds + 1
        for span in spans(len(queries), 2048):
            parts.append(searcher.search_with(queries[span], options))
            progress(stage, span.stop, len(queries))
    rate = rounds * len(queries) / (time.perf_counter() - began)
    speed = {"patterns_per_second": rate, "latency_ms": 1e3 * float(np.median(latencies)), "first_call_seconds": first}
    return Hits.join(parts), speed
