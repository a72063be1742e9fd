"""`indexsvc demo`: simulate a polycrystal, index it through a server, and print the errors."""

import shlex
import time
from pathlib import Path

import click
import numpy as np

from indexsvc.crystal import load_structure, misorientation_deg
from indexsvc.dictionary import build_ring_dictionary
from indexsvc.errors import InputError
from indexsvc.files import map_npy, writing
from indexsvc.forward import Detector
from indexsvc.forward.dynamical import MasterSettings
from indexsvc.guard import OutputKind
from indexsvc.server import Server
from indexsvc_cli.common.console import print_table, reporting, showing
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.masters import simulated_master
from indexsvc_cli.common.options import PATH
from indexsvc_cli.common.outputs import draw_beside, print_summary
from indexsvc_client import (
    IndexResult,
    Job,
    Microstructure,
    PixelClass,
    Run,
    SimulatedScan,
    connect,
)

_MASTER = MasterSettings(side=201, energies=6, electrons=200_000)
_DETECTOR = Detector((60, 60), (0.48, 0.25, 0.55))
_STRUCTURE = Microstructure(shape=(96, 128), grains=40)
_MARK = ".indexsvc-demo"  # an empty file that shows a folder to be the demo's
_SCAN_SHAPE = (*_STRUCTURE.shape, *_DETECTOR.shape)
_SCAN = OutputKind("the demo's scan", lambda path: map_npy(path).shape[:2] == _STRUCTURE.shape)


def _claim(out: Path) -> None:
    """Refuse a folder in which the demo's files would replace someone else's."""
    taken = [path for name in ("scan.npy", "result.h5", "nickel") if (path := out / name).exists()]
    if taken and not (out / _MARK).exists():
        raise InputError(f"{taken[0]} is not from an earlier demo, so it is left as it is. Choose another --out.")
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        (out / _MARK).touch()


def _against_truth(result: IndexResult, truth: SimulatedScan) -> list[tuple[str, str]]:
    normal = truth.true_class < PixelClass.NOISY_BACKGROUND
    error = misorientation_deg(result.orientations[normal], truth.orientations[normal], result.phases[0].symmetry)
    accuracy = f"median {np.nanmedian(error):.2f}°; {np.mean(error < 1):.1%} of the normal points within 1°"
    assert result.pc is not None
    centre = f"{np.abs(result.pc - _DETECTOR.pc).max():.4f} at most, and the run was not told it"
    rows = [("Orientation error", accuracy), ("Pattern centre's error", centre)]
    for kind in (PixelClass.GRAIN_BOUNDARY, PixelClass.NOISY_BACKGROUND, PixelClass.SHIFTED_BACKGROUND):
        true = truth.true_class == kind
        found = result.pixel_class == kind
        right = np.count_nonzero(true & found)
        quality = f"precision {right / max(found.sum(), 1):.3f}, recall {right / true.sum():.3f}"
        rows.append((kind.label.capitalize(), quality))
    return rows


@click.command(cls=Command)
@click.option("--out", type=PATH, metavar="DIR", default="indexsvc-demo", show_default=True, help="Where its 80 MB go.")
def command(out: Path) -> None:
    """Simulate a nickel polycrystal, index it through a server with no geometry given, and print the errors."""
    _claim(out)
    began = time.perf_counter()
    with reporting() as progress:
        master = simulated_master(load_structure("Ni"), _MASTER, progress)
        progress("Simulating the scan", 0, 0)
        truth = SimulatedScan(master, _DETECTOR, _STRUCTURE)
        with _SCAN.replacing(out / "scan.npy") as scratch, scratch.open("wb") as file:
            np.save(file, truth.read(0, len(truth)).reshape(_SCAN_SHAPE))
        build_ring_dictionary(master, out / "nickel", progress=progress)
        progress("Starting a server", 0, 0)
        with Server([out / "nickel"], "127.0.0.1:0") as server, connect(server.address) as client:
            result = Run(Job(out / "scan.npy", out=out / "result.h5"), client, on_event=showing(progress)).execute()
        progress("Drawing", 0, 0)
        report = draw_beside(result, out / "result.h5")
    print_summary(result)
    click.echo("\nAgainst the truth:")
    print_table(_against_truth(result, truth))
    again = ["indexsvc", "index", out / "scan.npy", "--phase", "Ni", "--out", out / "again.h5"]
    click.echo(f"\nDone in {time.perf_counter() - began:.0f} s. Open {report} to see the maps.")
    click.echo("One command does this for any scan. It needs no geometry, dictionary or server:")
    click.echo(f"  {shlex.join(map(str, again))}")
