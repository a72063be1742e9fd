"""Choosing and preparing the patterns that a calibration fits."""

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, Shape, shape_text
from indexsvc.errors import InputError
from indexsvc_client.geometry.sample import COARSE_SIDE, FINE_SIDE, MIDDLE_SIDE, BinnedPatterns, PatternSample
from indexsvc_client.io.scans import Scan
from indexsvc_client.preprocess.background import MatchedPixels
from indexsvc_client.preprocess.binning import check_binnable, scaled_shape
from indexsvc_client.preprocess.from_scan import Background, choose_static
from indexsvc_client.preprocess.masks import bin_mask
from indexsvc_client.preprocess.preparation import MIN_HIGHPASS_PX, Preparer
from indexsvc_client.preprocess.survey import Survey

#: The shorter side is this many times the σ of the high-pass filter.
_SIDE_PER_SIGMA = 20
#: This many points are read for each one that is wanted, as spares for blank patterns.
_CANDIDATES_PER_POINT = 4
#: Steps of this fraction of a scan fall all over its map, whatever the map's width.
_GOLDEN_RATIO = 0.618034
#: A mask must leave this many pixels of the smallest patterns.
_FEWEST_PIXELS = 64


def sample_patterns(scan: Scan, count: int, background: Background, mask: ArrayLike | None) -> PatternSample:
    """Choose and prepare up to `count` usable patterns from all over a scan. The other arguments are `calibrate`'s.

    Raises:
        InputError: None of the patterns that were tried is usable, or the background or the mask cannot be used.
    """
    survey = Survey.of(scan, scaled_shape(scan.pattern_shape, FINE_SIDE))
    screen = _at_camera_size(survey.detector_mask() if mask is None else mask, scan.pattern_shape)
    if bin_mask(screen, scaled_shape(scan.pattern_shape, COARSE_SIDE)).sum() < _FEWEST_PIXELS:
        raise InputError("Too few pixels are left to fit. The patterns are too small, or `mask` leaves out too much.")
    fine_mask = bin_mask(screen, scaled_shape(scan.pattern_shape, FINE_SIDE))
    static, _ = choose_static(scan, survey, MatchedPixels(fine_mask), background)

    def prepare(points: Array, side: int) -> BinnedPatterns:
        pixels = MatchedPixels(bin_mask(screen, scaled_shape(scan.pattern_shape, side)))
        preparer = Preparer(pixels, static, max(min(pixels.shape) / _SIDE_PER_SIGMA, MIN_HIGHPASS_PX))
        queries = np.concatenate([preparer(scan.read(int(point), 1)).queries for point in points])
        return BinnedPatterns(pixels.mask, queries.astype(np.float32))

    candidates = _spread_points(len(scan), count)
    coarse = prepare(candidates, COARSE_SIDE)
    usable = np.flatnonzero(coarse.images.any(axis=(1, 2)))[:count]
    if not len(usable):
        raise InputError(f"The patterns of {scan} are blank, saturated or not finite, so there is nothing to fit.")
    points = candidates[usable]
    return PatternSample(
        points=points,
        coarse=BinnedPatterns(coarse.mask, coarse.images[usable]),
        middle=prepare(points, MIDDLE_SIDE),
        fine=prepare(points, FINE_SIDE),
    )


def _spread_points(total: int, count: int) -> Array:
    """Distinct point numbers, of which the first `count` are well spread and the rest are spares."""
    if total <= count:
        return np.arange(total)
    fractions = (0.5 + _GOLDEN_RATIO * np.arange(_CANDIDATES_PER_POINT * count)) % 1
    points = (fractions * total).astype(int).tolist()
    return np.array(list(dict.fromkeys(points)))  # This drops repeats and keeps the order.


def _at_camera_size(mask: ArrayLike, shape: Shape) -> Array:
    """A mask as bool in the shape of the stored patterns. It may have been drawn on binned ones."""
    drawn = np.asarray(mask)
    if drawn.ndim != 2 or not drawn.size or len(drawn) >= shape[0]:
        return bin_mask(drawn, shape)
    try:
        check_binnable(shape, (drawn.shape[0], drawn.shape[1]))
    except InputError:
        raise InputError(f"The mask is {shape_text(drawn.shape)}, and the patterns are {shape_text(shape)}.") from None
    rows, cols = (np.arange(size) * own // size for size, own in zip(shape, drawn.shape, strict=True))
    return drawn[np.ix_(rows, cols)] != 0
