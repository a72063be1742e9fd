"""The part of the pipeline that needs the whole map: similarity, classes and grains."""

import functools
from typing import Any

import numpy as np

from indexsvc.dictionary.description import phases_from_json
from indexsvc_client.analysis.background import background_similarity, typical_background
from indexsvc_client.analysis.classifier import PixelClass, Thresholds, classify, fit_thresholds
from indexsvc_client.analysis.grains import segment_grains
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.analysis.similarity import neighborhood_similarity
from indexsvc_client.analysis.vmf import spread_deg
from indexsvc_client.results.diagnosis import diagnose
from indexsvc_client.results.result import IndexResult
from indexsvc_client.results.table import Columns


def assemble(points: Columns, run: dict[str, Any]) -> IndexResult:
    """A result from points in scan order, and the `IndexResult.run` that made them."""
    settings, ceiling = run["settings"], run["dictionary"]["similarity_ceiling"]
    indexed, moments, ids = points["phase"] >= 0, points["background_moments"], points["neighbor_ids"]
    typical = typical_background(moments, indexed & settings["fit_background"])
    mean_similarity, smooth_share = background_similarity(moments, typical, ceiling)
    neighbours = MapGrid(points["row"], points["col"], run["scan"]["hexagonal"]).neighbours()
    phases, grain_settings = (
        phases_from_json(run["dictionary"]["phases"]),
        (settings["grain_angle_deg"], settings["min_grain_points"]),
    )
    grain_id, grains = segment_grains(points["euler_rad"], points["phase"], phases, neighbours, *grain_settings)
    overlaps = functools.partial(neighborhood_similarity, ids, neighbours)
    fixed = Thresholds(**settings["fixed_thresholds"])
    thresholds, among_normal = fit_thresholds(
        indexed, mean_similarity, smooth_share, overlaps, ceiling=ceiling, grain_id=grain_id, fixed=fixed
    )
    pixel_class = classify(indexed, mean_similarity, smooth_share, among_normal, thresholds)
    return IndexResult(
        **points,
        examples=None,
        score=points["neighbor_scores"][:, 0].copy(),
        mean_similarity=mean_similarity,
        smooth_share=smooth_share,
        neighborhood_similarity=overlaps(indexed)[0],
        pixel_class=pixel_class,
        spread_deg=spread_deg(points["kappa"]).astype(np.float32),
        grain_id=grain_id,
        grains=grains,
        thresholds=thresholds,
        run=run,
        warnings=diagnose(points, pixel_class == PixelClass.GRAIN_BOUNDARY, run),
    )
