"""`indexsvc replay`: write a stored scan out again, as a microscope would."""

import itertools
import os
import shlex
import subprocess
from pathlib import Path

import click
import numpy as np

from indexsvc.arrays import Array
from indexsvc.files import map_npy
from indexsvc.guard import OutputKind
from indexsvc_cli.common.console import note, reporting
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, scan_options
from indexsvc_client import Scan, ScanOptions, open_scan, replay_scan


@click.command(cls=Command)
@click.argument("path", metavar="SCAN", type=PATH)
@click.option(
    "--out", type=PATH, metavar="FILE.npy|FOLDER", required=True, help="A new file, or a new folder for images."
)
@click.option("--rate", type=float, default=500, show_default=True, help="Patterns a second.")
@scan_options
def command(path: Path, out: Path, rate: float, scan_options: ScanOptions) -> None:
    """Write a stored scan out again at a chosen rate, to try `index --follow` without a microscope."""
    with open_scan(path, scan_options) as scan, reporting() as progress:
        replay_scan(scan, out, rate, progress, on_start=lambda: _explain_following(scan, out))
    click.echo(f"Wrote {len(scan):,} patterns to {out}.")


def _explain_following(scan: Scan, out: Path) -> None:
    """Print the command that follows the replay. The replay holds no static background, so save that beside it."""
    index = ["indexsvc", "index", str(out), "--follow"]
    if scan.grid.hexagonal:
        index.append("--hexagonal")
    if out.suffix != ".npy":
        index += ["--map-shape", "{}x{}".format(*scan.grid.shape)]
    if scan.metadata.static_background is not None:
        index += ["--background", str(_background_file(scan.metadata.static_background, out))]
    quoted = subprocess.list2cmdline(index) if os.name == "nt" else shlex.join(index)
    note(f"Follow it with: {quoted} --dictionary DICT --out RESULT.h5")


def _background_file(background: Array, out: Path) -> Path:
    """A file beside `out` that holds this very background: an earlier replay's, or else a new one."""
    path = out.with_name(f"{out.stem}_background.npy")
    numbers = itertools.count(2)
    kind = OutputKind("this background", lambda other: np.array_equal(map_npy(other), background))
    while os.path.lexists(path):
        if path.is_file() and path.stat().st_size and not kind.is_foreign(path):
            return path
        path = out.with_name(f"{out.stem}_background_{next(numbers)}.npy")
    with kind.replacing(path) as scratch, scratch.open("wb") as file:
        np.save(file, background)
    return path
