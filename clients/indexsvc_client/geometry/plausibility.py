"""Geometries that patterns fit perfectly, but that no microscope is likely to have."""

import numpy as np

from indexsvc.forward import Detector

#: The screen sees the sample edge-on if at least this fraction of it lies on each side of the sample's plane.
_EDGE_ON_FRACTION = 0.05
#: From this tilt on, a sample is set up for backscatter, and its patterns fall mostly below the source.
_BACKSCATTER_TILT_DEG = 45
#: A centre is unusually low on the screen beyond this y, in Bruker's convention. Most lie from 0.1 to 0.45.
_LOWEST_USUAL_Y = 0.55
#: It is unusually far to one side if its x is more than this from the middle.
_WIDEST_USUAL_X = 0.15


def edge_on_warning(detector: Detector) -> str | None:
    """A warning if the sample's plane cuts the screen, as it does when a file has 0° for a tilt that it never knew."""
    in_front = float(np.mean(detector.directions()[..., 2] > 0))
    if min(in_front, 1 - in_front) < _EDGE_ON_FRACTION:
        return None
    return (
        f"With a sample tilt of {detector.sample_tilt_deg:g}° and a camera tilt of {detector.camera_tilt_deg:g}°, the "
        f"screen sees the sample edge-on. No pattern is taken so. A tilt is probably wrong, and every orientation is "
        f"rotated by as much. Give `sample_tilt_deg`, usually 70, or for on-axis transmission `camera_tilt_deg`."
    )


def unusual_centre_warning(detector: Detector) -> str | None:
    """A warning if the centre lies where flipped patterns put it. They fit as well as upright ones."""
    x, y, _ = detector.pc
    if detector.sample_tilt_deg >= _BACKSCATTER_TILT_DEG and y > _LOWEST_USUAL_Y:
        return (
            f"The pattern centre is unusually low on the screen, {y:.2f} of the way down. If the patterns are upside "
            f"down, every orientation will be wrong: add `flip='vertical'`, or 'both' if the camera is turned by 180°."
        )
    if abs(x - 0.5) > _WIDEST_USUAL_X:
        return (
            f"The pattern centre is unusually far to one side, at x = {x:.2f}. Check that the patterns are not "
            f"cropped, turned by 90° or flipped (`flip`)."
        )
    return None
