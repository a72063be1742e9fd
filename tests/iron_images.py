"""EMsoft's ten simulated iron patterns, in the public data's folder `iron-emsoft`."""

import re
from pathlib import Path

import numpy as np


def iron_images(folder: Path, kind: str) -> Path:
    """The scan of the images of one binning and noise level, such as "8x8_16dB". An image's number is its column."""
    return folder / f"Fe_bcc_*_{kind}.png"


def published_iron_euler(folder: Path) -> np.ndarray:
    """The true Euler angles (10, 3) in radians, by the images' numbers."""
    lines = re.findall(r"Fe_bcc_\d+(.*)", (folder / "truevalues.txt").read_text())
    return np.radians([[float(angle) for angle in line.split()] for line in lines])
