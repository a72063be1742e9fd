"""The benchmarks' command. Each suite is a module of this package with a function `run(work)`."""

import importlib
import os
import platform
from pathlib import Path

import click

from indexsvc.compiled import thread_count
from tools.benchmark.workspace import Workspace

SUITES = (
    "command",
    "release",
    "threads",
    "live",
    "search",
    "cameras",
    "minerals",
    "race",
    "peers",
    "sharing",
    "rings",
    "real",
    "imperfect",
    "hard",
    "identify",
    "channelling",
    "absent",
    "chemistry",
    "masters",
    "build",
    "accuracy",
    "refinement",
    "phases",
    "viewer",
)


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(SUITES))
@click.option(
    "--work",
    type=Path,
    default="benchmark-work",
    show_default=True,
    help="Needs 35 GB, and keeps 10 GB of dictionaries and scans.",
)
@click.option("--grid", default=100, show_default=True, help="Only 100 gives the documented figures.")
@click.option("--data", type=click.Path(exists=True, path_type=Path), help="The folder of public data.")
def main(suites: tuple[str, ...], work: Path, grid: int, data: Path | None) -> None:
    """Run the named suites, or all, and print their figures as Markdown tables. Keep the machine otherwise idle."""
    work.mkdir(parents=True, exist_ok=True)
    cpu = os.environ.get("NUMBA_CPU_NAME", "this CPU")
    click.echo(f"{platform.platform()}, {thread_count()} threads, kernels for {cpu}, grid {grid}")
    for name in suites or SUITES:
        click.echo(f"\n## {name}")
        importlib.import_module(f"tools.benchmark.{name}").run(Workspace(work, grid, data))


main()
