"""The kind of figure that every plot returns, and its rendering as a file."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure

PICTURE_MARK = "indexsvc picture"  # the title in a PNG file by which the guard knows a result's picture
_PNG_COMPRESSION = 3  # zlib's level, from 0 (quickest) to 9 (smallest)


class NotebookFigure(Figure):
    """A matplotlib figure that Jupyter shows as a picture, whether or not pyplot has been imported.

    pyplot does not know of it, so it opens no window and need not be closed.
    """

    def _repr_png_(self) -> bytes:
        return png_bytes(self, self.dpi, mark=None)  # A figure in a notebook is the user's own.


def png_bytes(figure: Figure, dpi: float, mark: str | None = PICTURE_MARK) -> bytes:
    """A figure as a PNG image, at `dpi` pixels an inch, cropped or widened to fit its labels."""
    return figure_bytes(figure, "png", dpi, mark)


def figure_bytes(figure: Figure, kind: str, dpi: float, mark: str | None = PICTURE_MARK, cropped: bool = True) -> bytes:
    """A figure as a "png", "pdf" or "svg" file. Unless it is `cropped` to its labels, it keeps its size."""
    buffer = io.BytesIO()
    options: dict[str, Any] = {"bbox_inches": "tight" if cropped else None}
    if kind == "png":
        options |= {"metadata": {"Title": mark}, "pil_kwargs": {"compress_level": _PNG_COMPRESSION}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A phase's name may be in any script.
        figure.savefig(buffer, format=kind, dpi=dpi, **options)
    return buffer.getvalue()
