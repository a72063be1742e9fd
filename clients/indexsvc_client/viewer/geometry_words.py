"""A run's own geometry in lines of text: what was fitted, what was assumed, and how far the stated centre was off."""

import numpy as np

from indexsvc_client.camera import Camera
from indexsvc_client.geometry.scan_geometry import ScanGeometry
from indexsvc_client.result.result import IndexResult

_SOURCES = {"file": "the file's", "given": "the given one"}


def geometry_rows(geometry: ScanGeometry, result: IndexResult) -> list[tuple[str, str]]:
    """Pairs of a label and its text."""
    detector = geometry.detector
    source = _SOURCES.get(geometry.stated_by or "")
    if not geometry.is_fitted:
        centre = ", ".join(f"{value:.4f}" for value in detector.pc)
        return [
            ("Geometry", f"centre {centre} (Bruker), which is {source}; not fitted"),
            *_camera_and_tilts(geometry, result),
        ]

    centre = ", ".join(
        f"{value:.4f} ± {error:.4f}" for value, error in zip(detector.pc, geometry.pc_error, strict=True)
    )
    patterns = "1 pattern" if geometry.patterns == 1 else f"{geometry.patterns} patterns"
    rows = [("Fitted centre", f"{centre} (Bruker), from {patterns}")]
    if geometry.stated_pc and geometry.coupling:
        offset = np.subtract(detector.pc, geometry.stated_pc)
        angle_deg = np.degrees(np.linalg.norm(geometry.coupling @ offset))
        rows.append(("Stated centre", f"{source} was {np.abs(offset).max():.4f} off, or {angle_deg:.2f}° of rotation"))
    if result.pc is not None and (np.any(geometry.slopes) or geometry.seams or geometry.file_factor):
        spans = ", ".join(f"{span:.4f}" for span in np.ptp(result.pc, axis=0))
        rows.append(("Movement", f"x, y and z move by {spans} across the map{_fields(geometry)}"))
    elif len(result) > 1:
        rows.append(("Movement", "none shows, so one centre serves the whole map"))
    return rows + _camera_and_tilts(geometry, result)


def voltage_text(kv: float, geometry: ScanGeometry | None) -> str:
    """The voltage that a run used, and where that came from."""
    source = geometry.kv_source if geometry else "stated"
    if source == "stated":
        return f"{kv:g} kV"
    if source == "fitted":
        return f"{kv:g} kV, fitted to the widths of the bands"
    return f"{kv:g} kV, assumed" + ("" if geometry and geometry.apparent_kv else ": the patterns cannot tell")


def _fields(geometry: ScanGeometry) -> str:
    if geometry.file_factor:
        return ", as the file's own centres do"
    if not geometry.seams:
        return ""
    sizes = zip(geometry.seams.field_size, ("columns", "rows"), strict=True)
    return ", which is stitched every " + " and ".join(f"{size} {unit}" for size, unit in sizes if size)


def _camera_and_tilts(geometry: ScanGeometry, result: IndexResult) -> list[tuple[str, str]]:
    return [("Camera", _camera(geometry.camera, result)), ("Tilts", _tilts(geometry))]


def _camera(camera: Camera, result: IndexResult) -> str:
    terms: dict[str, object] = {
        f"distortion {camera.distortion:+.1%} at the rim": camera.distortion,
        f"excess and deficiency {camera.excess_deg:+.2f}°": camera.excess_deg,
        f"blur {camera.blur_deg:.2f}°": camera.blur_deg,
        f"tone {camera.tone:+.2f}": camera.tone,
        f"bands {camera.band_width:.0%} as wide as simulated": camera.band_width != 1,
    }
    if camera.screen:
        fixed, weights, gains = camera.screen.maps(camera.screen.shape)
        matched = result.run_record
        dead = (
            matched.settings.used_pixels - np.count_nonzero(weights) if weights.shape == matched.dictionary.shape else 0
        )
        terms |= {
            "a fixed pattern": fixed.any(),
            "1 dead pixel" if dead == 1 else f"{dead} dead pixels": dead > 0,
            "uneven noise": np.ptp(weights[weights > 0]),
            "uneven contrast": (gains != weights).any(),
        }
    return ", ".join(text for text, is_taken in terms.items() if is_taken) or "ideal, as far as the patterns show"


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
