"""The stage that fits an orientation to each pattern's best matches."""

import numpy as np

from indexsvc_client.orientation.estimate import estimate_orientations
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.result.table import stored_euler
from indexsvc_client.stages.stage import PatternStage, PatternWork


class Estimate(PatternStage):
    """Gives each confirmed pattern a phase, an orientation from a von Mises-Fisher fit, and a bound on its error."""

    reads = ("neighbor_ids", "neighbor_scores")
    writes = (
        Column("phase", "Phase", form=""),
        Column("euler_rad", "Euler angles", "rad", "", angles_of="phase"),
        Column("error_deg", "Error bound", "°", "{:.2f}° at 95%"),
        Column("kappa", "Concentration of the best matches", form=""),
    )

    def __call__(self, work: PatternWork) -> Columns:
        """Estimate a batch's orientations from its k best matches."""
        setup = self.setup
        settings = setup.settings
        confirmation = work.confirmation
        assert confirmation is not None
        ids = work.columns["neighbor_ids"]
        is_raw = work.options.space == "raw"
        work.accepted = setup.confirmer.agrees(ids[:, 0], confirmation) if is_raw else confirmation.accepted
        is_usual_fit = settings.estimator == "robust" and settings.estimator_k is None and not settings.paper
        if is_usual_fit and ids is confirmation.hits.ids:  # The confirmation has made this very fit.
            estimates = confirmation.estimates
        else:
            estimates = estimate_orientations(
                np.where(work.accepted[:, None], ids, -1),
                work.columns["neighbor_scores"],
                setup.matcher.orientations,
                setup.matcher.description,
                settings.estimator,
                settings.estimator_k,
                capped=not settings.paper,
            )
        # The bound was fitted in compensated space alone.
        error_deg = np.full(len(ids), np.nan) if is_raw else setup.confirmer.bound_deg(estimates, confirmation)
        return {
            "phase": estimates.phase,
            "euler_rad": stored_euler(estimates.orientation),
            "error_deg": error_deg.astype(np.float32),
            "kappa": estimates.kappa.astype(np.float32),
        }
