"""`indexsvc demo`"""

import shlex
import time
from pathlib import Path

import click
import numpy as np

from indexsvc.crystal import load_structure, misorientation_deg
from indexsvc.dictionary import build_dictionary
from indexsvc.errors import InputError
from indexsvc.files import replacing, writing
from indexsvc.forward import Detector, load_master
from indexsvc.forward.dynamical import MasterSettings
from indexsvc.server import Server
from indexsvc_cli.common.console import print_table, reporting
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.masters import simulated_master
from indexsvc_cli.common.options import PATH
from indexsvc_cli.common.outputs import draw_beside
from indexsvc_client import IndexResult, PixelClass, SearchOptions, Settings, connect, index_scan
from indexsvc_client.results.summaries import Rows, result_rows
from indexsvc_client.simulation import Microstructure, SimulatedScan, precision_and_recall

_MASTER = MasterSettings(side=201, energies=6, electrons=200_000)
_DETECTOR = Detector((40, 40), (0.48, 0.25, 0.55))
_GRID, _K = 76, 20  # The grid has under half the paper's entries, so a peak has half its 40.
_STRUCTURE = Microstructure(shape=(96, 128), grains=40)
_MARK = ".indexsvc-demo"


def _claim(out: Path) -> None:
    """Refuse a folder in which the demo's files would replace someone else's."""
    taken = [path for name in ("scan.npy", "result.h5", "nickel") if (path := out / name).exists()]
    if taken and not (out / _MARK).exists():
        raise InputError(f"{taken[0]} is not from an earlier demo, so it is left as it is. Choose another --out.")
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        (out / _MARK).touch()


def _against_truth(result: IndexResult, truth: SimulatedScan) -> Rows:
    normal = truth.true_class < PixelClass.NOISY_BACKGROUND
    error = misorientation_deg(result.orientations[normal], truth.orientations[normal], result.phases[0].symmetry)
    rows = [
        (
            "Orientation error",
            f"median {np.nanmedian(error):.2f}°; {np.mean(error < 1):.1%} of the normal points within 1°",
        )
    ]
    for kind in (PixelClass.GRAIN_BOUNDARY, PixelClass.NOISY_BACKGROUND, PixelClass.SHIFTED_BACKGROUND):
        precision, recall = precision_and_recall(result.pixel_class == kind, truth.true_class == kind)
        rows.append((kind.label.capitalize(), f"precision {precision:.3f}, recall {recall:.3f}"))
    return rows


@click.command(cls=Command)
@click.option(
    "--out", type=PATH, metavar="DIR", default="indexsvc-demo", show_default=True, help="Where its 0.6 GB go."
)
def command(out: Path) -> None:
    """Simulate a nickel polycrystal, index it through a server, and print the errors against the truth."""
    _claim(out)
    began = time.perf_counter()
    with reporting() as progress:
        master = load_master(simulated_master(load_structure("Ni"), _MASTER, progress))
        progress("Simulating the scan", 0, 0)
        truth = SimulatedScan(master, _DETECTOR, _STRUCTURE)
        with replacing(out / "scan.npy") as scratch, scratch.open("wb") as file:
            np.save(file, truth.read(0, len(truth)).reshape(*_STRUCTURE.shape, *_DETECTOR.shape))
        build_dictionary(master, _DETECTOR, out / "nickel", grid=_GRID, progress=progress)
        progress("Starting a server", 0, 0)
        with Server([out / "nickel"], "127.0.0.1:0") as server, connect(server.address) as client:
            result = index_scan(
                out / "scan.npy", client, Settings(search=SearchOptions(k=_K)), out=out / "result.h5", progress=progress
            )
        progress("Drawing", 0, 0)
        report = draw_beside(result, out / "result.h5")
    print_table(result_rows(result.summary()))
    click.echo("\nAgainst the truth:")
    print_table(_against_truth(result, truth))
    again = ["indexsvc", "index", out / "scan.npy", "--dictionary", out / "nickel", "--out", out / "exact.h5"]
    click.echo(f"\nDone in {time.perf_counter() - began:.0f} s. Open {report} to see the maps. Next, try:")
    click.echo(f"  {shlex.join(map(str, again))} --search exact -k {_K}")
