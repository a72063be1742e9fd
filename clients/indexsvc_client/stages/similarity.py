"""The stage that measures the two similarities on which the decision tree rests."""

import numpy as np

from indexsvc_client.classification.background_similarity import background_similarity, typical_background
from indexsvc_client.classification.neighborhood import neighborhood_similarity
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.result.origin import is_ours
from indexsvc_client.stages.stage import MapStage, MapWork


class Similarity(MapStage):
    """Compares each pattern with the scan's typical background, and its matches with those of the adjacent points."""

    reads = ("phase", "background_moments", "neighbor_ids")
    writes = (
        Column("neighborhood_similarity", "Neighbourhood similarity", form="{:.3f}"),
        Column("mean_similarity", "Mean similarity", form="{:.4f}"),
        Column("smooth_share", "Smooth fraction of the departure from the background", form=""),
    )

    def __call__(self, work: MapWork) -> Columns:
        """The columns for a whole map."""
        points = work.columns
        record = work.record
        moments = points["background_moments"]
        matched = (points["phase"] >= 0) & is_ours(points)
        if record.vendor:
            background = np.array(record.vendor.background)
        else:
            background = typical_background(moments, among=matched & record.settings.fit_background)
        mean_similarity, smooth_share = background_similarity(moments, background, record.dictionary.similarity_ceiling)
        return {
            "neighborhood_similarity": neighborhood_similarity(points["neighbor_ids"], work.neighbours, usable=matched),
            "mean_similarity": mean_similarity,
            "smooth_share": smooth_share,
        }
