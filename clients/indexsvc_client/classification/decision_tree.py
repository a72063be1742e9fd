"""The paper's unsupervised decision tree (Chen et al. 2015, section 3.1).

    mean similarity below `anomaly`?
      yes: smooth fraction at least `shifted`?          shifted background, or else noisy background
      no:  neighbourhood similarity below `boundary`?   grain boundary, or else grain interior

The tree as published tells the two anomalies apart by a second threshold on mean similarity, below which the background
is shifted. Which of them is lower depends on the sample, so by default the tree asks instead whether the pattern's
departure from the background is smooth. It also keeps anomalies out of the neighbourhood similarity.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_client.classification.neighborhood import Overlaps, checked_neighbor_ids, neighbour_table, overlaps
from indexsvc_client.classification.thresholds import (
    USUAL_SHIFTED,
    fit_anomaly_threshold,
    fit_boundary_threshold,
    fit_second_mean_threshold,
    fit_shifted_threshold,
)
from indexsvc_client.grid.map_grid import MapGrid


class PixelClass(enum.IntEnum):
    """The classes of the decision tree, with the numbers that `IndexResult.pixel_class` holds.

    Attributes:
        NOT_INDEXED: The background is normal, or the pattern is blank, and nothing in the dictionary matches it.
        GRAIN_INTERIOR: The adjacent points have much the same best matches.
        GRAIN_BOUNDARY: They have not.
        NOISY_BACKGROUND: An anomaly that departs from the scan's background pixel by pixel.
        SHIFTED_BACKGROUND: An anomaly that departs from it smoothly.
    """

    NOT_INDEXED = 0
    GRAIN_INTERIOR = 1
    GRAIN_BOUNDARY = 2
    NOISY_BACKGROUND = 3
    SHIFTED_BACKGROUND = 4

    @property
    def label(self) -> str:
        """The name in words, such as "grain boundary"."""
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """The thresholds of the decision tree, each from 0 to 1.

    As a setting, None means that the threshold is fitted. In a result, None means that the map has no such points.

    Attributes:
        anomaly: A point with a lower mean similarity is an anomaly.
        shifted: An anomaly with at least this `smooth_share` has a shifted background. Any other has a noisy one.
            In the tree as published, it is instead the mean similarity below which the background is shifted.
        boundary: A normal point with a lower neighbourhood similarity is on a grain boundary.

    Raises:
        InputError: A threshold is outside 0 to 1.
    """

    anomaly: float | None = None
    shifted: float | None = None
    boundary: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 <= value <= 1:
                raise InputError(f"The {name} threshold must be between 0 and 1, not {value}.")


class Classification(NamedTuple):
    """What `classify` found.

    Attributes:
        pixel_class: uint8 (points,): each point's `PixelClass`.
        thresholds: The thresholds that decided, whether given or fitted.
    """

    pixel_class: Array
    thresholds: Thresholds


def classify(
    mean_similarity: ArrayLike,
    neighbor_ids: ArrayLike,
    grid: MapGrid | Array,
    *,
    ceiling: float,
    smooth_share: ArrayLike | None = None,
    paper: bool = False,
    indexed: ArrayLike | None = None,
    grain_id: ArrayLike | None = None,
    thresholds: Thresholds | None = None,
) -> Classification:
    """Sort the points of a map into grain interiors, grain boundaries and two kinds of anomaly.

    This is the decision tree of Chen et al. (2015), section 3.1. Mean similarity finds the anomalies. Neighbourhood
    similarity then finds the boundaries. It is taken among the normal points alone, or every anomaly would be ringed by
    a boundary, which is why this function takes the matches and not their similarity.

    Args:
        mean_similarity: (points,), from the function `mean_similarity` or from a result.
        neighbor_ids: Dictionary IDs (points, k) from a compensated search. −1 is no match.
        grid: Where the points lie on the map; or the table that its `neighbours` method gives.
        ceiling: The mean similarity of a pattern that is pure background, from the same source.
        smooth_share: (points,), from that source too. It tells the two anomalies apart. Only `paper` does without it.
        paper: Use the tree as published, and give it equation 3's own value as `mean_similarity`. A second threshold
            on that tells the anomalies apart, anomalies count as neighbours, and grains are not used.
        indexed: bool (points,): whose best match is to be believed. The default is every point that has one.
        grain_id: (points,), with −1 for no grain. Grains help to find mild anomalies, and to know a single crystal.
        thresholds: Thresholds to use as they are. The others are fitted to the map.

    Returns:
        Each point's `PixelClass`, and the thresholds. An anomaly is found whether or not it is indexed.

    Raises:
        InputError: The arguments are not for the same points, or `ceiling` is not positive.

    Example:
        Classify a result again, with a threshold of your own:

        >>> from indexsvc_client import PixelClass, Thresholds, classify, load_result
        >>> result = load_result("result.h5")
        >>> classes, thresholds = classify(
        ...     result.mean_similarity,
        ...     result.neighbor_ids,
        ...     result.grid,
        ...     smooth_share=result.smooth_share,
        ...     ceiling=result.run_record.dictionary.similarity_ceiling,
        ...     indexed=result.indexed,
        ...     thresholds=Thresholds(boundary=0.9),
        ... )
        >>> PixelClass(classes[4]).label
        'grain boundary'
    """
    ids = checked_neighbor_ids(neighbor_ids)
    if not ceiling > 0:
        raise InputError(f"`ceiling` must be positive, not {ceiling}.")
    similarity = _one_for_each_point("mean_similarity", mean_similarity, ids)
    smooth = None if paper else _one_for_each_point("smooth_share", smooth_share, ids)
    believed = ids[:, 0] >= 0 if indexed is None else _one_for_each_point("indexed", indexed, ids).astype(bool)
    grains = None if paper or grain_id is None else _one_for_each_point("grain_id", grain_id, ids)
    neighbours = neighbour_table(grid)

    fitted, among_normal = fit_tree(
        believed,
        similarity,
        smooth,
        lambda normal: overlaps(ids, neighbours, believed if paper else normal),
        ceiling=ceiling,
        grain_id=grains,
        fixed=thresholds or Thresholds(),
    )
    return Classification(apply_tree(believed, similarity, smooth, among_normal, fitted), fitted)


def _one_for_each_point(name: str, values: ArrayLike | None, ids: Array) -> Array:
    array = np.asarray(values)
    if array.shape != (len(ids),) or array.dtype.kind not in "buif":
        raise InputError(f"{name} must be one number for each of the {len(ids):,} points, not of shape {array.shape}.")
    return array


def fit_tree(
    indexed: Array,
    mean_similarity: Array,
    smooth_share: Array | None,
    overlaps_among: Callable[[Array], Overlaps],
    *,
    ceiling: float,
    grain_id: Array | None,
    fixed: Thresholds,
) -> tuple[Thresholds, Array]:
    """Fit the thresholds that are not `fixed`, from the root of the tree down.

    `overlaps_among` gives the points' overlaps when it is told which of them are normal. The other arguments are those
    of `classify`. With no `smooth_share`, the tree is the published one.

    Returns:
        The thresholds, and the neighbourhood similarity (points,) among the normal points.
    """
    anomaly = fixed.anomaly
    if anomaly is None:
        anomaly = fit_anomaly_threshold(mean_similarity, indexed, ceiling, grain_id)
    anomalous = _is_below(mean_similarity, anomaly)

    shifted = fixed.shifted
    if shifted is None and smooth_share is None:
        shifted = fit_second_mean_threshold(mean_similarity[anomalous], ceiling)
    elif shifted is None and smooth_share is not None:
        shifted = fit_shifted_threshold(smooth_share[anomalous])

    normal = indexed & ~anomalous
    similarity, lowest = overlaps_among(normal)
    boundary = fixed.boundary
    if boundary is None and not _is_single_crystal(grain_id, normal):
        boundary = fit_boundary_threshold(similarity[normal], lowest[normal])
    return Thresholds(anomaly=anomaly, shifted=shifted, boundary=boundary), similarity


def apply_tree(
    indexed: Array, mean_similarity: Array, smooth_share: Array | None, similarity: Array, thresholds: Thresholds
) -> Array:
    """Each point's `PixelClass`, as uint8 (points,). `similarity` is the neighbourhood similarity.

    With no `smooth_share`, the tree is the published one.
    """
    anomalous = _is_below(mean_similarity, thresholds.anomaly)
    if smooth_share is None:
        is_shifted = _is_below(mean_similarity, thresholds.shifted)
    else:
        is_shifted = smooth_share >= (USUAL_SHIFTED if thresholds.shifted is None else thresholds.shifted)
    classes = np.full(len(indexed), PixelClass.NOT_INDEXED, np.uint8)
    classes[indexed] = PixelClass.GRAIN_INTERIOR
    classes[indexed & (similarity < (thresholds.boundary or 0))] = PixelClass.GRAIN_BOUNDARY
    classes[anomalous] = PixelClass.NOISY_BACKGROUND
    classes[anomalous & is_shifted] = PixelClass.SHIFTED_BACKGROUND
    return classes


def _is_below(mean_similarity: Array, threshold: float | None) -> Array:
    """With a threshold of None or 0, no point is."""
    return mean_similarity < (threshold or -np.inf)


def _is_single_crystal(grain_id: Array | None, normal: Array) -> bool:
    if grain_id is None or not normal.any():
        return False
    return bool(np.ptp(grain_id[normal]) == 0 and grain_id.max() >= 0)
