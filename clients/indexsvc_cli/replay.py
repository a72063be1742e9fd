"""`indexsvc replay`"""

import shlex
from pathlib import Path

import click
import numpy as np

from indexsvc.files import replacing
from indexsvc_cli.common.console import note, reporting
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import PATH, scan_options
from indexsvc_client import ScanOptions, open_scan
from indexsvc_client.live.replay import check_replay, replay_scan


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
        check_replay(scan, out, rate)
        words = ["indexsvc", "index", str(out), "--follow", *(["--hexagonal"] if scan.grid.hexagonal else [])]
        if out.suffix != ".npy":
            words += ["--map-shape", "{}x{}".format(*scan.grid.shape)]
        background = out.with_name(f"{out.stem}_background.npy")
        if scan.metadata.static_background is not None and not background.exists():
            with replacing(background) as scratch, scratch.open("wb") as file:
                np.save(file, scan.metadata.static_background)
            words += ["--background", str(background)]
        note(f"Follow it with: {shlex.join(words)} --dictionary DICT --out RESULT.h5")
        replay_scan(scan, out, rate, progress)
    click.echo(f"Wrote {len(scan):,} patterns to {out}.")
