"""The pixels that a dictionary matches."""

from pathlib import Path

import numpy as np

from indexsvc.arrays import Array, Shape
from indexsvc.errors import InputError
from indexsvc.forward import circular_mask
from indexsvc_cli.common.console import note
from indexsvc_client import Scan, ScanOptions, bin_mask, detector_mask, read_image


def read_mask(choice: str, shape: Shape, flip: str | None = None) -> Array | None:
    """The mask that --mask names, in this shape; None for all the pixels. An image is flipped as the patterns are."""
    if choice == "none":
        return None
    if choice == "circle":
        return circular_mask(shape)
    return bin_mask(drawn_mask(choice, flip), shape, source=f"The mask {choice}")


def camera_mask(choice: str, scan: Scan) -> Array:
    """The mask that --mask names, in the shape of a scan's stored patterns, or of the image if it is one."""
    if choice == "none":
        return np.ones(scan.pattern_shape, bool)
    if choice == "circle":
        return circular_mask(scan.pattern_shape)
    return drawn_mask(choice, scan.options.flip)


def drawn_mask(path: str, flip: str | None) -> Array:
    """The image that --mask names, flipped as the patterns are."""
    if not Path(path).exists():
        raise InputError(f"--mask is circle, none, or an image file. There is no file {path}.")
    return ScanOptions(flip=flip).correct(read_image(path))


def mask_from_scan(scan: Scan, shape: Shape) -> Array:
    """The scan's detector mask, with a note if it leaves pixels out."""
    mask = detector_mask(scan, shape)
    if not mask.all():
        left_out = 1 - mask.mean()
        note(f"Found a screen that leaves out {left_out:.0%} of the frame, which is masked. --mask overrides that.")
    return mask
