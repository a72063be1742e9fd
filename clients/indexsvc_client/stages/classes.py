"""The stage that applies the decision tree."""

from dataclasses import replace

from indexsvc_client.classification.decision_tree import classify
from indexsvc_client.classification.merged_map import with_vendor_classes
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.result.origin import is_ours
from indexsvc_client.stages.stage import MapStage, MapWork


class Classify(MapStage):
    """Tells grain interiors, grain boundaries, noisy backgrounds and shifted backgrounds apart."""

    reads = ("phase", "neighbor_ids", "mean_similarity", "raw_mean_similarity", "smooth_share", "grain_id")
    writes = (Column("pixel_class", "Class", form=""),)

    def __call__(self, work: MapWork) -> Columns:
        """Each point's class. The thresholds go into `work`."""
        points = work.columns
        settings = work.record.settings
        vendor = work.record.vendor
        fixed = settings.fixed_thresholds
        # The points that a vendor has failed on are no guide to what is normal, so a sample of all gave the threshold.
        sampled = vendor if fixed.anomaly is None else None
        indexed = points["phase"] >= 0
        pixel_class, thresholds = classify(
            points["raw_mean_similarity" if settings.paper else "mean_similarity"],
            points["neighbor_ids"],
            work.neighbours,
            smooth_share=points["smooth_share"],
            ceiling=work.record.dictionary.similarity_ceiling,
            paper=settings.paper,
            indexed=indexed & is_ours(points),
            grain_id=points["grain_id"],
            thresholds=replace(fixed, anomaly=sampled.anomaly_threshold or 0) if sampled else fixed,
        )
        work.thresholds = replace(thresholds, anomaly=sampled.anomaly_threshold) if sampled else thresholds
        if vendor:
            pixel_class = with_vendor_classes(
                pixel_class, ~is_ours(points), indexed, points["grain_id"], work.neighbours
            )
        return {"pixel_class": pixel_class}
