"""Indexing several scans unattended: a scan that fails is reported, and the others go on."""

from collections.abc import Callable, Sequence
from pathlib import Path

import click

from indexsvc.errors import IndexsvcError
from indexsvc_cli.common.console import note
from indexsvc_cli.common.flags import with_flags
from indexsvc_client import IndexResult

_HEADINGS = ("Scan", "Verdict", "Indexed", "Why")
_LONGEST_REASON = 160  # characters in the table. The whole of an error was printed when it came.


def run_batch(paths: Sequence[Path], targets: Sequence[Path], index: Callable[[Path, Path], IndexResult]) -> None:
    """Index each scan into its target, and print a table of verdicts. It ends in an error if any scan has failed."""
    rows: list[tuple[str, str, str, str]] = []
    try:
        for number, (path, target) in enumerate(zip(paths, targets, strict=True), 1):
            note(f"Scan {number} of {len(paths)}: {path}")
            try:
                result = index(path, target)
            except Exception as error:  # Not even a fault of indexsvc's own is worth the rest of the night.
                reason = str(error) if isinstance(error, IndexsvcError) else f"{type(error).__name__}: {error}"
                note(f"Error: {reason}")
                rows.append((str(path), "failed", "", reason))
            else:
                verdict = result.verdict
                why = "" if verdict == "sound" else verdict.reasons[0]
                rows.append((str(path), str(verdict), f"{result.indexed.mean():.1%}", why))
                del result  # The next scan needs the memory.
    finally:
        _print_table([*rows, *((str(path), "not run", "", "") for path in paths[len(rows) :])])
    if failed := [path for path, verdict, *_ in rows if verdict == "failed"]:
        raise click.ClickException(
            f"{len(failed)} of {len(paths)} scans failed. Once they are mended, --resume passes over the others."
        )


def _print_table(rows: list[tuple[str, str, str, str]]) -> None:
    cells = [[" ".join(cell.split()) for cell in (*row[:3], with_flags(row[3]))] for row in (_HEADINGS, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    click.echo()
    for scan, verdict, indexed, why in cells:
        short = why if len(why) <= _LONGEST_REASON else f"{why[: _LONGEST_REASON - 1]}…"
        click.echo(f"{scan:<{widths[0]}}  {verdict:<{widths[1]}}  {indexed:>{widths[2]}}  {short}".rstrip())
