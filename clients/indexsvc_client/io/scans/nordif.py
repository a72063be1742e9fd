"""NORDIF's `Pattern.dat`, which the `Setting.txt` beside it describes."""

import re
from pathlib import Path

import numpy as np

from indexsvc.arrays import Shape
from indexsvc.errors import FormatError
from indexsvc.files import sibling
from indexsvc.text import read_text
from indexsvc_client.io.scans.binary import BinaryScan
from indexsvc_client.io.scans.images import read_image
from indexsvc_client.io.scans.options import ScanOptions
from indexsvc_client.io.vendor_maps.parsing import Sections

PATTERNS_NAME = "Pattern.dat"
SETTINGS_NAME = "Setting.txt"
_BACKGROUND_NAME = "Background acquisition pattern.bmp"

_MAX_SETTINGS_BYTES = 1 << 20
#: A value such as "60x60".
_PAIR = re.compile(r"([0-9]{1,9})\s*x\s*([0-9]{1,9})", re.IGNORECASE)


class _Settings(Sections):
    """A `Setting.txt`, whose lines hold a name, a value and a unit."""

    def __init__(self, path: Path) -> None:
        super().__init__(read_text(path, _MAX_SETTINGS_BYTES))
        self._path = path

    def pair(self, section: str, name: str) -> tuple[int, int]:
        """The two numbers of a value such as "60x60". Raises `FormatError` if there is no such line."""
        match = _PAIR.match(self.text(section, name) or "")
        if not match:
            raise FormatError(f"{self._path} has no line like '{name}  60x60' under [{section}].")
        return int(match[1]), int(match[2])


class NordifScan(BinaryScan):
    """A `Pattern.dat`, which holds 8-bit patterns with no header."""

    format = "NORDIF"

    def __init__(self, path: Path, settings_path: Path, options: ScanOptions) -> None:
        settings = _Settings(settings_path)
        width, height = settings.pair("Acquisition settings", "Resolution")
        rows, cols = _map_shape(settings)
        super().__init__(path, 0, (height, width), np.dtype(np.uint8))
        if not options.growing:
            self._check_whole()
        stored = self.whole_patterns
        count = stored if options.map_shape else max(rows * cols, stored)
        self._lay_out(count, options, (rows, cols), stored=stored, x_um=settings.number("Area", "Step size"))

        self.state_voltage(settings.number("Microscope", "Accelerating voltage"))
        elevation = settings.number("Detector angles", "Elevation")
        self.state_geometry(
            sample_tilt_deg=settings.number("Microscope", "Tilt angle"),
            # The elevation has the opposite sign. Subtracting from zero avoids −0.0.
            camera_tilt_deg=None if elevation is None else 0.0 - elevation,
            azimuth_deg=settings.number("Detector angles", "Azimuthal"),
        )
        background_path = sibling(path, _BACKGROUND_NAME)
        if background_path:
            try:
                self.state_background(read_image(background_path))
            except FormatError as error:
                self.metadata.notes.append(f"The static background is not used. {error}")


def _map_shape(settings: _Settings) -> Shape:
    """The map's rows and columns. The area's width and height show which of the two counts is which."""
    rows, cols = settings.pair("Area", "Number of samples")
    width = settings.number("Area", "Width")
    height = settings.number("Area", "Height")
    if width and height and (width - height) * (cols - rows) < 0:
        rows, cols = cols, rows
    return rows, cols
