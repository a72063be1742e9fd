"""`indexsvc index`: index a scan, stored or still being acquired."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click

from indexsvc.errors import InputError
from indexsvc_cli.common.console import note, print_table, print_warnings, reporting
from indexsvc_cli.common.flags import with_flags
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, reference_option, scan_options
from indexsvc_cli.common.outputs import draw_beside, report_beside
from indexsvc_cli.common.part import PartOptions, part_options
from indexsvc_cli.common.rings import RingOptions, ring_options
from indexsvc_cli.common.searcher import SearcherOptions, searcher_options
from indexsvc_cli.common.settings import ModeOptions, SettingsOptions, mode_options, read_background, settings_options
from indexsvc_client import (
    Cluster,
    IndexResult,
    LivePage,
    ScanOptions,
    Searcher,
    check_output,
    check_series,
    describe,
    follow_scan,
    index_scan,
    journal_path,
    open_scan,
    read_map,
)


@click.command(
    cls=Command, common=("--phase", "--out", "--dictionary", "--server", "--region", "--only", "--follow", "--resume")
)
@click.argument("paths", metavar="SCAN...", type=PATH, nargs=-1, required=True)
@click.option(
    "--out",
    type=PATH,
    metavar="RESULT.h5",
    required=True,
    help="The result, with pictures beside it. For a series, a folder.",
)
@part_options
@ring_options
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
@click.option(
    "--resume", is_flag=True, help="Keep the points that an earlier run stored, and pass over a finished one."
)
@click.option(
    "--pictures/--no-pictures", default=True, help="Draw the maps, and write the HTML report.  [default: pictures]"
)
def command(
    paths: tuple[Path, ...],
    out: Path,
    part: PartOptions,
    rings: RingOptions,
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
    """Index a scan, or each slice of a series, here or on a server.

    With --phase, the pattern centre is fitted to the scan, and nothing has to be built first:

      indexsvc index scan.h5oina --phase Ni --out result.h5
    """
    is_series = len(paths) > 1
    if follow and (scheduler or is_series):
        raise InputError("--follow takes one scan, and no --scheduler. For more speed, give --server several replicas.")
    if reference and is_series:
        raise InputError("--reference is one map, so it takes one scan. Give it to indexsvc report afterwards.")
    selection = part.arguments()
    if follow and selection:
        raise InputError("--follow indexes every point as it comes, so it takes no --region, --only or --update.")
    if part.update and is_series:
        raise InputError("--update is one result, so it takes one scan.")
    targets = _result_paths(paths, out)
    geometry = rings.stated()
    for path in paths[1:]:  # A bad slice is refused now, not hours from now.
        open_scan(path, scan_options).close()

    with ExitStack() as resources:
        # These are opened for the first scan that needs them, and serve the whole series.
        searcher = None
        cluster = None
        for path, target in zip(paths, targets, strict=True):
            with reporting() as progress, nullcontext() if follow else open_scan(path, scan_options) as scan:
                if searcher is None:
                    source = rings.source(source, path, scan_options, progress)
                    searcher = resources.enter_context(source.open())
                arguments: dict[str, Any] = {
                    "settings": analysis.settings(searcher.description, search, geometry),
                    "background": read_background(analysis.background, scan_options),
                    "reference": read_map(reference) if reference else None,
                    "out": target,
                    "resume": resume,
                    "progress": progress,
                }
                if resume and is_series and target == targets[0]:
                    check_series(targets, searcher, arguments["settings"])
                if scheduler and not cluster:
                    cluster = resources.enter_context(_start_cluster(scheduler, source))
                began = time.perf_counter()
                earlier_ns = _modified_ns(target)
                with _pointing_to_journal(target):
                    if scan is None:
                        result = _follow(
                            path, searcher, page_port, options=scan_options, idle_s=idle_timeout, **arguments
                        )
                    else:
                        result = index_scan(scan, searcher, cluster=cluster, **selection, **arguments)
                written = f"Wrote {target} in {time.perf_counter() - began:.1f} s"
                was_finished = resume and _modified_ns(target) == earlier_ns
                # A finished run may have been stopped before it drew.
                is_drawn = was_finished and _modified_ns(report_beside(target)) >= earlier_ns
                if pictures and not is_drawn:
                    progress("Drawing", 0, 0)
                    drawn = f"pictures and the report {draw_beside(result, target)}"
                    written = f"Wrote {drawn}" if was_finished else f"{written}, with {drawn}"
                elif was_finished:
                    written = f"Already finished: {target}"
            print_table(describe(result))
            click.echo(f"{written}.")
            print_warnings(result.warnings)


def _result_paths(paths: tuple[Path, ...], out: Path) -> list[Path]:
    """Where each scan's result goes. Any that would replace another file is refused."""
    targets = [out] if len(paths) == 1 else _series_paths(paths, out)
    for path, target in zip(paths, targets, strict=True):
        if target.resolve() == path.resolve():
            raise InputError(f"--out {target} is the scan itself. Choose another name for the result.")
        check_output(target, "result")
    return targets


def _series_paths(paths: tuple[Path, ...], folder: Path) -> list[Path]:
    """The results of a series are named after the scans, and if that is not enough, after their folders too."""
    if folder.is_file() or folder.suffix.lower() == ".h5":
        raise InputError(f"For a series of scans --out is a folder, not {folder}.")
    names = [path.absolute().stem for path in paths]
    if len(set(names)) < len(names):
        names = [f"{path.absolute().parent.name}_{path.stem}" for path in paths]
    if len(set(names)) < len(names):
        raise InputError("Two scans of the series have the same name, so their results would too.")
    return [folder / f"{name.replace('*', '').replace('?', '')}.h5" for name in names]


def _modified_ns(path: Path) -> int:
    """When a file was last written; −1 if there is none."""
    return path.stat().st_mtime_ns if path.exists() else -1


def _start_cluster(scheduler: str, source: SearcherOptions) -> Cluster:
    cluster = Cluster(scheduler, source.absolute().open)
    for name in ("distributed", "distributed.client"):  # They repeat our errors, with tracebacks.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return cluster


@contextmanager
def _pointing_to_journal(target: Path) -> Iterator[None]:
    """However a run ends, say so if it has left points to resume from."""
    try:
        yield
    finally:
        if journal_path(target).exists():
            note(f"The points so far are kept in {journal_path(target)}. Add --resume to carry on from them.")


def _follow(path: Path, searcher: Searcher, port: int, **arguments: Any) -> IndexResult:
    page = LivePage(path.name, searcher.description.phases, port, wording=with_flags)
    with page, _stopping_on_signal() as stop:
        note(f"Watch the map at {page.url}  Ctrl-C ends the run and writes the result.")
        result = follow_scan(path, searcher, stop=stop, on_start=page.start, on_update=page.show, **arguments)
        page.finish(result)
        return result


@contextmanager
def _stopping_on_signal() -> Iterator[threading.Event]:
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
    try:
        yield stop
    finally:
        restore()
