"""The options for electron channelling patterns."""

from dataclasses import dataclass

import click

from indexsvc_cli.common.options import group
from indexsvc_client import Channelling


@dataclass(frozen=True)
class ChannellingOptions:
    """--channelling, and the stage's position."""

    channelling_width: float | None
    stage_tilt: float | None
    stage_rotation: float | None

    def stated(self, fit_width: bool) -> Channelling | None:
        """How the patterns were taken; None if they are not channelling patterns."""
        if self.channelling_width is not None:
            return Channelling(self.channelling_width, self.stage_tilt or 0.0, self.stage_rotation or 0.0, fit_width)
        if self.stage_tilt is not None or self.stage_rotation is not None:
            raise click.UsageError("--stage-tilt and --stage-rotation go with --channelling. EBSD has --sample-tilt.")
        return None


channelling_options = group(
    "channelling",
    "Channelling patterns",
    ChannellingOptions,
    click.option(
        "--channelling",
        "channelling_width",
        type=float,
        metavar="WIDTH_DEGREES",
        help="The images are channelling patterns, about this wide. --geometry given keeps that width unfitted.",
    ),
    click.option(
        "--stage-tilt",
        type=float,
        metavar="DEGREES",
        help="Positive if it moves the pattern down the image.  [default: 0]",
    ),
    click.option(
        "--stage-rotation",
        type=float,
        metavar="DEGREES",
        help="Positive if it turns the pattern clockwise.  [default: 0]",
    ),
)
