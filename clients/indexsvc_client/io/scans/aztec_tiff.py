"""The geometry that AZtec writes into each TIFF file of a pattern, as XML in a private tag."""

import re
from pathlib import Path

import numpy as np
from PIL import Image

from indexsvc.arrays import Array, spread_sample
from indexsvc_client.io.scans.base import Scan
from indexsvc_client.io.vendor_maps.oxford_geometry import detector_angles, distortion_notes
from indexsvc_client.io.vendor_maps.parsing import header_number

TAG = 51122

#: An element that holds only text. The XML has no deeper structure that matters, so it needs no parser.
_ELEMENT = re.compile(r"<([\w-]+)>([^<]*)</\1>")
_PC = ("pattern-center-x-pu", "pattern-center-y-pu", "detector-distance-pu")
_DETECTOR_EULER = tuple(f"detector-orientation-euler{number}-deg" for number in (1, 2, 3))
_BEAM = ("beam-position-offset-x-um", "beam-position-offset-y-um")
#: How many of a scan's images have their tags read. The rest follow, as the geometry changes linearly over a map.
_SAMPLE_SIZE = 24


class AztecTag:
    """The content of one image's tag, which is given as text or bytes."""

    def __init__(self, content: object) -> None:
        text = content.decode("latin-1") if isinstance(content, bytes) else str(content)
        self._values: dict[str, str] = dict(_ELEMENT.findall(text))

    def number(self, name: str) -> float | None:
        """An element's value, if it is a number."""
        return header_number(self._values.get(name))

    def numbers(self, names: tuple[str, ...]) -> Array:
        """The values of several elements, with NaN for any that is missing."""
        return np.array([self.number(name) for name in names], float)

    @property
    def beam_um(self) -> Array:
        """The beam's x and y (2,), or NaN."""
        return self.numbers(_BEAM)

    @property
    def tilt_axis_rad(self) -> float:
        """The axis about which the sample is tilted: 0 for x, and π/2 for y."""
        return np.pi / 2 if self._values.get("specimen-tilt-axis", "").strip().upper() == "Y" else 0.0


def sampled_images(count: int) -> list[int]:
    """The numbers of the images whose tags are to be read: the first, the last, and some between."""
    return sorted({0, *spread_sample(count, _SAMPLE_SIZE).tolist(), count - 1})


def read_tags(folder: Path, names: list[str]) -> dict[int, AztecTag]:
    """The tags of a sample of a folder's images, by their numbers. There are none unless the first image has one."""
    tags = {}
    for number in sampled_images(len(names)):
        try:
            with Image.open(folder / names[number], formats=["TIFF"]) as image:
                tags[number] = AztecTag(image.tag_v2[TAG])  # type: ignore[attr-defined]
        except (KeyError, OSError, SyntaxError, ValueError):  # A damaged image is reported when its pixels are read.
            if not tags:
                break
    return tags


def state_tags(scan: Scan, tags: dict[int, AztecTag]) -> None:
    """Record the geometry and the voltage of a scan that is laid out, from the tags of some patterns by number."""
    if not tags:
        return
    first = tags[min(tags)]
    euler_deg = first.numbers(_DETECTOR_EULER)
    euler_rad = np.radians(euler_deg) if np.isfinite(euler_deg).all() else None
    angles, warnings = detector_angles(str(scan), euler_rad, first.tilt_axis_rad)
    scan.metadata.notes += distortion_notes(first.number("lens-distortion"))
    scan.metadata.warnings += warnings
    scan.state_voltage(first.number("sem-acc-voltage-kv"))
    scan.state_geometry("oxford", sample_tilt_deg=first.number("specimen-tilt-deg"), **angles)

    centres = {number: tag.numbers(_PC) for number, tag in tags.items()}
    numbers = [number for number, centre in centres.items() if np.isfinite(centre).all() and centre.any()]
    if numbers:
        _state_centres(scan, numbers, np.array([centres[number] for number in numbers]))


def _state_centres(scan: Scan, numbers: list[int], centres: Array) -> None:
    """Record the mean pattern centre and each point's own, from the centres (n, 3) of some points."""
    if not np.ptp(centres, axis=0).any():
        scan.state_geometry("oxford", pc=centres[0].tolist())
    elif scan.mapped:
        positions = np.column_stack(scan.grid.coordinates())
        positions = positions - positions[numbers].mean(axis=0)
        slopes = np.linalg.lstsq(positions[numbers], centres - centres.mean(axis=0), rcond=None)[0]
        every_centre = centres.mean(axis=0) + positions @ slopes
        scan.state_geometry("oxford", pc=every_centre.mean(axis=0).tolist())
        scan._state_centres("oxford", every_centre)
    else:
        scan.state_geometry("oxford", pc=centres.mean(axis=0).tolist())
        scan.metadata.notes.append("The images' pattern centres differ. Without `map_shape`, only their mean is used.")
