"""The options of a run with a ring dictionary: its phases, and what is known of the geometry."""

from dataclasses import dataclass, replace
from pathlib import Path

import click

from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc.errors import FormatError
from indexsvc.forward import Detector
from indexsvc.progress import Progress
from indexsvc_cli.common.geometry import GeometryOptions, geometry_options
from indexsvc_cli.common.masters import MASTER_METAVAR, MasterChoices, both_hands_option, kv_option, polarity_option
from indexsvc_cli.common.options import group
from indexsvc_cli.common.searcher import SearcherOptions
from indexsvc_client import Geometry, ScanOptions, open_scan


@dataclass(frozen=True)
class RingOptions:
    """--phase with its options, --geometry, and the flags that state a geometry."""

    phases: tuple[str, ...]
    kv: float | None
    polarity: str | None
    both_hands: bool
    how: str | None
    geometry: GeometryOptions

    def stated(self) -> Geometry:
        """What the flags say of the geometry."""
        return self.geometry.for_rings(fit=self.how != "given")

    def source(self, source: SearcherOptions, path: Path, options: ScanOptions, progress: Progress) -> SearcherOptions:
        """Where to search. Without a server, the phases' dictionaries are taken from the cache, or built into it."""
        if self.kv is not None and (source.server or not self.phases):
            raise click.UsageError("--kv is for a --phase that is simulated here. A dictionary has its own voltage.")
        if (self.polarity or self.both_hands) and (source.server or not self.phases):
            raise click.UsageError(
                "--polarity and --both-hands are for a --phase that is built here. Otherwise give them to build."
            )
        if not self.phases:
            return source
        if source.dictionary:
            raise click.UsageError("Give either --phase or --dictionary.")
        if source.server:
            return replace(source, phases=self.phases)

        choices = MasterChoices.parse(self.phases, self.kv, "--phase", self.both_hands)
        try:
            scan = open_scan(path, replace(options, growing=True))
            scan.close()
        except FormatError:  # With --follow it need not be there yet.
            scan = None
        tilt_deg = self.stated().sample_tilt_deg
        if tilt_deg is None:
            tilt_deg = (scan.metadata.geometry if scan else {}).get("sample_tilt_deg", Detector.sample_tilt_deg)
        masters = choices.load(scan, tilt_deg, progress, warn=False)
        dictionaries = [
            cached_rings(master, progress=progress, polarity=self.polarity or "physical") for master in masters
        ]
        names = tuple(dictionary.description.name for dictionary in dictionaries)
        return replace(source, phases=names, folders=tuple(dictionary.path for dictionary in dictionaries))


ring_options = group(
    "rings",
    "Phases",
    RingOptions,
    click.option(
        "--phase",
        "phases",
        metavar=MASTER_METAVAR,
        multiple=True,
        help="A phase such as Ni, a CIF file or a master pattern; with --server, its name there. Repeat it for more.",
    ),
    kv_option,
    polarity_option,
    both_hands_option,
    click.option(
        "--geometry",
        "how",
        type=click.Choice(["fit", "given"]),
        help="Fit the pattern centre to the scan, or use that of --pc or the file.  [default: fit]",
    ),
    geometry_options,
)
