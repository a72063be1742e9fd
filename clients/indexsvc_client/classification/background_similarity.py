"""Mean similarity (Chen et al. 2015, equation 3), taken against the background of a real camera.

The paper's mean similarity is one dot product: that of a unit pattern with the mean unit raw entry. Its dictionary had
the camera's background simulated in. Here the mean entry is given the scan's own background instead: the static one if
it is known, times a smooth polynomial that is fitted to the median of the whole scan.

Preparation leaves each pattern's coordinates in that family of backgrounds, which are its background moments. So the
fit needs no second pass over the scan, and does not depend on the order in which points arrive.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, spans, spread_sample, unit
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc_client.preprocess.preparation import Preparer, matched_pixels

_MEDIAN_SAMPLE = 20_000  # points from which the typical background is taken
_BLOCK = 1 << 14  # points at a time, to bound the memory


class MeanSimilarity(NamedTuple):
    """How much each pattern looks like the scan's background. These are the values that `classify` takes.

    Attributes:
        similarity: float32 (points,), from 0 to `ceiling`. It is low for anomalies, and NaN for a pattern that is
            blank, saturated or not finite.
        smooth_share: float32 (points,), from 0 to 1: the fraction of the pattern's departure from the background that
            is smooth. It is high if the background has shifted, and low if the pattern is noisy.
        ceiling: The similarity of a pattern that is pure background.
        raw: float32 (points,): equation 3 as published, against the dictionary's own background.
    """

    similarity: Array
    smooth_share: Array
    ceiling: float
    raw: Array


def mean_similarity(
    patterns: ArrayLike,
    description: Description,
    static: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    normal: ArrayLike | None = None,
) -> MeanSimilarity:
    """Each pattern's mean similarity to a dictionary that has been given the scan's background.

    This is equation 3 of Chen et al. (2015), for a dictionary that was simulated without the camera's background. The
    equation's own value comes with it, as `raw`.

    Args:
        patterns: Camera frames (points, rows, columns), with their background still in.
        description: The dictionary, from `Searcher.description`.
        static: The static background (rows, columns), if it is known.
        mask: The detector mask; see `prepare_patterns`.
        normal: bool (points,): the patterns that the background is fitted to. The default is all. If none is chosen,
            the background is the static one, or else the dictionary's.

    Returns:
        The similarities, how smooth each pattern's departure is, and the highest possible similarity.

    Raises:
        InputError: An argument does not suit the dictionary's shape, or the number of patterns.

    Example:
        >>> from indexsvc_client import embed, mean_similarity, open_scan
        >>> with embed("nickel") as searcher, open_scan("scan.h5") as scan:
        ...     mean = mean_similarity(scan.read(0, 9), searcher.description, scan.metadata.static_background)
        >>> bool(mean.similarity.min() > 0.99 * mean.ceiling)
        True
    """
    prepared = Preparer(matched_pixels(description, mask), static)(np.asarray(patterns))
    moments = prepared.moments
    chosen = np.ones(len(moments), bool) if normal is None else np.asarray(normal, dtype=bool)
    if chosen.shape != (len(moments),):
        raise InputError(f"`normal` must have one value for each of the {len(moments):,} patterns.")
    ceiling = similarity_ceiling(description)
    similarity, smooth_share = background_similarity(moments, typical_background(moments, chosen), ceiling)
    return MeanSimilarity(similarity, smooth_share, ceiling, prepared.raw_mean_similarity)


def similarity_ceiling(description: Description) -> float:
    """The mean similarity of a pattern that is pure background: the length of the dictionary's mean pattern."""
    return float(np.linalg.norm(description.mean_pattern))


def typical_background(moments: Array, among: Array) -> Array:
    """The median background of some points.

    Args:
        moments: Background moments (points, terms), from `Preparer`.
        among: bool (points,): the points to take the median of.

    Returns:
        The background's unit coordinates (terms,). With no point to go by, they are those of the static background, or
        else of the dictionary's mean pattern.
    """
    usable = np.flatnonzero(among & np.isfinite(moments[:, 0]))
    if not len(usable):
        return np.eye(moments.shape[1])[0]
    sample = usable[spread_sample(len(usable), _MEDIAN_SAMPLE)]
    return unit(np.median(moments[sample], axis=0).astype(float))


def background_similarity(moments: Array, typical: Array, ceiling: float) -> tuple[Array, Array]:
    """Compare patterns with a background.

    Args:
        moments: Background moments (points, terms), from `Preparer`.
        typical: From `typical_background`.
        ceiling: From `similarity_ceiling`.

    Returns:
        The `similarity` and the `smooth_share` of `MeanSimilarity`.
    """
    similarity = np.empty(len(moments), np.float32)
    smooth_share = np.empty(len(moments), np.float32)
    for span in spans(len(moments), _BLOCK):
        block = moments[span].astype(float)
        cosine = (block * typical).sum(axis=1)
        smooth_departure = np.square(block).sum(axis=1) - cosine**2
        whole_departure = np.maximum(1 - cosine**2, 1e-12)
        similarity[span] = ceiling * cosine
        smooth_share[span] = np.clip(smooth_departure / whole_departure, 0, 1)
    return similarity, smooth_share
