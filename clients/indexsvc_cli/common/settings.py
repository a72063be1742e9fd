"""The options that make up the settings of an indexing run."""

from dataclasses import dataclass
from pathlib import Path
from typing import cast

import click

from indexsvc.errors import InputError
from indexsvc.search import MODES
from indexsvc_cli.common.options import group
from indexsvc_client import SearchOptions, Settings, Thresholds
from indexsvc_client.analysis.orientation import ESTIMATORS
from indexsvc_client.pipeline.start import Background
from indexsvc_client.scans.images import read_image


@dataclass(frozen=True)
class SettingsOptions:
    k: int | None
    background: str
    highpass: float | None
    estimator: str
    estimator_k: int | None
    min_significance: float | None
    anomaly_threshold: float | None
    shifted_threshold: float | None
    boundary_threshold: float | None
    grain_angle: float
    min_grain_points: int
    refine: bool
    screen_height: float | None
    scan_rotated: bool
    nlpar: int
    nlpar_smoothing: float
    audit: int | None

    def settings(self, entries: int, search: "ModeOptions") -> Settings:
        return Settings(
            search=SearchOptions(k=min(40, entries) if self.k is None else self.k, **vars(search)),
            highpass_px=self.highpass,
            fit_background=self.background != "none",
            estimator=self.estimator,
            estimator_k=self.estimator_k,
            min_significance=self.min_significance,
            grain_angle_deg=self.grain_angle,
            min_grain_points=self.min_grain_points,
            refine=self.refine,
            screen_height_mm=self.screen_height,
            scan_rotated=self.scan_rotated,
            nlpar_radius=self.nlpar,
            nlpar_smoothing=self.nlpar_smoothing,
            audit=self.audit,
            thresholds=Thresholds(
                anomaly=self.anomaly_threshold, shifted=self.shifted_threshold, boundary=self.boundary_threshold
            ),
        )


def read_background(choice: str) -> Background:
    if choice in ("auto", "mean", "none"):
        return cast(Background, choice)
    if not Path(choice).exists():
        raise InputError(f"--background is auto, mean, none, or an image file. There is no file {choice}.")
    return read_image(choice)


background_option = click.option(
    "--background",
    metavar="auto|mean|none|FILE",
    default="auto",
    show_default=True,
    help="The static background. auto takes the file's and fits the rest; mean needs many grains.",
)

settings_options = group(
    "analysis",
    "Analysis",
    SettingsOptions,
    click.option("-k", "--k", type=int, help="How many neighbours to find.  [default: 40]"),
    click.option("--refine", is_flag=True, help="Refine each orientation and its rivals against the master pattern."),
    click.option(
        "--screen-height", type=float, metavar="MM", help="With --refine: follow the pattern centre across the map."
    ),
    click.option("--scan-rotated", is_flag=True, help="With --screen-height: the map starts at the sample's top."),
    click.option(
        "--nlpar",
        type=int,
        metavar="RADIUS",
        default=0,
        is_flag=False,
        flag_value=3,
        help="Average like patterns within this many steps, for weak scans.  [default: off; 3 with no radius]",
    ),
    click.option(
        "--nlpar-smoothing",
        metavar="LAMBDA",
        default=1.0,
        show_default=True,
        help="With --nlpar: higher averages more.",
    ),
    click.option(
        "--audit", type=int, metavar="POINTS", help="How many to check by exact search.  [default: 32 to 256]"
    ),
    background_option,
    click.option(
        "--highpass",
        type=float,
        metavar="PIXELS",
        help="The σ of the dynamic background; 0 turns it off.  [default: 1/25 of the side]",
    ),
    click.option(
        "--estimator",
        type=click.Choice(list(ESTIMATORS)),
        default="robust",
        show_default=True,
        help="plain is the paper's; robust sets aside neighbours from another grain.",
    ),
    click.option("--estimator-k", type=int, help="Neighbours for an orientation.  [default: 16 robust, 10 plain]"),
    click.option(
        "--grain-angle", metavar="DEGREES", default=5.0, show_default=True, help="The angle that parts grains."
    ),
    click.option(
        "--min-grain-points", metavar="N", default=1, show_default=True, help="The size of the smallest grain."
    ),
    click.option("--min-significance", type=float, help="Index no weaker match.  [default: just above chance]"),
    click.option(
        "--anomaly-threshold", type=float, help="Mean similarity below which a point is an anomaly.  [default: fitted]"
    ),
    click.option(
        "--shifted-threshold", type=float, help="Smooth share from which an anomaly is shifted.  [default: fitted]"
    ),
    click.option(
        "--boundary-threshold",
        type=float,
        help="Neighbourhood similarity, 0 to 1, below which a point is a boundary.  [default: fitted]",
    ),
)


@dataclass(frozen=True)
class ModeOptions:
    mode: str | None = None
    nlist: int | None = None
    nprobe: int | None = None
    effort: float | None = None


mode_options = group(
    "search",
    "Search",
    ModeOptions,
    click.option(
        "--search", "mode", type=click.Choice(MODES), help="How to search.  [default: exact on a GPU, fast on a CPU]"
    ),
    click.option("--nlist", type=int, help="For ivf: the number of lists.  [default: about 4√entries]"),
    click.option("--nprobe", type=int, help="For ivf: the lists that a query reads.  [default: nlist/16, at least 64]"),
    click.option("--effort", type=float, help="For fast: 0.0625 to 16.  [default: 1]"),
)
