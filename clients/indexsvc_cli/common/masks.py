"""The pixels that a dictionary matches."""

from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.errors import InputError
from indexsvc.forward import circular_mask
from indexsvc_cli.common.console import note
from indexsvc_client import Scan
from indexsvc_client.analysis.binning import bin_patterns, check_binnable
from indexsvc_client.analysis.screen import lit_pixels
from indexsvc_client.pipeline.start import first_pattern
from indexsvc_client.scans.images import read_image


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


def screen_of(scan: Scan, shape: Shape) -> Array:
    """The pixels that a scan's screen lights."""
    lit = lit_pixels(first_pattern(scan, shape))
    if not lit.all():
        note(
            f"Found a screen that leaves out {1 - lit.mean():.0%} of the frame, which is masked. --mask overrides that."
        )
    return lit
