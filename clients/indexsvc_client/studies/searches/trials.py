"""Running each search setting on the sample, and holding it against exact search."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc.progress import Progress, silent
from indexsvc.search import SearchOptions
from indexsvc_client.analysis.agreement import compare_answers
from indexsvc_client.connection import Searcher
from indexsvc_client.io.scans import Scan
from indexsvc_client.matching import matcher_for_scan
from indexsvc_client.matching.confirmation import Confirmation
from indexsvc_client.preprocess.from_scan import Background
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.table import PointTable
from indexsvc_client.run.batches import read_binned
from indexsvc_client.run.job import Job, Mask
from indexsvc_client.run.start import start_pipeline
from indexsvc_client.stages.pipeline import analyze_map
from indexsvc_client.stages.settings import Settings, completed
from indexsvc_client.stages.stage import PatternWork
from indexsvc_client.studies.searches.cost import timed_search
from indexsvc_client.studies.searches.outcome import Study
from indexsvc_client.studies.searches.sample import sample_patches

MAX_SAMPLE = 50_000
MAX_TRIALS = 100
_USUAL_EFFORTS = (0.25, 0.5, 1, 2, 4)
_USUAL_NPROBE_FRACTIONS = (1 / 256, 1 / 64, 1 / 16, 1 / 4)  # of nlist


def usual_trials(
    description: Description,
    efforts: Sequence[float] | None = None,
    nlists: Sequence[int] | None = None,
    nprobes: Sequence[int] | None = None,
    *,
    space: str = "compensated",
) -> list[SearchOptions]:
    """Settings for `compare_searches` to try: fast at each effort, and ivf at each pair of nlist and nprobe.

    Args:
        description: The dictionary, from `Searcher.description`.
        efforts: For fast. The default is from 0.25 to 4.
        nlists: For ivf. The default is the dictionary's usual number of lists, and a quarter of it.
        nprobes: For ivf. The default is from 1/256 to 1/4 of each nlist.
        space: "compensated" or "raw". Raw space has no fast mode, and so takes no `efforts`.

    Returns:
        The settings, fast first.

    Raises:
        InputError: A value is out of the range of `SearchOptions`.
    """
    usual_efforts = _USUAL_EFFORTS if space == "compensated" else ()
    trials = [SearchOptions(mode="fast", space=space, effort=effort) for effort in efforts or usual_efforts]
    usual_nlist = SearchOptions(k=1, mode="ivf").resolved(description, "ivf").nlist or 1
    for nlist in nlists or sorted({max(1, usual_nlist // 4), usual_nlist}):
        wanted = nprobes or [max(1, round(nlist * fraction)) for fraction in _USUAL_NPROBE_FRACTIONS]
        possible = sorted({min(nlist, nprobe) for nprobe in wanted})
        trials += [SearchOptions(mode="ivf", space=space, nlist=nlist, nprobe=nprobe) for nprobe in possible]
    return trials


def compare_searches(
    scan: Scan,
    searcher: Searcher,
    trials: Sequence[SearchOptions] | Callable[[Description], Sequence[SearchOptions]] | None = None,
    settings: Settings | None = None,
    *,
    sample: int = 1000,
    background: Background = "auto",
    mask: Mask = "auto",
    progress: Progress = silent,
) -> Study:
    """Index a sample of a scan by exact search and then by each approximate setting, and compare speed and answers.

    Args:
        scan: An open scan.
        searcher: The dictionary, from `embed` or `connect`.
        trials: Up to 100 settings to try. Or a function that makes them from the
            dictionary's description, as the default, `usual_trials`, does.
        settings: How to index, without refinement or NLPAR. The k and the space of its search hold for every trial.
        sample: How many points to use, up to 50,000. They are taken in patches, so that they keep their neighbours.
        background: The static background; see `Job`.
        mask: The pixels to match; see `Job`.
        progress: Called with the stage's name, how many patterns are done, and how many there are.

    Returns:
        Each setting's speed, memory, recall, and effect on orientations and classes.

    Raises:
        InputError: An argument is out of range, or exact search indexes none of the sample.
        ServerError: The server refused a search, or stayed away.

    Example:
        >>> from indexsvc_client import SearchOptions, compare_searches, embed, open_scan
        >>> with embed("nickel") as searcher, open_scan("scan.h5") as scan:
        ...     study = compare_searches(scan, searcher, [SearchOptions(mode="fast")])
        >>> [trial["mode"] for trial in study.trials]
        ['exact', 'fast']
    """
    settings = settings or Settings()
    matcher = matcher_for_scan(searcher, scan, settings.geometry, progress)
    settings = replace(settings, search=completed(settings, matcher).search, refine=bool(settings.refine))
    if trials is None:
        trials = usual_trials(matcher.description, space=settings.search.space)
    plan = _plan(matcher.searcher, trials(matcher.description) if callable(trials) else trials, settings, sample)
    numbers = sample_patches(scan.grid, sample)
    job = Job(scan, settings=replace(settings, search=plan[0]), background=background, mask=mask)
    pipeline = start_pipeline(job, scan, scan.grid, matcher, progress)
    setup = pipeline.setup
    patterns = read_binned(scan, numbers, setup.shape)
    row, col = scan.grid.row[numbers], scan.grid.col[numbers]
    pc_shifts = pipeline.pc_shifts(row, col)
    queries = setup.in_space(setup.matcher.queries(setup.prepare(patterns).queries, pc_shifts), patterns)
    matcher.searcher.expect(matcher.description.entries)

    # In raw space one compensated search confirms every trial.
    confirmation: Confirmation | None = None

    def index_with(options: SearchOptions) -> tuple[IndexResult, dict[str, Any]]:
        nonlocal confirmation
        flags = _as_flags(options)
        hits, speed = timed_search(
            matcher.searcher,
            queries,
            setup.lengthened(options),
            lambda done: progress(f"Trying {flags}", done, len(numbers)),
        )
        work = PatternWork(patterns, pc_shifts, options, hits=hits, confirmation=confirmation)
        table = PointTable()
        table.append({"row": row, "col": col} | pipeline.apply(work).columns)
        confirmation = work.confirmation if options.space == "raw" else None
        cost = {"device": hits.device, **speed, "memory_bytes": matcher.memory_bytes(options)}
        return analyze_map(table.in_scan_order(), pipeline.record), {"flags": flags, **asdict(options), **cost}

    exact, exact_figures = index_with(plan[0])
    if not exact.indexed.any():
        cause = "Exact search indexes none of the sample, so there is nothing to compare."
        raise InputError(" ".join([cause, *exact.warnings]))
    compared = [_against_exact(exact, exact_figures, exact)]
    compared += [_against_exact(*index_with(options), exact) for options in plan[1:]]
    figures, other_answer, other_class = zip(*compared, strict=True)
    return Study(figures, exact, np.stack(other_answer), np.stack(other_class))


def _plan(searcher: Searcher, trials: Sequence[SearchOptions], settings: Settings, sample: int) -> list[SearchOptions]:
    """Exact search and then the trials, each checked and with its defaults filled in."""
    if not 1 <= sample <= MAX_SAMPLE or len(trials) > MAX_TRIALS:
        raise InputError(f"A study takes 1 to {MAX_SAMPLE:,} points and up to {MAX_TRIALS} settings.")
    if settings.refine or settings.nlpar_radius:
        raise InputError("A study compares searches alone. Leave out refinement and NLPAR.")
    return [
        replace(options, k=settings.search.k, space=settings.search.space).resolved(
            searcher.description, searcher.default_mode
        )
        for options in (SearchOptions(mode="exact"), *trials)
    ]


def _against_exact(
    result: IndexResult, figures: dict[str, Any], exact: IndexResult
) -> tuple[dict[str, Any], Array, Array]:
    """A trial's figures with its agreement added, and where it has another answer and another class."""
    agreement, same_answer = compare_answers(result.arrays, exact.arrays, exact.phases)
    other_class = result.pixel_class != exact.pixel_class
    similarity_change = np.nan_to_num(np.abs(result.neighborhood_similarity - exact.neighborhood_similarity))
    effects = {"same_class": float(1 - other_class.mean()), "mean_similarity_change": float(similarity_change.mean())}
    return figures | asdict(agreement) | effects, ~same_answer, other_class


def _as_flags(options: SearchOptions) -> str:
    """A trial's name in the saved study, which is the flags that choose it on the command line."""
    values = {"nlist": options.nlist, "nprobe": options.nprobe, "effort": options.effort}
    flags = [f"--search {options.mode}", *(f"--{name} {value:g}" for name, value in values.items() if value)]
    if options.space == "raw":
        flags.append("--space raw")
    return " ".join(flags)
