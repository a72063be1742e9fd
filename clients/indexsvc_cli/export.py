"""`indexsvc export`"""

from pathlib import Path

import click

from indexsvc.errors import InputError
from indexsvc_cli.common.console import note, reporting
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH
from indexsvc_client import export_result, load_result
from indexsvc_client.maps import is_map
from indexsvc_client.results.export import is_export


@click.command(cls=Command)
@click.argument("path", metavar="RESULT.h5", type=PATH)
@click.option("--out", type=PATH, metavar="FILE.ang|.ctf|.csv", required=True, help="The format follows from the name.")
@click.option("--step", type=float, metavar="MICRONS", help="The map's step, if the scan had none or a wrong one.")
@click.option("--force", is_flag=True, help="Replace a map that another program wrote.")
def command(path: Path, out: Path, step: float | None, force: bool) -> None:
    """Write a result as .ang or .ctf, each in its own frame, or its grains as .csv."""
    if not force and is_map(out) and not is_export(out):
        raise InputError(
            f"{out} is another program's map, so it is left as it is. Choose another --out, or add --force."
        )
    result = load_result(path)
    with reporting():
        export_result(result, out, step)
    click.echo(f"Wrote {out}.")
    for warning in result.warnings:
        note(f"Warning: {warning}")
