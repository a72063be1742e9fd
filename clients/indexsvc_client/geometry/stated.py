"""What a user and a scan's file state of the geometry."""

from dataclasses import dataclass, replace
from typing import Any

from indexsvc.arrays import Shape
from indexsvc.forward import Detector
from indexsvc.forward.detector import PatternCentre, bruker_pc
from indexsvc_client.camera import IDEAL, Camera
from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.io.scans import Scan

#: The centre of a geometry that has none. Every usual centre is then tried, so it is only a placeholder.
PLACEHOLDER_PC = (0.5, 0.3, 0.6)
#: The angles of a `Detector`.
ANGLES = ("sample_tilt_deg", "camera_tilt_deg", "azimuth_deg", "twist_deg")


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """What you know of a scan's geometry, for a ring dictionary. The scan's file fills in what is None.

    Attributes:
        fit: Fit the pattern centre, and how it moves across the map, to the scan's own patterns. A stated centre is
            then weighed against the fit, and none is needed. If False it is used as it is. The camera is fitted anyway.
        pc: The pattern centre at the middle of the map.
        pc_convention: Whose convention that is; see `Detector.from_convention`.
        pixel_um: For EMsoft's conventions: the size of an unbinned pixel, in micrometres.
        binning: For EMsoft's conventions: the binning that leads to `shape`, or with none to the stored patterns.
        sample_tilt_deg: The tilt of the sample from horizontal, in degrees. If nothing states it, it is 70.
        camera_tilt_deg: The tilt of the camera. This and the next two are 0 if nothing states them; see `Detector`.
        azimuth_deg: The rotation about the screen's vertical axis.
        twist_deg: The rotation about the screen's normal.
        shape: The rows and columns that patterns are binned to. The default is that of `matched_shape`.
        camera: The camera of an earlier scan; see `calibrated_geometry`. The fit keeps each of its terms unless this
            scan shows it to be wrong.

    Example:
        >>> from indexsvc_client import Geometry, Settings
        >>> known = Geometry(fit=False, pc=(0.48, 0.78, 0.62), pc_convention="edax", camera_tilt_deg=10)
        >>> settings = Settings(geometry=known, refine=True)
    """

    fit: bool = True
    pc: PatternCentre | None = None
    pc_convention: str = "bruker"
    pixel_um: float | None = None
    binning: float = 1
    sample_tilt_deg: float | None = None
    camera_tilt_deg: float | None = None
    azimuth_deg: float | None = None
    twist_deg: float | None = None
    shape: Shape | None = None
    camera: Camera | None = None


def stated_geometry(geometry: Geometry, scan: Scan, shape: Shape) -> ScanGeometry:
    """The geometry before any fit, for patterns of this shape: the user's values, the file's, and then the defaults."""
    given: dict[str, Any] = {name: value for name in ANGLES if (value := getattr(geometry, name)) is not None}
    if geometry.pc is not None:
        is_of_stored = geometry.shape is None and geometry.pc_convention.startswith("emsoft")
        binned = scan.pattern_shape if is_of_stored else shape
        given["pc"] = bruker_pc(geometry.pc, geometry.pc_convention, binned, geometry.pixel_um, geometry.binning)
    fields = scan.metadata.geometry | given
    detector = replace(Detector(shape, PLACEHOLDER_PC), **fields)
    return ScanGeometry(
        detector=detector,
        stated_pc=list(detector.pc) if "pc" in fields else None,
        stated_by="given" if "pc" in given else "file" if "pc" in fields else None,
        assumed=[name for name in ANGLES[:2] if name not in fields],
        hexagonal=scan.grid.hexagonal,
        camera=geometry.camera or IDEAL,
    )
