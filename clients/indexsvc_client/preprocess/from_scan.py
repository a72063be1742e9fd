"""What preparation takes from a scan's own patterns: the detector mask and the static background."""

import logging
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape, spread_sample
from indexsvc.errors import InputError
from indexsvc.forward import circular_mask
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.binning import bin_patterns, matched_shape
from indexsvc_client.preprocess.preparation import binned_background
from indexsvc_client.preprocess.survey import Survey

_log = logging.getLogger(__name__)

#: The static background that patterns are divided by. It is one of:
#:
#: - an image (rows, columns), at the camera's size or the dictionary's;
#: - "auto": the one in the scan's file, if there is one and the patterns still carry it;
#: - "mean": the mean of a sample of the scan's patterns (see `mean_background`), which needs many grains;
#: - "none": no static background. The dynamic background is still removed.
Background: TypeAlias = Array | Literal["auto", "mean", "none"]

#: How many patterns go into a scan's mean background.
_MEAN_SAMPLE = 2000
#: A live run that has seen anything unusual waits for this many patterns that show more than noise.
_LIVE_SAMPLE = 12
#: A screen covers at least this fraction of the frame's largest circle. A darker frame is more likely shadowed.
_MIN_SCREEN_FRACTION = 0.8

_ALREADY_CORRECTED = "The patterns are already corrected, so the file's static background is not used."


def detector_mask(scan: Scan, shape: Shape) -> Array:
    """Find the pixels that the phosphor screen covers, from a sample of a scan's patterns.

    A circular screen leaves the frame's corners dark, NaN, filled with one value, or grey and without bands. Those
    corners are masked, and so is the screen's rim, where binning has mixed inside and outside. Grey corners are found
    only at 40 pixels a side or more. A shadow is masked only if it falls on over three quarters of the sample.

    Args:
        scan: An open scan.
        shape: The (rows, columns) to bin to, such as `matched_shape(scan.pattern_shape)`.

    Returns:
        bool of `shape`, True for the pixels to match. All True if the screen fills the frame, or if the sample's
        patterns are all blank.

    Raises:
        InputError: The patterns cannot be binned to `shape`.
        FormatError: The scan's file cannot be read.

    Example:
        >>> from indexsvc_client import detector_mask, open_scan
        >>> with open_scan("scan.h5") as scan:
        ...     mask = detector_mask(scan, (60, 60))
        >>> int(mask.sum())  # This screen fills the frame.
        3600
    """
    shape = matched_shape(scan.pattern_shape, shape, source=str(scan))
    return Survey.of(scan, shape).detector_mask()


def shows_its_detector(scan: Scan) -> bool:
    """Whether enough of a growing scan has been written to choose its detector mask and static background.

    One pattern that fills the frame, and carries any background that the file has, is proof. Anything else may be a
    shadow or a dark start, so it takes a sample.
    """
    shape = matched_shape(scan.pattern_shape)
    survey = Survey.of(scan, shape)
    structured = survey.count_structured()
    if not structured:
        return False
    mask = survey.detector_mask()
    if mask.all() and _why_unused(scan, survey, MatchedPixels(mask)) != _ALREADY_CORRECTED:
        return True
    return structured >= _LIVE_SAMPLE and mask[circular_mask(shape)].mean() >= _MIN_SCREEN_FRACTION


def choose_static(
    scan: Scan, survey: Survey, pixels: MatchedPixels, background: Background
) -> tuple[Array | None, str]:
    """Choose the static background to divide a scan's patterns by.

    Args:
        scan: An open scan.
        survey: A sample of its patterns, which shows whether they are already corrected.
        pixels: The pixels that are matched.
        background: The caller's choice.

    Returns:
        The background (rows, columns) or None, and its source: "given", "mean", "file" or "none".

    Raises:
        InputError: `background` is an unknown word.
    """
    if not isinstance(background, str):
        return background, "given"
    if background == "mean":
        return mean_background(scan, pixels.mask), "mean"
    if background not in ("auto", "none"):
        raise InputError(f"`background` must be an image, or one of auto, mean and none, not {background!r}.")
    stored = scan.metadata.static_background
    if background == "none" or stored is None:
        return None, "none"
    if reason := _why_unused(scan, survey, pixels):
        _log.info("%s", reason)
        return None, "none"
    return stored, "file"


def _why_unused(scan: Scan, survey: Survey, pixels: MatchedPixels) -> str | None:
    """Why the file's static background does not suit its patterns. None if it does, or if there is none."""
    if scan.metadata.static_background is None:
        return None
    try:
        profile = binned_background(scan.metadata.static_background, pixels)
    except InputError as error:
        return f"The file's static background is not used. {error}"
    return None if survey.carries(profile, pixels.mask) else _ALREADY_CORRECTED


def mean_background(scan: Scan, mask: ArrayLike) -> Array:
    """Estimate a scan's static background from its own patterns.

    Up to 2,000 patterns from all over the scan are binned, scaled to a mean of 1 and added up. The bands average out
    only if the scan has many grains. Patterns that are not finite, or whose mean is not positive, are left out.

    Args:
        scan: An open scan.
        mask: bool (rows, columns), True for the pixels to use. The patterns are binned to its shape.

    Returns:
        float64 (rows, columns), in proportion to the mean pattern, on an arbitrary scale. It is zero outside the mask,
        and everywhere if no pattern could be used.

    Raises:
        InputError: The mask is not one image, or the patterns cannot be binned to its shape.
        FormatError: The scan's file cannot be read.

    Example:
        >>> from indexsvc_client import detector_mask, mean_background, open_scan
        >>> with open_scan("scan.h5") as scan:
        ...     background = mean_background(scan, detector_mask(scan, (60, 60)))
        >>> background.shape
        (60, 60)
    """
    used = np.asarray(mask)
    if used.ndim != 2 or used.dtype.kind not in "buif":
        raise InputError("The mask must be one image of booleans, of shape rows×columns.")
    shape = matched_shape(scan.pattern_shape, (used.shape[0], used.shape[1]), source=str(scan))
    total = np.zeros(shape)
    for point in spread_sample(scan.stored, _MEAN_SAMPLE):
        binned = bin_patterns(scan.read(int(point), 1), shape)[0]
        image = np.where(used, binned, 0)
        if np.isfinite(image).all() and image.mean() > 0:
            total += image / image.mean()
    return total
