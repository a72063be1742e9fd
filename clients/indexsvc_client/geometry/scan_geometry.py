"""A scan's geometry as a run uses it: a pattern centre that lies on a plane across the map, and its uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector
from indexsvc_client.orientation.uncertainty import covariance_bound_deg

#: 95% of a normal distribution lies within this many standard deviations of its mean.
_TWO_SIDED_95 = 1.96


@dataclass(frozen=True, kw_only=True)
class ScanGeometry:
    """The geometry of a run with a ring dictionary. Every centre is in Bruker's convention.

    Attributes:
        detector: The geometry at `origin`.
        patterns: How many patterns the centre was fitted to. It is 0 if it was not fitted, or the fit was not used.
        stated_pc: The centre that was stated, if one was.
        stated_by: Who stated it: "given" or "file".
        assumed: The names of the detector's tilts that were neither stated nor fitted.
        hexagonal: Whether the map's odd rows are shifted right by half a column.
        origin: A column and a row near the map's middle.
        slopes: The change of the centre (2, 3) from one column to the next, and from one row to the next. They are 0
            unless the patterns show a movement.
        covariance: That (9, 9) of the centre at `origin`, and of the two slopes.
        coupling: The matrix (3, 3) from an error of the centre to the rotation vector that it causes, in radians in the
            sample frame.
        tilt_error_deg: One standard deviation of the camera tilt. None unless the beam's travel has corrected it.
        warnings: Reasons to doubt it.
    """

    detector: Detector
    patterns: int = 0
    stated_pc: list[float] | None = None
    stated_by: str | None = None
    assumed: list[str]
    hexagonal: bool = False
    origin: list[float] | None = None
    slopes: list[list[float]] | None = None
    covariance: list[list[float]] | None = None
    coupling: list[list[float]] | None = None
    tilt_error_deg: float | None = None
    warnings: list[str]

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """From the stored values."""
        values: dict[str, Any] = {field.name: plain[field.name] for field in fields(cls) if field.name in plain}
        values["detector"] = Detector(**plain["detector"])
        return cls(**values)

    @property
    def pc_error(self) -> Array:
        """One standard deviation (3,) of the centre at `origin`; 0 if it was not fitted."""
        return np.sqrt(np.diag(self.covariance)[:3]) if self.covariance else np.zeros(3)

    def centres(self, row: Array, col: Array) -> Array:
        """The pattern centres (n, 3) of the points in these rows and columns (n,)."""
        if not self.slopes:
            return np.tile(self.detector.pc, (len(row), 1))
        return self.detector.pc + np.einsum("nt,ti->ni", self._from_origin(row, col), self.slopes)

    def bound_deg(self, row: Array, col: Array) -> Array:
        """The 95% bound (n,), in degrees, of the rotation that the fit's own error gives the points there."""
        if not (self.covariance and self.coupling):
            return np.zeros(len(row))
        terms = np.column_stack([np.ones(len(row)), self._from_origin(row, col)])
        of_plane = np.einsum(
            "ai,tiuj,bj->tuab", self.coupling, np.reshape(self.covariance, (3, 3, 3, 3)), self.coupling
        )
        products = (terms[:, :, None] * terms[:, None]).reshape(-1, 9)
        of_centre_deg = covariance_bound_deg(np.einsum("nt,tab->nab", products, of_plane.reshape(9, 3, 3)))
        return np.hypot(of_centre_deg, _TWO_SIDED_95 * (self.tilt_error_deg or 0))

    def _from_origin(self, row: Array, col: Array) -> Array:
        return map_positions(row, col, self.hexagonal) - self.origin


def map_positions(row: Array, col: Array, hexagonal: bool) -> Array:
    """Where points lie (n, 2), in columns and rows."""
    return np.column_stack([col + hexagonal * (row % 2) / 2, row]).astype(float)
