"""`indexsvc build`"""

import time
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np

from indexsvc.arrays import Array, Shape, size_text
from indexsvc.crystal import Phase
from indexsvc.crystal.phase import Lattice
from indexsvc.dictionary import Dictionary, build_dictionary, import_dictionary, import_emsoft_dictionary
from indexsvc.errors import InputError
from indexsvc.files import first_bytes, map_npy
from indexsvc.forward import circular_mask, load_master
from indexsvc.progress import Progress
from indexsvc_cli.common.console import note, print_table, reporting
from indexsvc_cli.common.geometry import GeometryOptions, geometry_options
from indexsvc_cli.common.options import PATH, Numbers, group, scan_options
from indexsvc_client import Scan, ScanOptions, open_scan
from indexsvc_client.analysis.binning import bin_patterns, check_binnable
from indexsvc_client.analysis.screen import lit_pixels
from indexsvc_client.pipeline.start import first_pattern
from indexsvc_client.results.diagnosis import coarse_warning
from indexsvc_client.results.summaries import dictionary_rows
from indexsvc_client.scans.images import read_image
from indexsvc_client.scans.npy import MAGIC


@dataclass(frozen=True)
class ImportOptions:
    patterns: Path | None
    orientations: Path | None
    degrees: bool
    space_group: str | None
    point_group: str | None
    lattice: Lattice | None
    phase_name: str | None

    def phase(self) -> Phase:
        name = self.phase_name or (self.patterns.stem if self.patterns else "")
        if self.point_group and not self.space_group:
            return Phase.from_point_group(name, self.point_group, self.lattice)
        if self.point_group or not self.space_group:
            raise InputError("Imported patterns need either --space-group or --point-group.")
        if self.space_group.isdecimal():
            return Phase.from_number(name, int(self.space_group), self.lattice)
        return Phase(name, self.space_group, self.lattice)


import_options = group(
    "imported",
    ImportOptions,
    click.option("--import", "patterns", type=PATH, help="Import patterns: EMsoft's EMEBSD output, or a .npy array."),
    click.option(
        "--orientations", type=PATH, help="For a .npy import: Bunge angles (n, 3) or quaternions (n, 4), as .npy."
    ),
    click.option("--degrees", is_flag=True, help="Those angles are in degrees, not radians."),
    click.option(
        "--space-group", metavar="GROUP", help="For a .npy import: a number or a symbol, such as 225 or Fm-3m."
    ),
    click.option("--point-group", metavar="GROUP", help="Instead of --space-group: a symbol, such as m-3m."),
    click.option(
        "--lattice", type=Numbers("A,B,C,AL,BE,GA", float, 6, "3.5,3.5,3.5,90,90,90"), help="In Å and degrees."
    ),
    click.option("--phase-name", metavar="NAME", help="For a .npy import.  [default: the file's name]"),
)


def read_mask(choice: str, shape: Shape) -> Array | None:
    """The mask that --mask names. A bin of a larger mask is used only if all of it is."""
    if choice in ("none", "circle"):
        return circular_mask(shape) if choice == "circle" else None
    if not Path(choice).exists():
        raise InputError(f"--mask is circle, none, or an image file. There is no file {choice}.")
    image = read_image(choice) != 0
    if image.ndim != 2:
        raise InputError(f"The mask {choice} is not one grey image.")
    check_binnable((image.shape[0], image.shape[1]), shape, f"The mask {choice}")
    return bin_patterns(image[None].astype(np.uint8), shape)[0] > 0.999


def _screen_of(scan: Scan, shape: Shape) -> Array:
    lit = lit_pixels(first_pattern(scan, shape))
    if not lit.all():
        note(
            f"Found a screen that leaves out {1 - lit.mean():.0%} of the frame, which is masked. --mask overrides that."
        )
    return lit


def _import(
    path: Path, options: ImportOptions, geometry: GeometryOptions, mask: str, out: Path, progress: Progress
) -> Dictionary:
    if first_bytes(path, len(MAGIC)) != MAGIC:
        if any(value is not None for value in vars(geometry).values()) or options.orientations:
            raise InputError("An EMsoft file has its own geometry and orientations. Leave those flags out.")
        return import_emsoft_dictionary(path, out, mask=lambda shape: read_mask(mask, shape), progress=progress)
    if options.orientations is None:
        raise InputError(f"The patterns in {path} need their --orientations.")
    patterns, orientations = map_npy(path), map_npy(options.orientations)
    if options.degrees and orientations.shape[-1:] == (3,):
        orientations = np.radians(orientations)
    if patterns.ndim != 3:
        raise InputError(f"{path} must have the shape entries × rows × columns, not {patterns.shape}.")
    shape = patterns.shape[1], patterns.shape[2]
    detector = geometry.detector(shape=shape) if geometry.pc or geometry.calibration else None
    return import_dictionary(
        patterns, orientations, options.phase(), out, detector=detector, mask=read_mask(mask, shape), progress=progress
    )


@click.command()
@click.option(
    "--master",
    "masters",
    metavar="FILE",
    multiple=True,
    help="An EMsoft, .sht or ebsdsim master pattern. Repeat it for more phases.",
)
@click.option("--out", type=PATH, metavar="DICT", required=True, help="The dictionary's folder.")
@click.option("--grid", type=int, metavar="N", help="The cubochoric N; entries are 123°/N apart.  [default: 100]")
@click.option(
    "--mask", metavar="circle|none|FILE", help="The pixels to match.  [default: the screen of --like, or all]"
)
@click.option("--like", type=PATH, metavar="SCAN", help="Take the geometry from a scan. Flags override it.")
@scan_options
@geometry_options
@import_options
def command(
    masters: tuple[str, ...],
    out: Path,
    grid: int | None,
    mask: str | None,
    like: Path | None,
    scan_options: ScanOptions,
    geometry: GeometryOptions,
    imported: ImportOptions,
) -> None:
    """Simulate a dictionary from master patterns, or import one that was simulated elsewhere."""
    if bool(masters) == bool(imported.patterns):
        raise click.UsageError("Give either --master FILE or --import FILE.")
    if imported.patterns and (like or grid is not None):
        raise click.UsageError("--like and --grid are for --master, not --import.")
    if masters and any(vars(imported).values()):
        raise click.UsageError("A master pattern has its own phase. The flags that describe one are for --import.")
    began = time.perf_counter()
    if imported.patterns:
        with reporting() as progress:
            dictionary = _import(imported.patterns, imported, geometry, mask or "none", out, progress)
    else:
        loaded = [load_master(path) for path in masters]
        with open_scan(like, scan_options) if like else nullcontext() as scan:
            detector = geometry.detector(scan)
            used = _screen_of(scan, detector.shape) if scan and not mask else read_mask(mask or "none", detector.shape)
        with reporting() as progress:
            dictionary = build_dictionary(
                loaded, detector, out, grid=100 if grid is None else grid, mask=used, progress=progress
            )
    print_table(dictionary_rows(dictionary.description.summary()))
    click.echo(f"Wrote {out} ({size_text(dictionary.size_bytes)}) in {time.perf_counter() - began:.1f} s.")
    if warning := coarse_warning(dictionary.description.spacing_deg):
        note(f"Warning: {warning}")
