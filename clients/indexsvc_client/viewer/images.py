"""Images that are written into pages."""

import base64
import io

import numpy as np
from PIL import Image

from indexsvc.arrays import Array
from indexsvc_client.plot.layer import usual_limits


def pattern_uri(pattern: Array, limits: tuple[float, float] | None = None) -> str | None:
    """A pattern as a grey image in which NaN is transparent; None if all of it is NaN.

    `limits` are the values that are black and white. The default covers all but the pattern's extremes.
    """
    known = np.isfinite(pattern)
    if not known.any():
        return None
    low, high = limits or usual_limits(pattern.astype(float))
    level = np.clip((np.where(known, pattern, low) - low) / max(high - low, 1e-30), 0, 1)
    buffer = io.BytesIO()
    Image.fromarray(np.rint(255 * np.dstack([level, known])).astype(np.uint8)).save(buffer, "PNG")
    return data_uri(buffer.getvalue())


def data_uri(png: bytes) -> str:
    """A PNG image as the source of an <img>."""
    return "data:image/png;base64," + base64.b64encode(png).decode()
