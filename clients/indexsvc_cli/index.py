"""`indexsvc index`"""

import signal
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from indexsvc.errors import InputError
from indexsvc_cli.common.console import note, print_table, reporting
from indexsvc_cli.common.options import PATH, SearcherOptions, reference_option, scan_options, searcher_options
from indexsvc_cli.common.outputs import draw_beside
from indexsvc_cli.common.settings import ModeOptions, SettingsOptions, mode_options, read_background, settings_options
from indexsvc_client import IndexResult, ScanOptions, Searcher, follow_scan, index_scan, open_scan, read_map
from indexsvc_client.live.growth import GrowingScan
from indexsvc_client.live.page import LivePage
from indexsvc_client.results.journal import journal_path
from indexsvc_client.results.storage import check_replaceable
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


@click.command()
@click.argument("path", metavar="SCAN", type=PATH)
@click.option("--out", type=PATH, metavar="RESULT.h5", required=True, help="The result. Pictures go beside it.")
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
@click.option("--resume", is_flag=True, help="Keep the points that an unfinished run stored.")
@click.option(
    "--pictures/--no-pictures", default=True, help="Draw the maps, and write the HTML report.  [default: pictures]"
)
def command(
    path: Path,
    out: Path,
    source: SearcherOptions,
    search: ModeOptions,
    scan_options: ScanOptions,
    analysis: SettingsOptions,
    reference: Path | None,
    follow: bool,
    idle_timeout: float,
    page_port: int,
    resume: bool,
    pictures: bool,
) -> None:
    """Index a scan against a dictionary in a folder or on a server."""
    if out.resolve() == path.resolve():
        raise InputError(f"--out {out} is the scan itself. Choose another name for the result.")
    check_replaceable(out)
    with ExitStack() as resources:
        progress = resources.enter_context(reporting())
        scan = None if follow else resources.enter_context(open_scan(path, scan_options))
        searcher = resources.enter_context(source.open())
        settings = analysis.settings(searcher.description.entries, search)
        run: dict[str, Any] = {
            "settings": settings,
            "background": read_background(analysis.background),
            "out": out,
            "resume": resume,
        }
        run["reference"] = read_map(reference) if reference else None
        began = time.perf_counter()
        try:
            if scan is None:
                result = _follow(
                    path, searcher, page_port, options=scan_options, idle_s=idle_timeout, progress=progress, **run
                )
            else:
                result = index_scan(scan, searcher, progress=progress, **run)
        finally:
            seconds = time.perf_counter() - began
            if journal_path(out).exists():
                note(f"The points so far are kept in {journal_path(out)}. Add --resume to carry on from them.")
        if pictures:
            progress("Drawing", 0, 0)
            report = draw_beside(result, out)
    print_table(result_rows(result.summary()))
    click.echo(f"Wrote {out} in {seconds:.1f} s" + (f", with pictures and the report {report}." if pictures else "."))
    for warning in result.warnings:
        note(f"Warning: {warning}")
