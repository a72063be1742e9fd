"""The stage in which "something else" competes with each point's phase."""

import numpy as np

from indexsvc_client.classification.absence import chance_probability, other_phase_probability
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.stages.stage import MapStage, MapWork


class Presence(MapStage):
    """Lowers each probability by the chance that the point is of a phase that was not given, or of none."""

    reads = (
        "phase",
        "significance",
        "pattern_quality",
        "refined_score",
        "grain_id",
        "probability",
        "variant_probability",
        "alike_probability",
        "explained",
        "explained_error",
    )
    writes = (Column("other_phase_probability", "Probability of a phase that was not given", form=""),)

    def __call__(self, work: MapWork) -> Columns:
        """The final probabilities of a refined map. Points from an earlier release keep theirs."""
        points = work.columns
        if "explained" not in points:
            return {}
        other = other_phase_probability(points)
        chance = chance_probability(points, work.record.dictionary.entries)
        among_given = np.minimum(points["variant_probability"], 1 - points["alike_probability"])
        probability = among_given * (1 - np.nan_to_num(other)) * (1 - chance)
        return {
            "probability": np.where(np.isnan(among_given), points["probability"], probability).astype(np.float32),
            "other_phase_probability": other.astype(np.float32),
        }
