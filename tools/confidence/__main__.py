"""The command: `fit` prints the constants that suit simulated patterns, and `coverage` how well today's hold."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import click
import numpy as np

from indexsvc.errors import IndexsvcError
from indexsvc.forward import MasterPattern
from indexsvc_client import Searcher, embed
from indexsvc_client.orientation.peaks import FITTED_REJECTION
from indexsvc_client.orientation.uncertainty import FITTED_BOUND
from tools.benchmark.tables import Table, decimals
from tools.confidence import fitting
from tools.confidence.cases import CASES, FOREIGN_PHASES, RING_CASES, Case, lacking, library_master
from tools.confidence.coverage import COVERAGE_HEADINGS, coverage_rows, rejection_cell
from tools.confidence.evidence import Evidence, gather

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
# Each task has its own stream of random numbers, so coverage is never measured on the patterns of the fit.
_TASKS = ("fit", "coverage")


@click.command()
@click.argument("task", type=click.Choice(_TASKS))
@click.argument("dictionaries", nargs=-1, type=_FOLDER)
@click.option("--data", type=_FOLDER, required=True, help="The folder of public data.")
@click.option("--work", type=Path, default="benchmark-work", show_default=True, help="Keeps 12 GB of dictionaries.")
@click.option("--count", type=click.IntRange(8), default=400, show_default=True, help="Patterns at each signal.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--rings", is_flag=True, help="Use five ring dictionaries in place of the seven fixed ones.")
def main(task: str, dictionaries: tuple[Path, ...], data: Path, work: Path, count: int, seed: int, rings: bool) -> None:
    """Fit the constants of the error bound and of rejection, or measure their coverage, and print Markdown tables.

    DICTIONARIES replace the usual seven. Any will do that has a detector and master patterns.
    """
    rng = np.random.default_rng([seed, _TASKS.index(task)])
    try:
        foreign = {name: library_master(data, name) for name in FOREIGN_PHASES}
        searchers = _searchers(dictionaries, RING_CASES if rings else CASES, data, work)
        if task == "fit":
            masters = list(foreign.values())
            _print_fit([gather(searcher, lacking(searcher, masters), count, rng) for searcher in searchers])
        else:
            _print_coverage(searchers, foreign, count, rng)
    except IndexsvcError as error:
        raise click.ClickException(str(error)) from error


def _searchers(paths: Sequence[Path], cases: Sequence[Case], data: Path, work: Path) -> Iterator[Searcher]:
    """Each dictionary in turn. One is closed before the next is opened."""
    for searcher in (embed(path, "cpu") for path in paths) if paths else (case.searcher(data, work) for case in cases):
        with searcher:
            yield searcher


def _print_fit(evidence: Sequence[Evidence]) -> None:
    bounds = FITTED_BOUND, fitting.fit_bound(evidence)
    rejections = FITTED_REJECTION, fitting.fit_rejection(evidence)
    table = Table("Constant", "In use", "Fitted")
    for in_use, fitted in (map(asdict, bounds), map(asdict, rejections)):
        for name in in_use:
            table.row(name, *decimals([in_use[name], fitted[name]]))

    table = Table("Lower is better", "In use", "Fitted")
    for loss in (fitting.formula_loss, fitting.departure_loss, fitting.competitor_loss):
        table.row(loss.__name__, *decimals((loss(evidence, constants) for constants in bounds), 4))
    foreign_indexed, own_lost = zip(*(fitting.rejection_errors(evidence, each) for each in rejections), strict=True)
    table.row("foreign patterns indexed", *decimals(foreign_indexed, 4))
    table.row("own patterns not indexed", *decimals(own_lost, 4))


def _print_coverage(
    searchers: Iterator[Searcher], foreign: dict[str, MasterPattern], count: int, rng: np.random.Generator
) -> None:
    table = Table("Dictionary", *COVERAGE_HEADINGS)
    rejection_rows = []
    for searcher in searchers:
        name = searcher.description.name
        for row in coverage_rows(searcher, count, rng):
            table.row(name, *row)
        cells = [
            rejection_cell(searcher, master, count // 2, rng) if lacking(searcher, [master]) else ""
            for master in foreign.values()
        ]
        rejection_rows.append([name, *cells])
    table = Table("Not indexed, %", *foreign)
    for row in rejection_rows:
        table.row(*row)


if __name__ == "__main__":
    main()
