"""`indexsvc report`"""

from pathlib import Path

import click

from indexsvc.errors import InputError
from indexsvc_cli.common.console import note, print_table
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, reference_option
from indexsvc_client import compare_with, load_result, read_map
from indexsvc_client.report import save_report
from indexsvc_client.results.summaries import result_rows


@click.command(cls=Command)
@click.argument("path", metavar="RESULT.h5", type=PATH)
@click.option("--out", type=PATH, metavar="FILE.html", help="The report.  [default: the result's name, with .html]")
@reference_option
def command(path: Path, out: Path | None, reference: Path | None) -> None:
    """Write the HTML report of a result. `index` has written one already, unless it had --no-pictures."""
    out = out or path.with_suffix(".html")
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is an .html file, which {out} is not.")
    result = load_result(path)
    if reference:
        result = compare_with(result, read_map(reference))
    save_report(result, out)
    print_table(result_rows(result.summary()))
    click.echo(f"Wrote {out}.")
    for warning in result.warnings:
        note(f"Warning: {warning}")
