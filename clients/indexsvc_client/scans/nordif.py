"""NORDIF's `Pattern.dat`, which `Setting.txt` describes."""

import re
from pathlib import Path

import numpy as np

from indexsvc.errors import FormatError
from indexsvc.files import sibling
from indexsvc.text import read_text
from indexsvc_client.maps.tables import header_number
from indexsvc_client.scans.base import ScanOptions
from indexsvc_client.scans.binary import BinaryScan
from indexsvc_client.scans.images import read_image

PATTERNS, SETTINGS = "Pattern.dat", "Setting.txt"
_BACKGROUND = "Background acquisition pattern.bmp"


class _Settings:
    """Sections in brackets, of lines with a name, a value and a unit."""

    def __init__(self, path: Path) -> None:
        self._path = path
        parts = re.split(r"^\s*\[(.*?)\].*$", read_text(path, 1 << 20), flags=re.MULTILINE)
        self._sections = {name.strip().lower(): text for name, text in zip(parts[1::2], parts[2::2], strict=True)}

    def text(self, section: str, name: str) -> str | None:
        match = re.search(
            rf"^\s*{name}[^\S\n]+(\S.*)", self._sections.get(section.lower(), ""), re.MULTILINE | re.IGNORECASE
        )
        return match and match[1]

    def number(self, section: str, name: str) -> float | None:
        return header_number(self.text(section, name))

    def pair(self, section: str, name: str) -> tuple[int, int]:
        match = re.match(r"([0-9]{1,9})\s*x\s*([0-9]{1,9})", self.text(section, name) or "", re.IGNORECASE)
        if not match:
            raise FormatError(f"{self._path} has no line like '{name}  60x60' under [{section}].")
        return int(match[1]), int(match[2])


class NordifScan(BinaryScan):
    format = "NORDIF"

    def __init__(self, path: Path, settings_path: Path, options: ScanOptions) -> None:
        settings = _Settings(settings_path)
        width, height = settings.pair("Acquisition settings", "Resolution")
        rows, cols = settings.pair("Area", "Number of samples")
        wide, high = settings.number("Area", "Width"), settings.number("Area", "Height")
        if wide and high and (wide - high) * (cols - rows) < 0:  # The area says which of the two counts is which.
            rows, cols = cols, rows
        super().__init__(path, 0, (height, width), np.dtype(np.uint8))
        if not options.growing:
            self.check_whole()
        count = self.whole_patterns if options.map_shape else max(rows * cols, self.whole_patterns)
        self._lay_out(count, options, (rows, cols), self.whole_patterns, settings.number("Area", "Step size"))
        self.state_voltage(settings.number("Microscope", "Accelerating voltage"))
        elevation = settings.number("Detector angles", "Elevation")
        self.state_geometry(
            sample_tilt_deg=settings.number("Microscope", "Tilt angle"),
            camera_tilt_deg=None if elevation is None else 0.0 - elevation,
            azimuth_deg=settings.number("Detector angles", "Azimuthal"),
        )
        if background := sibling(path, _BACKGROUND):
            try:
                self.state_background(read_image(background))
            except FormatError as error:
                self.metadata.notes.append(f"The static background is not used. {error}")
