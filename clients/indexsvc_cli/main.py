"""The entry point. It loads only the subcommand that is asked for, and turns errors into messages."""

import importlib
import os
import signal
import sys

import click

from indexsvc import __version__
from indexsvc.errors import IndexsvcError

_COMMANDS = {
    "demo": "Simulate a polycrystal, index it through a server, and print the errors.",
    "master": "Simulate a master pattern from a crystal structure.",
    "build": "Simulate or import a dictionary.",
    "calibrate": "Fit the pattern centre to a few patterns of a scan.",
    "info": "Describe a scan, a master pattern, a dictionary, a result or a map.",
    "index": "Index a scan, stored or still being acquired.",
    "compare": "Compare approximate with exact search on a sample of a scan.",
    "export": "Write a result as .ang or .ctf, or its grains as .csv.",
    "report": "Write the HTML report of a result.",
    "serve": "Serve dictionaries over gRPC.",
    "status": "Show what a server is doing.",
    "check-gpu": "Check a GPU's answers against the CPU's, and print its speed.",
    "replay": "Write a stored scan out again at a chosen rate, as a microscope would.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        module = f"indexsvc_cli.{cmd_name.replace('-', '_')}"
        return importlib.import_module(module).command if cmd_name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except IndexsvcError as error:
            raise click.ClickException(str(error)) from error
        except MemoryError as error:
            raise click.ClickException(f"There is not enough memory. {error}") from error
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="indexsvc")
def cli() -> None:
    """Index electron backscatter diffraction (EBSD) patterns against a dictionary of simulated ones."""


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # gRPC's own log repeats our errors, less clearly.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that scratch files are removed
    cli(prog_name="indexsvc")
