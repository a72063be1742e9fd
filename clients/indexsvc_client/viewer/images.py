"""Images that are written into pages."""

import base64
import io

import numpy as np
from PIL import Image

from indexsvc.arrays import Array
from indexsvc_client.plot.layer import usual_limits


def grey_limits(pattern: Array) -> tuple[float, float]:
    """The values of a pattern that are black and white. They cover all but its extremes.

    A pattern of one value is shown on the scale of a camera, so that a saturated one is white and a dark one black.
    """
    values = pattern[np.isfinite(pattern)].astype(float)
    low, high = usual_limits(values)
    if low == high:
        low, high = float(values.min()), float(values.max())
    if low < high:
        return low, high
    return 0, 1 if high <= 1 else 2 ** max(8, int(high).bit_length()) - 1


def pattern_uri(pattern: Array, limits: tuple[float, float] | None = None) -> str | None:
    """A pattern as a grey image in which NaN is transparent; None if all of it is NaN.

    `limits` are the values that are black and white. The default covers all but the pattern's extremes.
    """
    known = np.isfinite(pattern)
    if not known.any():
        return None
    low, high = limits or grey_limits(pattern)
    level = np.clip((np.where(known, pattern, low) - low) / max(high - low, 1e-30), 0, 1)
    buffer = io.BytesIO()
    Image.fromarray(np.rint(255 * np.dstack([level, known])).astype(np.uint8)).save(buffer, "PNG")
    return data_uri(buffer.getvalue())


def data_uri(png: bytes) -> str:
    """A PNG image as the source of an <img>."""
    return "data:image/png;base64," + base64.b64encode(png).decode()
