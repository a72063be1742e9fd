"""`indexsvc build`"""

import time
from contextlib import nullcontext
from pathlib import Path

import click

from indexsvc.arrays import size_text
from indexsvc.crystal.sampling import check_grid
from indexsvc.dictionary import build_dictionary
from indexsvc.dictionary.build import checked_mask
from indexsvc.dictionary.store import check_replaceable
from indexsvc.forward import ForwardModel
from indexsvc_cli.common.console import note, print_table, reporting
from indexsvc_cli.common.geometry import GeometryOptions, geometry_options
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.importing import ImportOptions, import_options, import_patterns
from indexsvc_cli.common.masks import read_mask, screen_of
from indexsvc_cli.common.masters import MASTER_METAVAR, MasterChoices, kv_option
from indexsvc_cli.common.model import ModelOptions, model_options
from indexsvc_cli.common.options import PATH, scan_options
from indexsvc_client import ScanOptions, open_scan
from indexsvc_client.results.diagnosis import coarse_warning, polarity_warning
from indexsvc_client.results.summaries import dictionary_rows


@click.command(cls=Command)
@click.option(
    "--master",
    "masters",
    metavar=MASTER_METAVAR,
    multiple=True,
    help="A master pattern; or a CIF file or a phase such as Ni, to simulate and cache. Repeat it for more phases.",
)
@kv_option
@click.option("--out", type=PATH, metavar="DICT", required=True, help="The dictionary's folder.")
@click.option("--grid", type=int, metavar="N", help="The cubochoric N; entries are 123°/N apart.  [default: 100]")
@click.option(
    "--mask", metavar="circle|none|FILE", help="The pixels to match.  [default: the screen of --like, or all]"
)
@click.option("--like", type=PATH, metavar="SCAN", help="Take the geometry from a scan. Flags override it.")
@scan_options
@geometry_options
@model_options
@import_options
def command(
    masters: tuple[str, ...],
    kv: float | None,
    out: Path,
    grid: int | None,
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
    if imported.patterns and (like or grid is not None or kv is not None or model.stated(False) != ForwardModel()):
        raise click.UsageError(
            "--like, --grid, --kv and the flags of the forward model are for --master, not --import."
        )
    if masters and any(vars(imported).values()):
        raise click.UsageError("A master pattern has its own phase. The flags that describe one are for --import.")
    began = time.perf_counter()
    if imported.patterns:
        with reporting() as progress:
            dictionary = import_patterns(imported.patterns, imported, geometry, mask or "none", out, progress)
    else:
        choices, grid = MasterChoices.parse(masters, kv), 100 if grid is None else grid
        with open_scan(like, scan_options) if like else nullcontext() as scan:
            detector = geometry.detector(scan)
            used = screen_of(scan, detector.shape) if scan and not mask else read_mask(mask or "none", detector.shape)
            # A master pattern may take minutes, so whatever else can be refused is refused first.
            used, by_energy = checked_mask(used, detector.shape), model.stated(scan is not None).needs_energies
            check_grid(grid)
            check_replaceable(out)
            with reporting() as progress:
                loaded = choices.load(scan, detector.sample_tilt_deg, progress, by_energy)
            whole = model.fitted(scan, loaded[0], detector, used)
        with reporting() as progress:
            dictionary = build_dictionary(loaded, detector, out, grid=grid, mask=used, model=whole, progress=progress)
    summary = dictionary.description.summary()
    print_table(dictionary_rows(summary))
    click.echo(f"Wrote {out} ({size_text(dictionary.size_bytes)}) in {time.perf_counter() - began:.1f} s.")
    for warning in filter(None, (coarse_warning(dictionary.description.spacing_deg), polarity_warning(summary))):
        note(f"Warning: {warning}")
