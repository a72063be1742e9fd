"""`indexsvc view`: look into a result in the browser."""

import contextlib
import time
import webbrowser
from pathlib import Path

import click

from indexsvc_cli.common.console import reporting
from indexsvc_cli.common.flags import with_flags
from indexsvc_cli.common.handover import on_port
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH
from indexsvc_client import ResultPage


@click.command(cls=Command)
@click.argument("path", metavar="RESULT.h5", type=PATH)
@click.option(
    "--scan",
    type=PATH,
    metavar="SCAN",
    help="The scan's patterns.  [default: where they were when indexed, or beside the result]",
)
@click.option("--port", metavar="N", default=0, help="The page's port on this computer.  [default: any free one]")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def command(path: Path, scan: Path | None, port: int, no_browser: bool) -> None:
    """Look into a result in the browser: its maps, and each point's pattern beside its simulation.

    The page is served to this computer alone, until Ctrl-C. It changes no file.
    """
    with reporting():
        page = on_port(port, lambda: ResultPage(path, scan, port, wording=with_flags))
    with page, contextlib.suppress(KeyboardInterrupt):
        click.echo(f"Viewing {path} at {page.url}  Ctrl-C stops it.")
        if not no_browser:
            webbrowser.open(page.url)
        while True:
            time.sleep(1)
