"""An indexed map."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.dictionary.description import phases_from_json
from indexsvc.forward import Detector
from indexsvc_client.analysis.classifier import PixelClass, Thresholds
from indexsvc_client.analysis.grains import Grains
from indexsvc_client.analysis.grid import MapGrid


@dataclass(frozen=True, eq=False)
class Examples:
    """Some points' numbers, and for each an image as it was measured, as it was prepared, and of its best match."""

    point: Array
    measured: Array
    prepared: Array
    best_match: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexResult:
    """Arrays with one row for each point, in scan order. docs/formats.md describes each.

    Attributes:
        thresholds: Those that the decision tree used.
        run: How it was made: "settings", "device", "dictionary", "scan" and perhaps "audit" and "reference", as plain
            values.
        warnings: Reasons to doubt it.
    """

    row: Array
    col: Array
    phase: Array
    euler_rad: Array
    score: Array
    significance: Array
    rival_score: Array
    neighbor_ids: Array
    neighbor_scores: Array
    mean_similarity: Array
    smooth_share: Array
    neighborhood_similarity: Array
    pixel_class: Array
    kappa: Array
    spread_deg: Array
    error_deg: Array
    grain_id: Array
    background_moments: Array
    refined_score: Array | None = None
    unrefined_phase: Array | None = None
    unrefined_euler_rad: Array | None = None
    runner_up_phase: Array | None = None
    runner_up_euler_rad: Array | None = None
    runner_up_margin: Array | None = None
    reference_misorientation_deg: Array | None = None
    grains: Grains
    examples: Examples | None = None
    thresholds: Thresholds
    run: dict[str, Any]
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.row)

    @property
    def arrays(self) -> dict[str, Array]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    @property
    def phases(self) -> tuple[Phase, ...]:
        return phases_from_json(self.run["dictionary"]["phases"])

    @property
    def detector(self) -> Detector | None:
        fields = self.run["dictionary"]["detector"]
        return Detector(**fields) if fields else None

    @property
    def grid(self) -> MapGrid:
        scan = self.run["scan"]
        return MapGrid(self.row, self.col, scan["hexagonal"], scan["step_um"] and tuple(scan["step_um"]))

    @property
    def indexed(self) -> Array:
        return self.phase >= 0

    @property
    def orientations(self) -> Array:
        """Quaternions (n, 4); NaN where a point is not indexed."""
        return quaternions_from_euler(self.euler_rad)

    def summary(self) -> dict[str, Any]:
        """The result in figures, ready for JSON."""
        indexed = self.indexed
        counts = np.bincount(self.pixel_class, minlength=len(PixelClass))
        return {
            "points": len(self),
            "map_shape": list(self.grid.shape),
            "indexed": int(indexed.sum()),
            "median_score": float(np.median(self.score[indexed])) if indexed.any() else None,
            "median_significance": float(np.median(self.significance[indexed])) if indexed.any() else None,
            "median_error_deg": float(np.median(self.error_deg[indexed])) if indexed.any() else None,
            "classes": {kind.name.lower(): int(counts[kind]) for kind in PixelClass},
            "phase_points": np.bincount(self.phase[indexed], minlength=len(self.phases)).tolist(),
            "grains": len(self.grains),
            "thresholds": vars(self.thresholds),
            **self.run,
            "warnings": list(self.warnings),
        }
