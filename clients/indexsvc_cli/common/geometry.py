"""The detector's geometry, from flags and from a scan's file."""

import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import click

from indexsvc.arrays import Shape
from indexsvc.errors import InputError
from indexsvc.forward import PC_CONVENTIONS, Detector
from indexsvc.forward.detector import bruker_pc
from indexsvc_cli.common.console import note
from indexsvc_cli.common.options import PATH, SHAPE, Numbers, group
from indexsvc_client import Geometry, Scan, calibrated_detector, calibrated_geometry, matched_shape

_PC = Numbers("X,Y,Z", float, 3, "0.42,0.21,0.5")
_TILTS = {"sample_tilt_deg": "sample tilt", "camera_tilt_deg": "camera tilt"}


@dataclass(frozen=True)
class GeometryOptions:
    """The options that state a geometry, under the names of their flags."""

    shape: Shape | None
    pc: tuple[float, float, float] | None
    pc_convention: str | None
    pixel_size: float | None
    binning: float | None
    sample_tilt: float | None
    camera_tilt: float | None
    azimuth: float | None
    twist: float | None
    calibration: Path | None

    def detector(self, scan: Scan | None = None, shape: Shape | None = None, needs_pc: bool = True) -> Detector:
        """The geometry: from the flags first, then a calibration or else the scan's file, then the defaults.

        It prints where each part came from, and at a terminal asks for a pattern centre that is missing.

        Args:
            scan: The scan that the geometry is for, if there is one.
            shape: The shape to match, unless --shape is given. The default suits the calibration or the scan.
            needs_pc: If False, a missing pattern centre is taken as (0.5, 0.5, 0.5).
        """
        stated = scan.metadata.geometry if scan else {}
        origin = str(scan)
        if self.calibration:
            stated = asdict(calibrated_detector(self.calibration))
            origin = str(self.calibration)
            suitable = matched_shape(stated.pop("shape"), self.shape, source=origin)
            shape = shape or suitable
        shape = self.shape or shape
        if scan:
            shape = matched_shape(scan.pattern_shape, shape, source=str(scan))
        if shape is None:
            raise InputError(
                "The patterns' shape is missing. Give --shape ROWSxCOLS, or take it from a scan with --like."
            )
        if needs_pc and self.pc is None and "pc" not in stated:
            return self._with_asked_pc(scan).detector(scan, shape)

        given = self._given(shape, scan)
        detector = replace(Detector(shape, (0.5, 0.5, 0.5)), **stated | given)
        for text in scan.metadata.notes if scan else ():
            note(text)
        if needs_pc:
            note(f"Geometry: {detector}.")
        _note_sources(detector, given, stated, origin)
        return detector

    def for_rings(self, fit: bool) -> Geometry:
        """What these options say of a run with a ring dictionary. The flags override a calibration."""
        self._check_pc()
        given: dict[str, Any] = {}
        if self.pc and self.pc_convention:
            given |= {
                "pc": self.pc,
                "pc_convention": self.pc_convention,
                "pixel_um": self.pixel_size,
                "binning": self.binning or 1,
            }
        calibrated = calibrated_geometry(self.calibration) if self.calibration else Geometry()
        return replace(calibrated, fit=fit, shape=self.shape, **given | self._angles())

    def _with_asked_pc(self, scan: Scan | None) -> "GeometryOptions":
        """These options with a pattern centre from the user at the terminal; with no one to ask, an error."""
        if not (scan and sys.stdin.isatty() and sys.stderr.isatty()):
            cause = f"{scan} does not state its pattern centre" if scan else "The pattern centre is missing"
            raise InputError(f"{cause}. Give --pc X,Y,Z with --pc-convention, or fit it with indexsvc calibrate.")
        note(f"{scan} does not state its pattern centre. If you do not know it, indexsvc calibrate fits it.")
        pc = click.prompt("Pattern centre X,Y,Z", type=_PC, err=True)
        conventions = [name for name in PC_CONVENTIONS if not name.startswith("emsoft")]  # Those need more answers.
        convention = click.prompt("Its convention", type=click.Choice(conventions, case_sensitive=False), err=True)
        return replace(self, pc=pc, pc_convention=convention)

    def _check_pc(self) -> None:
        if (self.pc is None) != (self.pc_convention is None):
            raise InputError(f"--pc and --pc-convention go together. The conventions are {', '.join(PC_CONVENTIONS)}.")
        if self.pc_convention and self.pc_convention.startswith("emsoft") and self.binning is None:
            raise InputError("EMsoft's pattern centre needs the unbinned --pixel-size and the patterns' --binning.")

    def _angles(self) -> dict[str, Any]:
        """The angles of a `Detector` that the flags give."""
        angles = {
            "sample_tilt_deg": self.sample_tilt,
            "camera_tilt_deg": self.camera_tilt,
            "azimuth_deg": self.azimuth,
            "twist_deg": self.twist,
        }
        return {name: value for name, value in angles.items() if value is not None}

    def _given(self, shape: Shape, scan: Scan | None) -> dict[str, Any]:
        """The fields of a `Detector` that the flags give."""
        self._check_pc()
        given = self._angles()
        if self.pc and self.pc_convention:
            if scan and not self.shape and self.pc_convention.startswith("emsoft"):
                shape = scan.pattern_shape
            given["pc"] = bruker_pc(self.pc, self.pc_convention, shape, self.pixel_size, self.binning or 1)
        return given


def _note_sources(detector: Detector, given: dict[str, Any], stated: dict[str, Any], origin: str) -> None:
    """Say which parts of the geometry came from a file, and which are only assumed."""
    parts = {"pc": "pattern centre", **_TILTS}
    parts |= {name: name.removesuffix("_deg") for name in ("azimuth_deg", "twist_deg") if stated.get(name)}
    if found := [words for name, words in parts.items() if name in stated and name not in given]:
        note(f"Found in {origin}: {', '.join(found)}.")
    if assumed := {name: words for name, words in _TILTS.items() if name not in stated and name not in given}:
        flags = " or ".join(f"--{words.replace(' ', '-')}" for words in assumed.values())
        values = ", ".join(f"{words} {getattr(detector, name):g}°" for name, words in assumed.items())
        note(f"Assumed: {values}. If that is wrong, so is every orientation: give {flags}.")


geometry_options = group(
    "geometry",
    "Geometry",
    GeometryOptions,
    click.option(
        "--calibration",
        type=PATH,
        metavar="RESULT.h5|FILE.json",
        help="Take the geometry and the camera from a good scan's result, or from indexsvc calibrate.",
    ),
    click.option("--shape", type=SHAPE, help="The shape that is matched. Larger patterns are binned to it."),
    click.option("--pc", type=_PC, help="The pattern centre."),
    click.option(
        "--pc-convention", type=click.Choice(PC_CONVENTIONS, case_sensitive=False), help="Whose --pc that is."
    ),
    click.option("--pixel-size", type=float, metavar="MICRONS", help="For EMsoft's convention: the unbinned pixel."),
    click.option(
        "--binning",
        type=float,
        metavar="FACTOR",
        help="For EMsoft's convention: that of the stored patterns, or of --shape.",
    ),
    click.option("--sample-tilt", type=float, metavar="DEGREES", help="From horizontal.  [default: 70]"),
    click.option("--camera-tilt", type=float, metavar="DEGREES", help="Positive if it looks up.  [default: 0]"),
    click.option(
        "--azimuth",
        type=float,
        metavar="DEGREES",
        help="About the screen's vertical axis, with kikuchipy's sign.  [default: 0]",
    ),
    click.option(
        "--twist", type=float, metavar="DEGREES", help="About the screen's normal, with kikuchipy's sign.  [default: 0]"
    ),
)
