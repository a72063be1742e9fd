"""The stage that sums up how good each point's match is, once the geometry is final."""

import numpy as np

from indexsvc_client.orientation.vmf import spread_deg
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.result.origin import Origin
from indexsvc_client.stages.stage import MapStage, MapWork


class Bounds(MapStage):
    """Gives each point its best score and its spread, and adds the error of a fitted geometry to its bound."""

    reads = ("neighbor_scores", "kappa", "error_deg")
    writes = (
        Column("precision_deg", "Precision", "°", "{:.2f}° at 95%, from noise alone"),
        Column("score", "Score", form="{:.3f}"),
        Column("spread_deg", "Spread of the best matches", "°", ""),
    )

    def __call__(self, work: MapWork) -> Columns:
        """The columns for a whole map."""
        points = work.columns
        error_deg = points["error_deg"]
        # The points of an earlier result bring their precision, and their bounds have the geometry's part already.
        is_new = points.get("origin", Origin.THIS_RUN) == Origin.THIS_RUN
        geometry = work.record.geometry
        of_noise_deg = error_deg * np.float32(geometry.noise_share**0.5 if geometry else 1)
        precision_deg = np.where(is_new, of_noise_deg, points.get("precision_deg", error_deg))
        if geometry:
            widened_deg = np.hypot(error_deg, geometry.bound_deg(points["row"], points["col"])).astype(np.float32)
            error_deg = np.where(is_new, widened_deg, error_deg)
        return {
            "score": points["neighbor_scores"][:, 0].copy(),
            "spread_deg": spread_deg(points["kappa"]).astype(np.float32),
            "error_deg": error_deg,
            "precision_deg": precision_deg,
        }
