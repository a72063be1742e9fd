"""The options that make up the settings of an indexing run."""

from dataclasses import dataclass
from pathlib import Path
from typing import cast

import click

from indexsvc.arrays import Shape
from indexsvc.errors import InputError
from indexsvc.search import MODES, SPACES
from indexsvc_cli.common.options import SHAPE, group
from indexsvc_client import (
    ESTIMATORS,
    Background,
    Geometry,
    ScanOptions,
    SearchOptions,
    Settings,
    Thresholds,
    read_image,
)


@dataclass(frozen=True)
class ModeOptions:
    """The search mode, and its settings."""

    mode: str | None = None
    space: str = "compensated"
    nlist: int | None = None
    nprobe: int | None = None
    effort: float | None = None


@dataclass(frozen=True)
class SettingsOptions:
    """The options of the analysis, under the names of their flags."""

    k: int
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
    refine: bool | None
    refine_shape: Shape | str | None
    overlap: bool
    screen_height: float | None
    scan_rotated: bool
    nlpar: int
    nlpar_smoothing: float
    audit: int | None
    paper: bool

    def settings(self, search: ModeOptions, geometry: Geometry) -> Settings:
        """The settings. What no flag gives keeps the default that it has in Python."""
        return Settings(
            geometry=geometry,
            search=SearchOptions(k=self.k, **vars(search)),
            highpass_px=self.highpass,
            estimator=self.estimator,
            estimator_k=self.estimator_k,
            min_significance=self.min_significance,
            grain_angle_deg=self.grain_angle,
            min_grain_points=self.min_grain_points,
            refine=self.refine,
            refine_shape=self.refine_shape,
            overlap=self.overlap,
            screen_height_mm=self.screen_height,
            scan_rotated=self.scan_rotated,
            nlpar_radius=self.nlpar,
            nlpar_smoothing=self.nlpar_smoothing,
            audit=self.audit,
            paper=self.paper,
            thresholds=Thresholds(
                anomaly=self.anomaly_threshold, shifted=self.shifted_threshold, boundary=self.boundary_threshold
            ),
        )


def read_background(choice: str, options: ScanOptions) -> Background:
    """The static background that --background names. An image is flipped and inverted as the scan's patterns are."""
    if choice in ("auto", "mean", "none"):
        return cast(Background, choice)
    if not Path(choice).exists():
        raise InputError(f"--background is auto, mean, none, or an image file. There is no file {choice}.")
    return options.correct(read_image(choice))


k_option = click.option("-k", "--k", default=SearchOptions.k, show_default=True, help="How many neighbours to find.")
background_option = click.option(
    "--background",
    metavar="auto|mean|none|FILE",
    default="auto",
    show_default=True,
    help="The static background. auto takes the file's and fits the rest; mean needs many grains.",
)

threshold_options = (
    click.option(
        "--anomaly-threshold", type=float, help="Mean similarity below which a point is an anomaly.  [default: fitted]"
    ),
    click.option(
        "--shifted-threshold",
        type=float,
        help="Smooth fraction from which an anomaly is shifted; with --paper, a mean similarity.  [default: fitted]",
    ),
    click.option(
        "--boundary-threshold",
        type=float,
        help="Neighbourhood similarity, 0 to 1, below which a point is a boundary.  [default: fitted]",
    ),
)

settings_options = group(
    "analysis",
    "Analysis",
    SettingsOptions,
    k_option,
    click.option(
        "--refine/--no-refine",
        default=None,
        help="Refine each orientation against the master pattern.  [default: on, but off for a fixed dictionary]",
    ),
    click.option(
        "--refine-shape",
        metavar="ROWSxCOLS|full",
        callback=lambda ctx, param, value: value if value in (None, "full") else SHAPE.convert(value, param, ctx),
        help="Refine again on the camera's own pixels, or this binning of them, and fit the blur.",
    ),
    click.option("--overlap", is_flag=True, help="Find a second orientation or phase where a pattern holds two."),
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
        default=Settings.nlpar_smoothing,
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
        help="The σ of the dynamic background; 0 switches it off.  [default: 1/25 of the side]",
    ),
    click.option(
        "--estimator",
        type=click.Choice(ESTIMATORS),
        default=Settings.estimator,
        show_default=True,
        help="plain is the paper's; robust sets aside neighbours from another grain.",
    ),
    click.option(
        "--paper", is_flag=True, help="Use the decision tree as published, on equation 3 itself, and leave κ uncapped."
    ),
    click.option("--estimator-k", type=int, help="Neighbours for an orientation.  [default: 16 robust, 10 plain]"),
    click.option(
        "--grain-angle",
        metavar="DEGREES",
        default=Settings.grain_angle_deg,
        show_default=True,
        help="The angle that parts grains.",
    ),
    click.option(
        "--min-grain-points",
        metavar="N",
        default=Settings.min_grain_points,
        show_default=True,
        help="The size of the smallest grain.",
    ),
    click.option("--min-significance", type=float, help="Index no weaker match.  [default: just above chance]"),
    *threshold_options,
)


space_option = click.option(
    "--space",
    type=click.Choice(SPACES),
    default="compensated",
    show_default=True,
    help="raw matches the patterns with their background in, by exact or ivf.",
)

mode_options = group(
    "search",
    "Search",
    ModeOptions,
    click.option(
        "--search",
        "mode",
        type=click.Choice(MODES),
        help="How to search.  [default: fast, or exact with --device gpu or --gpus]",
    ),
    space_option,
    click.option("--nlist", type=int, help="For ivf: the number of lists.  [default: about 4√entries]"),
    click.option("--nprobe", type=int, help="For ivf: the lists that a query reads.  [default: nlist/16, at least 64]"),
    click.option("--effort", type=float, help="For fast: 0.0625 to 16.  [default: 1]"),
)
