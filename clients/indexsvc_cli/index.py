"""`indexsvc index`"""

import logging
import signal
import threading
import time
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

import click

from indexsvc.errors import InputError
from indexsvc_cli.common.console import note, print_table, reporting
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, SearcherOptions, reference_option, scan_options, searcher_options
from indexsvc_cli.common.outputs import draw_beside
from indexsvc_cli.common.settings import ModeOptions, SettingsOptions, mode_options, read_background, settings_options
from indexsvc_client import Cluster, IndexResult, ScanOptions, Searcher, follow_scan, index_scan, open_scan, read_map
from indexsvc_client.live.growth import GrowingScan
from indexsvc_client.live.page import LivePage
from indexsvc_client.results.journal import journal_path
from indexsvc_client.results.storage import check_replaceable, is_result
from indexsvc_client.results.summaries import result_rows


def _stop_on_signal(resources: ExitStack) -> threading.Event:
    """An event that the first Ctrl-C or SIGTERM sets. A second has its usual effect."""
    stop = threading.Event()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def handle(*_: object) -> None:
        restore()
        stop.set()

    for number in usual:
        signal.signal(number, handle)
    resources.callback(restore)
    return stop


def _follow(path: Path, searcher: Searcher, port: int, **arguments: Any) -> IndexResult:
    with ExitStack() as resources:
        page = resources.enter_context(LivePage(path.name, searcher.description.phases, port))
        note(f"Watch the map at {page.url}  Ctrl-C ends the run and writes the result.")

        def start(source: GrowingScan) -> None:
            grid = source.grid
            page.start(lambda: source.seen, *(() if grid is None else (grid.shape, len(grid))))

        stop = _stop_on_signal(resources)
        result = follow_scan(path, searcher, stop=stop, on_start=start, on_update=page.show, **arguments)
        page.finish(result)
        return result


def _outputs(paths: tuple[Path, ...], out: Path) -> list[Path]:
    """The result of each scan. Those of a series are named after the scans, or if that is not enough, their folders."""
    outs = [out]
    if len(paths) > 1:
        if out.is_file() or out.suffix.lower() == ".h5":
            raise InputError(f"For a series of scans --out is a folder, not {out}.")
        names = [path.absolute().stem for path in paths]
        if len(set(names)) < len(names):
            names = [f"{path.absolute().parent.name}_{path.stem}" for path in paths]
        if len(set(names)) < len(names):
            raise InputError("Two scans of the series have the same name, so their results would too.")
        outs = [out / f"{name.replace('*', '').replace('?', '')}.h5" for name in names]
    for path, result in zip(paths, outs, strict=True):
        if result.resolve() == path.resolve():
            raise InputError(f"--out {result} is the scan itself. Choose another name for the result.")
        check_replaceable(result)
    return outs


def _conclude(result: IndexResult, out: Path, report: Path | None, seconds: float) -> None:
    print_table(result_rows(result.summary()))
    click.echo(f"Wrote {out} in {seconds:.1f} s" + (f", with pictures and the report {report}." if report else "."))
    for warning in result.warnings:
        note(f"Warning: {warning}")


@click.command(cls=Command)
@click.argument("paths", metavar="SCAN...", type=PATH, nargs=-1, required=True)
@click.option(
    "--out",
    type=PATH,
    metavar="RESULT.h5",
    required=True,
    help="The result, with pictures beside it. For a series, a folder.",
)
@searcher_options
@mode_options
@scan_options
@settings_options
@reference_option
@click.option("--follow", is_flag=True, help="Index a file or folder while it is being written, and show a live page.")
@click.option(
    "--idle-timeout",
    metavar="SECONDS",
    default=60.0,
    show_default=True,
    help="With --follow: end after this long with no new pattern.",
)
@click.option(
    "--page-port", metavar="PORT", default=0, help="With --follow: the live page's port.  [default: any free one]"
)
@click.option("--scheduler", metavar="ADDRESS|local", help="Index tiles on the workers of this Dask scheduler.")
@click.option("--resume", is_flag=True, help="Keep the points that an unfinished run stored.")
@click.option(
    "--pictures/--no-pictures", default=True, help="Draw the maps, and write the HTML report.  [default: pictures]"
)
def command(
    paths: tuple[Path, ...],
    out: Path,
    source: SearcherOptions,
    search: ModeOptions,
    scan_options: ScanOptions,
    analysis: SettingsOptions,
    reference: Path | None,
    follow: bool,
    idle_timeout: float,
    page_port: int,
    scheduler: str | None,
    resume: bool,
    pictures: bool,
) -> None:
    """Index a scan, or each slice of a series, against a dictionary in a folder or on a server."""
    if follow and (scheduler or len(paths) > 1):
        raise InputError("--follow takes one scan, and no --scheduler. For more speed, give --server several replicas.")
    if reference and len(paths) > 1:
        raise InputError("--reference is one map, so it takes one scan. Give it to indexsvc report afterwards.")
    outs = _outputs(paths, out)
    for path in () if follow else paths[1:]:  # A bad slice is refused now, not hours from now.
        open_scan(path, scan_options).close()
    with ExitStack() as resources:
        searcher, cluster = None, None
        for path, target in zip(paths, outs, strict=True):
            if resume and len(paths) > 1 and is_result(target) and not journal_path(target).exists():
                note(f"{target} is already finished.")
                continue
            with reporting() as progress, nullcontext() if follow else open_scan(path, scan_options) as scan:
                searcher = searcher or resources.enter_context(source.open())
                run: dict[str, Any] = {"out": target, "resume": resume, "progress": progress}
                run["settings"] = analysis.settings(searcher.description.entries, search)
                run["background"] = read_background(analysis.background)
                run["reference"] = read_map(reference) if reference else None
                if scheduler and not cluster:
                    cluster = resources.enter_context(Cluster(scheduler, source.absolute().open))
                    for name in ("distributed", "distributed.client"):  # They repeat our errors, with tracebacks.
                        logging.getLogger(name).setLevel(logging.CRITICAL)
                began = time.perf_counter()
                try:
                    if scan is None:
                        result = _follow(path, searcher, page_port, options=scan_options, idle_s=idle_timeout, **run)
                    else:
                        result = index_scan(scan, searcher, cluster=cluster, **run)
                finally:
                    seconds = time.perf_counter() - began
                    if (journal := journal_path(target)).exists():
                        note(f"The points so far are kept in {journal}. Add --resume to carry on from them.")
                if pictures:
                    progress("Drawing", 0, 0)
                report = draw_beside(result, target) if pictures else None
            _conclude(result, target, report, seconds)
