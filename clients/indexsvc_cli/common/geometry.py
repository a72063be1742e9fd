"""The detector's geometry, from flags and from a scan's file."""

import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import click

from indexsvc.arrays import Shape
from indexsvc.errors import InputError
from indexsvc.forward import PC_CONVENTIONS, Detector
from indexsvc.forward.detector import bruker_pc
from indexsvc_cli.common.console import note
from indexsvc_cli.common.options import PATH, SHAPE, Numbers, group
from indexsvc_client import Scan
from indexsvc_client.analysis.binning import check_binnable
from indexsvc_client.calibration import load_calibrated_detector

_MATCHED_SIDE = 60
_PC = Numbers("X,Y,Z", float, 3, "0.42,0.21,0.5")


def matched_shape(pattern_shape: Shape) -> Shape:
    """The shape to bin to by default: 60 pixels on the shorter side, or about that by a whole factor."""
    rows, cols = pattern_shape
    side = min(pattern_shape)
    if side < 1.25 * _MATCHED_SIDE:
        return pattern_shape
    factors = [f for f in range(2, side) if not (rows % f or cols % f) and abs(side / f - _MATCHED_SIDE) <= 8]
    factor = min(factors, key=lambda f: abs(side / f - _MATCHED_SIDE), default=side / _MATCHED_SIDE)
    return round(rows / factor), round(cols / factor)


@dataclass(frozen=True)
class GeometryOptions:
    shape: Shape | None
    pc: tuple[float, float, float] | None
    pc_convention: str | None
    pixel_size: float | None
    binning: float | None
    sample_tilt: float | None
    camera_tilt: float | None
    calibration: Path | None

    def detector(self, scan: Scan | None = None, shape: Shape | None = None, needs_pc: bool = True) -> Detector:
        """The geometry: flags first, then a calibration, then the scan's file, then defaults. It prints where each
        part came from."""
        found = scan.metadata.geometry if scan else {}
        origin = str(scan)
        if self.calibration:
            found, origin = asdict(load_calibrated_detector(self.calibration)), str(self.calibration)
            fitted = found.pop("shape")
            check_binnable(fitted, self.shape or matched_shape(fitted), origin)
            shape = shape or matched_shape(fitted)
        shape = self.shape or shape or (matched_shape(scan.pattern_shape) if scan else None)
        if shape is None:
            raise InputError(
                "The patterns' shape is missing. Give --shape ROWSxCOLS, or take it from a scan with --like."
            )
        missing = needs_pc and self.pc is None and "pc" not in found
        if missing and scan and sys.stdin.isatty() and sys.stderr.isatty():
            note(f"{scan} does not state its pattern centre. If you do not know it, indexsvc calibrate fits it.")
            pc = click.prompt("Pattern centre X,Y,Z", type=_PC, err=True)
            convention = click.prompt(
                "Its convention", type=click.Choice(PC_CONVENTIONS[:4], case_sensitive=False), err=True
            )
            return replace(self, pc=pc, pc_convention=convention).detector(scan, shape)
        if missing:
            cause = f"{scan} does not state its pattern centre" if scan else "The pattern centre is missing"
            raise InputError(f"{cause}. Give --pc X,Y,Z with --pc-convention, or fit it with indexsvc calibrate.")
        if (self.pc is None) != (self.pc_convention is None):
            raise InputError(f"--pc and --pc-convention go together. The conventions are {', '.join(PC_CONVENTIONS)}.")
        detector = replace(Detector(shape, (0.5, 0.5, 0.5)), **found)
        if scan:
            check_binnable(scan.pattern_shape, shape, str(scan))
        if self.pc and self.pc_convention:
            if self.pc_convention.startswith("emsoft") and self.binning is None:
                raise InputError(
                    "EMsoft's pattern centre needs the unbinned --pixel-size and the --binning to --shape."
                )
            detector = replace(
                detector, pc=bruker_pc(self.pc, self.pc_convention, shape, self.pixel_size, self.binning or 1)
            )
        given = {"sample_tilt_deg": self.sample_tilt, "camera_tilt_deg": self.camera_tilt}
        detector = replace(detector, **{name: value for name, value in given.items() if value is not None})  # type: ignore[arg-type]

        for text in scan.metadata.notes if scan else ():
            note(text)
        if needs_pc:
            note(f"Geometry: {detector}.")
        parts = {"pc": "pattern centre", "sample_tilt_deg": "sample tilt", "camera_tilt_deg": "camera tilt"}
        open_parts = [name for name, flag in zip(parts, (self.pc, *given.values()), strict=True) if flag is None]
        if stated := [parts[name] for name in open_parts if name in found]:
            note(f"Found in {origin}: {', '.join(stated)}.")
        if assumed := [name for name in open_parts if name not in found and name != "pc"]:
            flags = " or ".join(f"--{parts[name].replace(' ', '-')}" for name in assumed)
            values = ", ".join(f"{parts[name]} {getattr(detector, name):g}°" for name in assumed)
            note(f"Assumed: {values}. If that is wrong, so is every orientation: give {flags}.")
        return detector


geometry_options = group(
    "geometry",
    "Geometry",
    GeometryOptions,
    click.option("--calibration", type=PATH, metavar="FILE.json", help="Take the geometry from indexsvc calibrate."),
    click.option("--shape", type=SHAPE, help="The shape that is matched. Larger patterns are binned to it."),
    click.option("--pc", type=_PC, help="The pattern centre."),
    click.option(
        "--pc-convention", type=click.Choice(PC_CONVENTIONS, case_sensitive=False), help="Whose --pc that is."
    ),
    click.option("--pixel-size", type=float, metavar="MICRONS", help="For EMsoft's convention: the unbinned pixel."),
    click.option("--binning", type=float, metavar="FACTOR", help="For EMsoft's convention: from unbinned to --shape."),
    click.option("--sample-tilt", type=float, metavar="DEGREES", help="From horizontal.  [default: 70]"),
    click.option("--camera-tilt", type=float, metavar="DEGREES", help="Positive if it looks up.  [default: 0]"),
)
