"""The outcome of a calibration, and its JSON file."""

import json
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import euler_from_quaternions
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, reading
from indexsvc.forward import Detector
from indexsvc.text import read_text

FORMAT = "indexsvc calibration"
FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """A fitted geometry. Errors are one standard deviation.

    Attributes:
        failure: Why the fit is not to be used; None if it is.
        tilt_error_deg: None unless the camera tilt was fitted.
        points: The numbers, in the scan, of the patterns that were tried. The arrays after it have a row for each.
        used: Which of them matched, and so count in the fit.
        notes: What the data cannot determine.
        warnings: Reasons to doubt a fit that did not fail.
    """

    detector: Detector
    pc_error: tuple[float, ...]
    tilt_error_deg: float | None = None
    failure: str | None
    points: Array
    used: Array
    orientations: Array
    scores: Array
    significance: Array
    measured: Array
    simulated: Array
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """Everything but the images, ready for JSON. "pc" is in Bruker's convention."""
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "success": self.failure is None,
            "failure": self.failure,
            **asdict(self.detector),
            "pc_convention": "bruker",
            "pc_error": self.pc_error,
            "camera_tilt_error_deg": self.tilt_error_deg,
            "points": self.points.tolist(),
            "used": self.used.tolist(),
            "euler_rad": euler_from_quaternions(self.orientations).tolist(),
            "scores": np.round(self.scores.astype(float), 4).tolist(),
            "significance": np.round(self.significance.astype(float), 1).tolist(),
            "notes": self.notes,
            "warnings": self.warnings,
        }


def load_calibrated_detector(path: PathLike) -> Detector:
    """The detector in a saved `Calibration.summary`. A failed fit is refused."""
    with reading(path, "a calibration"):
        saved = json.loads(read_text(path, 1 << 20))
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise FormatError(f"{path} is not a calibration. indexsvc calibrate writes them.")
        if saved["format_version"] > FORMAT_VERSION:
            raise FormatError(f"{path} was written by a newer indexsvc. Upgrade to read it.")
        if not saved["success"]:
            raise FormatError(f"{path} holds a fit that failed. {saved['failure']}")
        if saved["pc_convention"] != "bruker":
            raise FormatError(f"The centre in {path} must be in Bruker's convention. For another, use --pc.")
        names = [field.name for field in fields(Detector)]
        if missing := [name for name in names if saved.get(name) is None]:
            raise FormatError(f"{path} has no {missing[0]}.")
        return Detector(**{name: saved[name] for name in names})
