"""A scan's geometry as a run uses it: the detector, how its pattern centre moves, and how well both are known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from indexsvc.arrays import Array
from indexsvc.forward import Detector
from indexsvc_client.camera import IDEAL, Camera
from indexsvc_client.findings import Finding, texts_of
from indexsvc_client.orientation.uncertainty import covariance_bound_deg

#: From map rows and columns (n,) to how far their pattern centres lie from the detector's (n, 3).
Movement: TypeAlias = Callable[[Array, Array], Array]

#: 95% of a normal distribution lies within this many standard deviations of its mean.
_TWO_SIDED_95 = 1.96


@dataclass(frozen=True, kw_only=True)
class Seams:
    """The seams of a map that was stitched from equal fields.

    Attributes:
        field_size: The columns and the rows of a field; 0 where there is no seam.
        jumps: The change (2, 3) of the pattern centre at each seam between columns, and at each between rows.
    """

    field_size: list[int]
    jumps: list[list[float]]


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
        camera: How the patterns differ from simulated ones.
        seams: Where the centre jumps, if the map was stitched from several fields.
        file_factor: How much of the `stated_movement` is added to the slopes: about 1 if the file's own centres do not
            lie on a plane and the patterns bear them out, and otherwise 0.
        rotation_covariance: The covariance (9, 9), in radians², of the rotation that the fit's error causes at
            `origin`, and of its two slopes. It includes the error of the camera's terms.
        model_error_deg: The 95% bound, in degrees, of the rotation that comes from what simulations get wrong.
        noise_share: The fraction of what a simulation leaves of a pattern that is noise.
        apparent_kv: The voltage that the bands' widths show, in kV; None if the patterns cannot tell.
        kv_source: Whether the run's voltage was "stated", "assumed" or "fitted".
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
    camera: Camera = IDEAL
    seams: Seams | None = None
    file_factor: float = 0.0
    rotation_covariance: list[list[float]] | None = None
    model_error_deg: float = 0.0
    noise_share: float = 1.0
    apparent_kv: float | None = None
    kv_source: str = "stated"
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
        stated = self.stated_movement(row, col) if self.stated_movement else np.zeros((len(row), 3))
        if not self.slopes:
            return self.detector.pc + stated
        centres = self.detector.pc + np.einsum("nt,ti->ni", self._from_origin(row, col), self.slopes)
        if self.seams:
            size = np.array(self.seams.field_size)
            fields = field_numbers(map_positions(row, col, self.hexagonal), size)
            centres += (fields - field_numbers(np.array(self.origin), size)) @ self.seams.jumps
        return centres + self.file_factor * stated

    def bound_deg(self, row: Array, col: Array) -> Array:
        """The 95% bound (n,), in degrees, of the rotation that the errors of the fit and the model cause there."""
        of_centre_deg = np.zeros(len(row))
        if self.covariance and self.coupling:
            to_rotations = np.kron(np.eye(3), self.coupling)
            covariance = self.rotation_covariance or to_rotations @ self.covariance @ to_rotations.T
            terms = np.column_stack([np.ones(len(row)), self._from_origin(row, col)])
            products = (terms[:, :, None] * terms[:, None]).reshape(-1, 9)
            of_plane = np.reshape(covariance, (3, 3, 3, 3)).swapaxes(1, 2).reshape(9, 3, 3)
            of_centre_deg = covariance_bound_deg(np.einsum("nt,tab->nab", products, of_plane))
        return np.hypot(of_centre_deg, np.hypot(self.model_error_deg, _TWO_SIDED_95 * (self.tilt_error_deg or 0)))

    def _from_origin(self, row: Array, col: Array) -> Array:
        return map_positions(row, col, self.hexagonal) - self.origin


def field_numbers(positions: Array, field_size: Array) -> Array:
    """In which column and row of fields (n, 2) points lie, from their columns and rows. A size of 0 is no seam."""
    return np.floor(positions / np.where(field_size == 0, np.inf, field_size))


def map_positions(row: Array, col: Array, hexagonal: bool) -> Array:
    """Where points lie (n, 2), in columns and rows."""
    return np.column_stack([col + hexagonal * (row % 2) / 2, row]).astype(float)
