"""`indexsvc build`: simulate or import a dictionary."""

import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import click

from indexsvc.arrays import Array, size_text
from indexsvc.crystal.sampling import check_grid
from indexsvc.dictionary import Dictionary, build_dictionary, build_ring_dictionary
from indexsvc.dictionary.build import checked_mask
from indexsvc.dictionary.rings.build import check_ring_grid
from indexsvc.dictionary.store import check_replaceable
from indexsvc.forward import Detector, ForwardModel
from indexsvc_cli.common.console import print_table, print_warnings, reporting
from indexsvc_cli.common.geometry import GeometryOptions, geometry_options
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.importing import ImportOptions, import_options, import_patterns
from indexsvc_cli.common.like import open_like
from indexsvc_cli.common.masks import mask_from_scan, read_mask
from indexsvc_cli.common.masters import MASTER_METAVAR, MasterChoices, both_hands_option, kv_option
from indexsvc_cli.common.model import ModelOptions, model_options
from indexsvc_cli.common.options import PATH, scan_options
from indexsvc_client import Scan, ScanOptions, describe, dictionary_warnings

_USUAL_GRID = 100


@click.command(cls=Command)
@click.option(
    "--master",
    "masters",
    metavar=MASTER_METAVAR,
    multiple=True,
    help="A master pattern; or a CIF file or a phase such as Ni, to simulate and cache. Repeat it for more phases.",
)
@kv_option
@both_hands_option
@click.option("--out", type=PATH, metavar="DICT", required=True, help="The dictionary's folder.")
@click.option("--grid", type=int, metavar="N", help="The cubochoric N; entries are 123°/N apart.  [default: 100]")
@click.option("--any-detector", is_flag=True, help="Make a small ring dictionary, which serves every geometry.")
@click.option(
    "--mask", metavar="circle|none|FILE", help="The pixels to match.  [default: the screen of --like, or all]"
)
@click.option(
    "--like",
    type=PATH,
    metavar="SCAN",
    help="Take the geometry from a scan, or from a vendor's map. Flags override it.",
)
@scan_options
@geometry_options
@model_options
@import_options
def command(
    masters: tuple[str, ...],
    kv: float | None,
    both_hands: bool,
    out: Path,
    grid: int | None,
    any_detector: bool,
    mask: str | None,
    like: Path | None,
    scan_options: ScanOptions,
    geometry: GeometryOptions,
    model: ModelOptions,
    imported: ImportOptions,
) -> None:
    """Simulate a dictionary from crystals or master patterns, or import one that was simulated elsewhere."""
    if bool(masters) == bool(imported.patterns):
        raise click.UsageError("Give either --master FILE or --import FILE.")
    has_model = (
        model.polarity or model.invert or both_hands or (imported.patterns and model.stated(False) != ForwardModel())
    )
    if imported.patterns and (like or grid is not None or kv is not None or has_model):
        raise click.UsageError(
            "--like, --grid, --kv, --both-hands and the flags of the forward model are for --master, not --import."
        )
    if masters and any(vars(imported).values()):
        raise click.UsageError("A master pattern has its own phase. The flags that describe one are for --import.")
    has_detector = mask or like or any(value is not None for value in vars(geometry).values())
    if any_detector and (
        imported.patterns or has_detector or replace(model.stated(False), invert=True) != ForwardModel()
    ):
        raise click.UsageError(
            "--any-detector takes only --master, --kv, --grid, --polarity and --both-hands. A run finds its geometry."
        )
    began = time.perf_counter()
    if any_detector:
        choices = MasterChoices.parse(masters, kv, both_hands=both_hands)
        dictionary = _simulate_rings(choices, _USUAL_GRID if grid is None else grid, model.stated(False).polarity, out)
    elif imported.patterns:
        with reporting() as progress:
            dictionary = import_patterns(imported.patterns, imported, geometry, mask or "none", out, progress)
    else:
        choices = MasterChoices.parse(masters, kv, both_hands=both_hands)
        opened = open_like(like, scan_options, geometry) if like else nullcontext()
        with opened as scan:
            dictionary = _simulate(choices, scan, geometry, model, mask, _USUAL_GRID if grid is None else grid, out)
    print_table(describe(dictionary.description))
    click.echo(f"Wrote {out} ({size_text(dictionary.size_bytes)}) in {time.perf_counter() - began:.1f} s.")
    print_warnings(dictionary_warnings(dictionary.description))


def _simulate_rings(choices: MasterChoices, grid: int, polarity: str, out: Path) -> Dictionary:
    # A master pattern may take minutes, so whatever else can be refused is refused first.
    check_ring_grid(grid)
    check_replaceable(out)
    with reporting() as progress:
        masters = choices.load(None, Detector.sample_tilt_deg, progress)
        return build_ring_dictionary(masters, out, grid=grid, polarity=polarity, progress=progress)


def _simulate(
    choices: MasterChoices,
    scan: Scan | None,
    geometry: GeometryOptions,
    model: ModelOptions,
    mask_choice: str | None,
    grid: int,
    out: Path,
) -> Dictionary:
    detector = geometry.detector(scan)
    with_patterns = scan if scan is not None and scan.stored else None
    if with_patterns and not mask_choice:
        mask: Array | None = mask_from_scan(with_patterns, detector.shape)
    else:
        mask = read_mask(mask_choice or "none", detector.shape, scan.options.flip if scan else None)

    # A master pattern may take minutes, so whatever else can be refused is refused first.
    mask = checked_mask(mask, detector.shape)
    by_energy = model.stated(with_patterns is not None).needs_energies
    check_grid(grid)
    check_replaceable(out)

    with reporting() as progress:
        masters = choices.load(scan, detector.sample_tilt_deg, progress, by_energy)
    forward_model = model.fitted(with_patterns, masters[0], detector, mask)
    with reporting() as progress:
        return build_dictionary(masters, detector, out, grid=grid, mask=mask, model=forward_model, progress=progress)
