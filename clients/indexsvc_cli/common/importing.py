"""The options that import a dictionary which was simulated elsewhere."""

from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
from numpy.lib.format import MAGIC_PREFIX

from indexsvc.crystal import Phase
from indexsvc.crystal.phase import Lattice
from indexsvc.dictionary import Dictionary, import_dictionary, import_emsoft_dictionary
from indexsvc.errors import InputError
from indexsvc.files import first_bytes, map_npy
from indexsvc.progress import Progress
from indexsvc_cli.common.geometry import GeometryOptions
from indexsvc_cli.common.masks import read_mask
from indexsvc_cli.common.options import PATH, Numbers, group


@dataclass(frozen=True)
class ImportOptions:
    """--import, and the options that describe the patterns of a .npy file."""

    patterns: Path | None
    orientations: Path | None
    degrees: bool
    space_group: str | None
    point_group: str | None
    lattice: Lattice | None
    phase_name: str | None

    def phase(self) -> Phase:
        """The phase that the flags describe."""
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
    "Importing",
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


def import_patterns(
    path: Path, options: ImportOptions, geometry: GeometryOptions, mask: str, out: Path, progress: Progress
) -> Dictionary:
    """Import a .npy array of patterns, or else EMsoft's output, as the dictionary `out`."""
    if first_bytes(path, len(MAGIC_PREFIX)) != MAGIC_PREFIX:
        if any(value is not None for value in vars(geometry).values()) or options.orientations:
            raise InputError("An EMsoft file has its own geometry and orientations. Leave those flags out.")
        return import_emsoft_dictionary(path, out, mask=lambda shape: read_mask(mask, shape), progress=progress)
    if options.orientations is None:
        raise InputError(f"The patterns in {path} need their --orientations.")
    patterns = map_npy(path)
    orientations = map_npy(options.orientations)
    if options.degrees and orientations.shape[-1:] == (3,):
        orientations = np.radians(orientations)
    if patterns.ndim != 3:
        raise InputError(f"{path} must have the shape entries × rows × columns, not {patterns.shape}.")
    shape = patterns.shape[1], patterns.shape[2]
    detector = geometry.detector(shape=shape) if geometry.pc or geometry.calibration else None
    return import_dictionary(
        patterns, orientations, options.phase(), out, detector=detector, mask=read_mask(mask, shape), progress=progress
    )
