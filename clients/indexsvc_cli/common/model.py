"""The options of the forward model."""

from dataclasses import dataclass, replace
from typing import Any

import click

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.forward import Detector, ForwardModel, MasterPattern, fit_black_level
from indexsvc_cli.common.console import note
from indexsvc_cli.common.masters import polarity_option
from indexsvc_cli.common.options import group
from indexsvc_client import Scan, mean_background


@dataclass(frozen=True)
class ModelOptions:
    """The fields of a `ForwardModel`, but for a black level that may be "fit", and two flags for the sign."""

    energy_weighting: bool
    background: bool
    black_level: str
    point_spread_px: float
    oversample: int
    polarity: str | None
    invert: bool

    def stated(self, has_scan: bool) -> ForwardModel:
        """The model, as yet without a black level that is to be fitted."""
        if self.black_level == "fit" and not (has_scan and self.background):
            raise InputError("--black-level fit needs --mc-background, and the patterns of --like SCAN.")
        try:
            level = 0.0 if self.black_level == "fit" else float(self.black_level)
        except ValueError:
            raise InputError(f"--black-level is a number or fit, not {self.black_level!r}.") from None
        if self.invert and self.polarity == "emsoft":
            raise InputError("--invert means --polarity physical, so it cannot go with --polarity emsoft.")
        fields = dict[str, Any](vars(self), black_level=level, invert=self.polarity != "emsoft")
        del fields["polarity"]
        return ForwardModel(**fields)

    def fitted(self, scan: Scan | None, master: MasterPattern, detector: Detector, mask: Array) -> ForwardModel:
        """The whole model. With --black-level fit, that level is fitted to the scan's mean pattern."""
        model = self.stated(scan is not None)
        if scan is None or self.black_level != "fit":
            return model
        level, unexplained = fit_black_level(master, detector, mean_background(scan, mask), mask)
        note(
            f"Fitted a black level of {level:g}. The simulated background then differs from the scan's by "
            f"{unexplained:.1%}."
        )
        return replace(model, black_level=level)


model_options = group(
    "model",
    "Forward model",
    ModelOptions,
    click.option("--energy-weighting", is_flag=True, help="Weight the exit energies for each pixel."),
    click.option(
        "--mc-background", "background", is_flag=True, help="Simulate the background of uncorrected patterns."
    ),
    click.option(
        "--black-level",
        metavar="X|fit",
        default="0",
        show_default=True,
        help="A uniform level, over that background's peak.",
    ),
    click.option(
        "--point-spread",
        "point_spread_px",
        metavar="PIXELS",
        default=0.0,
        help="The σ of the optics' blur.",
        show_default=True,
    ),
    click.option(
        "--oversample", metavar="N", default=1, help="Bin each pixel from N×N, as the camera does.", show_default=True
    ),
    polarity_option,
    click.option("--invert", is_flag=True, help="The same as --polarity physical."),
)
