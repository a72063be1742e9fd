"""The outcome of a calibration, and its JSON file."""

import json
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import euler_from_quaternions
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, check_version, reading
from indexsvc.forward import Detector
from indexsvc.text import read_text

#: The "format" field that marks a JSON file as a calibration.
FORMAT = "indexsvc calibration"
#: The newest version of that file that this release writes and reads.
FORMAT_VERSION = 1
#: A larger file is not a calibration, and is not read.
_MAX_FILE_BYTES = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """A fitted geometry, as `calibrate` returns it. Check `failure` before you use it.

    Attributes:
        detector: The geometry with the fitted pattern centre, in the shape of the scan's stored patterns.
        pc_error: One standard deviation of the centre's x, y and z, in the units of Bruker's convention.
        tilt_error_deg: One standard deviation of the camera tilt, in degrees. None unless the tilt was fitted.
        failure: Why the fit must not be used. None if it succeeded.
        points: The numbers (n,), in the scan, of the patterns that were tried. The arrays below have a row for each.
        used: bool (n,), True for the patterns that matched, and so count in the fit.
        orientations: Their fitted orientations, as quaternions (n, 4).
        scores: Their correlations (n,) with the simulated patterns, from −1 to 1.
        significance: Each score (n,) over the spread of that pattern's scores at random orientations. A pattern
            matches at 10 or more.
        measured: The prepared patterns, as float32 (n, rows, columns), binned to at most 120 pixels on the shorter
            side. NaN outside the detector mask.
        simulated: The simulated patterns in the same form, on a scale of their own.
        notes: Sentences on what the data cannot determine, and on whether the tilt was fitted.
        warnings: Reasons to doubt the fit, even if it did not fail.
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
        """Everything but the images, ready for JSON. Saved to a file, it is what `load_calibrated_detector` reads.

        Returns:
            The detector's fields and the fit's, as plain Python values. "pc" is in Bruker's convention, and the
            orientations are Bunge angles in radians, under "euler_rad".
        """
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
    """Read the fitted geometry from a saved calibration.

    Args:
        path: A JSON file that holds a `Calibration.summary()`.

    Returns:
        The detector, in the shape of the patterns that were calibrated, with its centre in Bruker's convention.

    Raises:
        FormatError: The file cannot be read, is not a calibration, lacks a field, is from a newer indexsvc, has its
            centre in another convention, or holds a fit that failed.
        InputError: The geometry in the file is impossible.

    Example:
        Save the `fit` that `calibrate` returned, and read it back:

        >>> import json
        >>> from pathlib import Path
        >>> from indexsvc_client import load_calibrated_detector
        >>> _ = Path("calibration.json").write_text(json.dumps(fit.summary()))  # doctest: +SKIP
        >>> detector = load_calibrated_detector("calibration.json")  # doctest: +SKIP
    """
    with reading(path, "a calibration"):
        saved = json.loads(read_text(path, _MAX_FILE_BYTES))
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise FormatError(f"{path} is not a calibration. Make one with `calibrate()`.")
        check_version(path, saved["format_version"], FORMAT_VERSION)
        if not saved["success"]:
            raise FormatError(f"{path} holds a fit that failed. {saved['failure']}")
        if saved["pc_convention"] != "bruker":
            raise FormatError(
                f"The centre in {path} must be in Bruker's convention. For another, give it as `pc` instead."
            )
        names = [field.name for field in fields(Detector)]
        for name in names:
            if saved.get(name) is None:
                raise FormatError(f"{path} has no {name}.")
        return Detector(**{name: saved[name] for name in names})
