"""A run's own geometry in lines of text: what was fitted, what was assumed, and how far the stated centre was off."""

import numpy as np

from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.result.result import IndexResult

_SOURCES = {"file": "the file's", "given": "the given one"}


def geometry_rows(geometry: ScanGeometry, result: IndexResult) -> list[tuple[str, str]]:
    """Pairs of a label and its text."""
    detector = geometry.detector
    source = _SOURCES.get(geometry.stated_by or "")
    if not geometry.is_fitted:
        centre = ", ".join(f"{value:.4f}" for value in detector.pc)
        return [("Geometry", f"centre {centre} (Bruker), which is {source}; not fitted"), ("Tilts", _tilts(geometry))]

    centre = ", ".join(
        f"{value:.4f} ± {error:.4f}" for value, error in zip(detector.pc, geometry.pc_error, strict=True)
    )
    patterns = "1 pattern" if geometry.patterns == 1 else f"{geometry.patterns} patterns"
    rows = [("Fitted centre", f"{centre} (Bruker), from {patterns}")]
    if geometry.stated_pc and geometry.coupling:
        offset = np.subtract(detector.pc, geometry.stated_pc)
        angle_deg = np.degrees(np.linalg.norm(geometry.coupling @ offset))
        rows.append(("Stated centre", f"{source} was {np.abs(offset).max():.4f} off, or {angle_deg:.2f}° of rotation"))
    if result.pc is not None and np.any(geometry.slopes):
        spans = ", ".join(f"{span:.4f}" for span in np.ptp(result.pc, axis=0))
        rows.append(("Movement", f"x, y and z move by {spans} across the map"))
    elif len(result) > 1:
        rows.append(("Movement", "none shows, so one centre serves the whole map"))
    return [*rows, ("Tilts", _tilts(geometry))]


def _tilts(geometry: ScanGeometry) -> str:
    detector = geometry.detector
    origins = {name: source for name, source in geometry.sources.items() if name != "pc"}
    if geometry.tilt_error_deg is not None:
        origins["camera_tilt_deg"] = f"fitted, ± {geometry.tilt_error_deg:.2f}°"
    text = ", ".join(
        f"{name.removesuffix('_tilt_deg')} {round(getattr(detector, name), 2):g}° ({origin})"
        for name, origin in origins.items()
    )
    if geometry.assumed and geometry.tilt_error_deg is None:
        return f"{text}; a wrong tilt rotates every orientation"
    return text
