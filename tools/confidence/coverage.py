"""How often the product's bound holds, and how much of a missing phase it indexes, over its settings."""

from collections.abc import Sequence

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import quaternions_from_euler
from indexsvc.forward import MasterPattern
from indexsvc.search import Hits
from indexsvc_client import Searcher, SearchOptions, Settings
from indexsvc_client.matching.confirmation import Confirmation
from indexsvc_client.orientation.estimate import Estimates, angle_from_deg
from indexsvc_client.stages.stage import PatternWork
from tools.confidence.cases import pipeline_for, simulate
from tools.confidence.evidence import FOREIGN_SIGNALS, SIGNALS

#: The settings of each column of the table of coverage. Unrefined, the ivf mode and raw space have no bound.
SETTINGS = {
    "Default": Settings(),
    "k = 1": Settings(search=SearchOptions(k=1)),
    "4": Settings(search=SearchOptions(k=4)),
    "10": Settings(search=SearchOptions(k=10)),
    "200": Settings(search=SearchOptions(k=200)),
    "`plain`": Settings(estimator="plain"),
    "of 4": Settings(estimator="plain", estimator_k=4),
    "of 40": Settings(estimator="plain", estimator_k=40),
    "`exact`": Settings(search=SearchOptions(mode="exact")),
    "Effort ¼": Settings(search=SearchOptions(mode="fast", effort=0.25)),
    "Refined": Settings(refine=True),
}
#: The headings of `coverage_rows`.
COVERAGE_HEADINGS = ("Signal", "Indexed", "Median error, °", "Median bound, °", "Over 5°", *SETTINGS)

_WIDE_BOUND_DEG = 5.0  # A bound above this reaches to a competing solution.


def coverage_rows(searcher: Searcher, count: int, rng: np.random.Generator) -> list[list[str]]:
    """A row for each signal, from `count` patterns of each phase. Settings that search alike use the same search."""
    specimen = simulate(searcher.masters(), searcher, SIGNALS, count, rng)
    searches: dict[SearchOptions, tuple[Hits | None, Confirmation | None]] = {}
    answers = []
    for settings in SETTINGS.values():
        pipeline = pipeline_for(searcher, settings)
        options = pipeline.setup.options
        work = PatternWork(specimen.frames, None, options)
        work.hits, work.confirmation = searches.get(pipeline.setup.lengthened(options), (None, None))
        found = pipeline.apply(work).columns
        searches[pipeline.setup.lengthened(options)] = work.hits, work.confirmation
        estimates = Estimates(found["phase"], quaternions_from_euler(found["euler_rad"]), found["kappa"])
        error_deg = angle_from_deg(estimates, specimen.phase, specimen.orientation, searcher.description)
        answers.append((work.accepted, error_deg, found["error_deg"]))
    return [[f"{signal:g}", *_cells(answers, specimen.signal == signal)] for signal in SIGNALS]


def _cells(answers: Sequence[tuple[Array, Array, Array]], among: Array) -> list[str]:
    """The figures of the default settings, then each setting's coverage. A NaN error or bound is not covered."""
    accepted, error_deg, bound_deg = answers[0]
    indexed = accepted & among
    if not indexed.any():
        return ["0", *[""] * (len(COVERAGE_HEADINGS) - 2)]
    return [
        _percent(accepted[among]),
        f"{np.nanmedian(error_deg[indexed]):.2f}",
        f"{np.nanmedian(bound_deg[indexed]):.2f}",
        _percent(bound_deg[indexed] > _WIDE_BOUND_DEG),
        *(_percent((error <= bound)[kept & among]) for kept, error, bound in answers),
    ]


def rejection_cell(searcher: Searcher, foreign: MasterPattern, count: int, rng: np.random.Generator) -> str:
    """The percentage of `count` patterns of a missing phase that is left unindexed, at each signal."""
    specimen = simulate([foreign], searcher, FOREIGN_SIGNALS, count, rng)
    rejected = ~pipeline_for(searcher, Settings()).match(specimen.frames).accepted
    return ", ".join(_percent(rejected[specimen.signal == signal]) for signal in FOREIGN_SIGNALS)


def _percent(flags: Array) -> str:
    return f"{100 * flags.mean():.0f}" if len(flags) else ""
