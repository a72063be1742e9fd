"""A scan's geometry as a run uses it: the detector, how its pattern centre moves, and how well both are known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector
from indexsvc_client.findings import Finding, texts_of
from indexsvc_client.orientation.uncertainty import covariance_bound_deg

#: From map rows and columns (n,) to how far their pattern centres lie from the detector's (n, 3).
Movement: TypeAlias = Callable[[Array, Array], Array]

#: 95% of a normal distribution lies within this many standard deviations of its mean.
_TWO_SIDED_95 = 1.96


@dataclass(frozen=True, kw_only=True)
class ScanGeometry:
    """The geometry of a run, stated or fitted. Every centre is in Bruker's convention.

    Attributes:
        detector: The geometry at `origin`.
        patterns: How many patterns the centre was fitted to. It is 0 if it was not fitted, or the fit was not used.
        stated_pc: The centre that was stated, if one was.
        stated_by: Who stated it: "given", "file", or "dictionary" if that was built for one detector.
        assumed: The names of the detector's tilts that were neither stated nor fitted.
        hexagonal: Whether the map's odd rows are shifted right by half a column.
        origin: A column and a row near the map's middle.
        slopes: The fitted change of the centre (2, 3) from one column to the next, and from one row to the next. They
            are 0 unless the patterns show a movement.
        covariance: The covariance (9, 9) of the centre at `origin` and of the two slopes.
        coupling: The matrix (3, 3) from an error of the centre to the rotation vector that it causes, in radians in the
            sample frame.
        tilt_error_deg: One standard deviation of the camera tilt. None unless the beam's travel has corrected it.
        findings: Reasons to doubt the geometry.
        stated_movement: The movement of the centre that the file or the screen's height gives. It serves where there
            is no fit. It is not stored, since a result has each point's centre.
    """

    detector: Detector
    patterns: int = 0
    stated_pc: list[float] | None = None
    stated_by: str | None = None
    assumed: list[str] = field(default_factory=list)
    hexagonal: bool = False
    origin: list[float] | None = None
    slopes: list[list[float]] | None = None
    covariance: list[list[float]] | None = None
    coupling: list[list[float]] | None = None
    tilt_error_deg: float | None = None
    findings: tuple[Finding, ...] = ()
    stated_movement: Movement | None = field(default=None, compare=False, repr=False)

    @property
    def warnings(self) -> list[str]:
        """The findings in words."""
        return list(texts_of(self.findings))

    @property
    def is_fitted(self) -> bool:
        """Whether the centre comes from the scan's own patterns."""
        return self.patterns > 0

    @property
    def is_built_in(self) -> bool:
        """Whether the detector came with the dictionary, so that no run can change it."""
        return self.stated_by == "dictionary"

    @property
    def sources(self) -> dict[str, str]:
        """Whether "pc", "sample_tilt_deg" and "camera_tilt_deg" were each "stated", "assumed" or "fitted"."""
        tilts = ("sample_tilt_deg", "camera_tilt_deg")
        sources = {name: "assumed" if name in self.assumed else "stated" for name in tilts}
        if self.tilt_error_deg is not None:
            sources["camera_tilt_deg"] = "fitted"
        return {"pc": "fitted" if self.is_fitted else "stated" if self.stated_by else "assumed", **sources}

    @property
    def pc_error(self) -> Array:
        """One standard deviation (3,) of the centre at `origin`; 0 if it was not fitted."""
        return np.sqrt(np.diag(self.covariance)[:3]) if self.covariance else np.zeros(3)

    def centres(self, row: Array, col: Array) -> Array:
        """The pattern centres (n, 3) of the points in these rows and columns (n,)."""
        if self.slopes:
            return self.detector.pc + np.einsum("nt,ti->ni", self._from_origin(row, col), self.slopes)
        return self.detector.pc + (self.stated_movement(row, col) if self.stated_movement else np.zeros((len(row), 3)))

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
