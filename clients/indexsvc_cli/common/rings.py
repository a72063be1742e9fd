"""The options of a run with a ring dictionary: its phases, and what is known of the geometry."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import click

from indexsvc.progress import Progress, silent
from indexsvc_cli.common.geometry import GeometryOptions, geometry_options
from indexsvc_cli.common.masks import drawn_mask
from indexsvc_cli.common.masters import (
    MASTER_METAVAR,
    announce_or_refuse,
    both_hands_option,
    check_voltage_is_used,
    kv_option,
    pointing_to_master,
    polarity_option,
)
from indexsvc_cli.common.options import group
from indexsvc_cli.common.searcher import SearcherOptions
from indexsvc_client import Geometry, Job, ScanOptions, Searcher, embed_phases


@dataclass(frozen=True)
class RingOptions:
    """--phase with its options, --geometry, --mask, and the flags that state a geometry."""

    phases: tuple[str, ...]
    kv: float | None
    polarity: str | None
    both_hands: bool
    how: str | None
    mask: str
    geometry: GeometryOptions

    def stated(self) -> Geometry:
        """What the flags say of the geometry."""
        return self.geometry.for_rings(fit=self.how != "given")

    def job(self, scan: Path, source: SearcherOptions, options: ScanOptions, **more: Any) -> Job:
        """The job for a scan with these phases and this mask. On a server, the phases are names of dictionaries."""
        is_here = bool(self.phases) and not source.server
        if self.kv is not None and not is_here:
            raise click.UsageError("--kv is for a --phase that is simulated here. A dictionary has its own voltage.")
        if (self.polarity or self.both_hands) and not is_here:
            raise click.UsageError(
                "--polarity and --both-hands are for a --phase that is built here. Otherwise give them to build."
            )
        if self.phases and source.dictionary:
            raise click.UsageError("Give either --phase or --dictionary.")
        check_voltage_is_used(self.phases, self.kv)
        mask = self.mask if self.mask in ("auto", "circle", "none") else drawn_mask(self.mask, options.flip)
        polarity = self.polarity or "physical"
        return Job(
            scan,
            self.phases,
            kv=self.kv,
            polarity=polarity,
            both_hands=self.both_hands,
            options=options,
            mask=cast(Any, mask),
            **more,
        )


def opener(job: Job, source: SearcherOptions, progress: Progress = silent) -> Callable[[], Searcher]:
    """What opens a job's dictionary: on the server, or else in the process that calls it, whatever its folder."""
    names = tuple(map(str, cast(tuple[str, ...], job.phases)))
    if source.server or not names:
        return functools.partial(source.absolute().open, names)
    return functools.partial(
        _embed_phases,
        [str(Path(name).absolute()) if Path(name).is_file() else name for name in names],
        kv=job.kv,
        polarity=job.polarity,
        both_hands=job.both_hands,
        progress=progress,
        **vars(source.devices),
    )


def _embed_phases(names: list[str], **options: Any) -> Searcher:
    with pointing_to_master("--phase"):
        return embed_phases(names, before_simulating=announce_or_refuse, **options)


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
    click.option(
        "--mask",
        metavar="auto|circle|none|FILE",
        default="auto",
        help="The pixels to match: those that are not black in an image.  [default: auto, the screen that is found]",
    ),
    geometry_options,
)
