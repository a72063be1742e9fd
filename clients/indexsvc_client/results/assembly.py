"""The part of the pipeline that needs the whole map: similarity and classes."""

from typing import Any

import numpy as np

from indexsvc_client.analysis.background import background_similarity, typical_background
from indexsvc_client.analysis.classifier import Thresholds, classify, fit_thresholds
from indexsvc_client.analysis.grid import MapGrid
from indexsvc_client.analysis.similarity import neighborhood_similarity
from indexsvc_client.analysis.vmf import spread_deg
from indexsvc_client.results.diagnosis import diagnose
from indexsvc_client.results.result import IndexResult
from indexsvc_client.results.table import Columns


def assemble(points: Columns, run: dict[str, Any]) -> IndexResult:
    """A result from points in scan order, and the `IndexResult.run` that made them."""
    points = dict(points)
    settings, ceiling = run["settings"], run["dictionary"]["similarity_ceiling"]
    indexed, moments = points["phase"] >= 0, points.pop("background_moments")
    typical = typical_background(moments, indexed & settings["fit_background"])
    mean_similarity, smooth_share = background_similarity(moments, typical, ceiling)
    neighbours = MapGrid(points["row"], points["col"], run["scan"]["hexagonal"]).neighbours()
    similarity, lowest = neighborhood_similarity(points["neighbor_ids"], neighbours, indexed)
    fixed = Thresholds(**settings["fixed_thresholds"])
    thresholds = fit_thresholds(
        indexed, mean_similarity, smooth_share, similarity, lowest, ceiling=ceiling, fixed=fixed
    )
    return IndexResult(
        **points,
        score=points["neighbor_scores"][:, 0].copy(),
        mean_similarity=mean_similarity,
        smooth_share=smooth_share,
        neighborhood_similarity=similarity,
        pixel_class=classify(indexed, mean_similarity, smooth_share, similarity, thresholds),
        spread_deg=spread_deg(points["kappa"]).astype(np.float32),
        thresholds=thresholds,
        run=run,
        warnings=diagnose(points["significance"], indexed, run),
    )
