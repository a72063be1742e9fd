"""The method of Chen et al. (2015), stage by stage. Every way of indexing a scan goes through these two functions.

`index_patterns` takes each pattern on its own, so batches may come in any order, from a file, a camera or a cluster:

    1. prepare      bin, mask, and remove the background; for a ring dictionary, resample onto its cap
    2. search       the k best matches in the compensated dictionary, or if asked in the raw one
    3. confirm      that the best is neither chance nor a missing phase, from the 40 best compensated matches
    4. estimate     a phase, and an orientation from a von Mises-Fisher fit to the k matches, with its error bound
    5. refine       against the master pattern, if asked; see `refining`

`analyze_map` then takes all the points together:

    6. similarity   to the scan's background, and between adjacent points
    7. grains
    8. classify     grain interior, grain boundary, noisy background or shifted background

The paper classifies before it estimates. Here an orientation does not wait for its neighbours, so that a live run shows
it at once, and the grains can help the decision tree.
"""

from dataclasses import replace

import numpy as np

from indexsvc.arrays import Array
from indexsvc_client.classification.background_similarity import background_similarity, typical_background
from indexsvc_client.classification.decision_tree import PixelClass, Thresholds, classify
from indexsvc_client.classification.grains import Grains, segment_grains
from indexsvc_client.classification.merged_map import with_vendor_classes
from indexsvc_client.classification.neighborhood import neighborhood_similarity
from indexsvc_client.grid.map_grid import MapGrid
from indexsvc_client.orientation.vmf import spread_deg
from indexsvc_client.result.diagnosis import diagnose
from indexsvc_client.result.origin import Origin, is_ours
from indexsvc_client.result.record import RunRecord
from indexsvc_client.result.result import IndexResult
from indexsvc_client.result.table import Columns
from indexsvc_client.stages.stages import Stages


def index_patterns(
    stages: Stages, patterns: Array, averaged: Array | None = None, pc_shifts: Array | None = None
) -> Columns:
    """Find the phase and orientation of each pattern in a batch.

    Args:
        stages: The run's dictionary and settings.
        patterns: Camera frames (n, rows, columns).
        averaged: Prepared patterns that NLPAR has averaged, to search in their place.
        pc_shifts: (n, 3): each pattern's centre less the dictionary's, in Bruker's convention. A fixed dictionary
            uses them only for refinement.

    Returns:
        The columns of an `IndexResult` that need no other point.
    """
    prepared = stages.prepare(patterns)
    queries = stages.resample(prepared.queries if averaged is None else averaged, pc_shifts)

    hits = stages.search(stages.in_space(queries, patterns))

    own = None if averaged is None else stages.resample(prepared.queries, pc_shifts)
    confirmation = stages.confirm(queries, hits, own)

    matches = stages.estimate(hits, confirmation)
    points = stages.columns(prepared, matches)

    if stages.settings.refine:
        points |= {"unrefined_phase": points["phase"], "unrefined_euler_rad": points["euler_rad"]}
        points |= stages.refinement(patterns, queries, matches)
    return points


def analyze_map(points: Columns, record: RunRecord) -> IndexResult:
    """Find the similarities, grains and classes of an indexed map.

    Args:
        points: The columns from `index_patterns`, with "row" and "col", in scan order.
        record: The run that made them.

    Returns:
        The result, with its warnings.
    """
    ceiling = record.dictionary.similarity_ceiling
    matched = (points["phase"] >= 0) & is_ours(points)
    neighbours = MapGrid(points["row"], points["col"], record.scan.hexagonal).neighbours()

    if record.vendor:
        background = np.array(record.vendor.background)
    else:
        background = typical_background(points["background_moments"], among=matched & record.settings.fit_background)
    mean_similarity, smooth_share = background_similarity(points["background_moments"], background, ceiling)
    similarity = neighborhood_similarity(points["neighbor_ids"], neighbours, usable=matched)
    points = points | {"mean_similarity": mean_similarity, "smooth_share": smooth_share}

    grain_id, grains, pixel_class, thresholds = grains_and_classes(points, neighbours, record)

    if record.geometry:
        error_deg = np.hypot(points["error_deg"], record.geometry.bound_deg(points["row"], points["col"]))
        if "origin" in points:  # The bounds of an earlier result have the geometry's part already.
            error_deg = np.where(points["origin"] == Origin.THIS_RUN, error_deg, points["error_deg"])
        points = points | {"error_deg": error_deg.astype(np.float32)}

    return IndexResult(
        **points,
        examples=None,
        sources=None,
        score=points["neighbor_scores"][:, 0].copy(),
        spread_deg=spread_deg(points["kappa"]).astype(np.float32),
        neighborhood_similarity=similarity,
        grain_id=grain_id,
        grains=grains,
        pixel_class=pixel_class,
        thresholds=thresholds,
        run=record.as_plain(),
        warnings=diagnose(points, pixel_class == PixelClass.GRAIN_BOUNDARY, record),
    )


def grains_and_classes(
    points: Columns, neighbours: Array, record: RunRecord
) -> tuple[Array, Grains, Array, Thresholds]:
    """Stages 7 and 8, for points that have their similarities: their grain IDs, the grains, classes and thresholds."""
    settings = record.settings
    grain_id, grains = segment_grains(
        points["euler_rad"],
        points["phase"],
        record.dictionary.phases,
        neighbours,
        settings.grain_angle_deg,
        settings.min_grain_points,
    )

    fixed = settings.fixed_thresholds
    if record.vendor and fixed.anomaly is None:
        fixed = replace(fixed, anomaly=record.vendor.anomaly_threshold or 0)
    pixel_class, thresholds = classify(
        points["raw_mean_similarity" if settings.paper else "mean_similarity"],
        points["neighbor_ids"],
        neighbours,
        smooth_share=points["smooth_share"],
        ceiling=record.dictionary.similarity_ceiling,
        paper=settings.paper,
        indexed=(points["phase"] >= 0) & is_ours(points),
        grain_id=grain_id,
        thresholds=fixed,
    )
    if record.vendor:
        pixel_class = with_vendor_classes(pixel_class, ~is_ours(points), points["phase"] >= 0, grain_id, neighbours)
        if settings.fixed_thresholds.anomaly is None:
            thresholds = replace(thresholds, anomaly=record.vendor.anomaly_threshold)
    return grain_id, grains, pixel_class, thresholds
