"""The detector's geometry, from flags and from a scan's file."""

from dataclasses import dataclass, replace

import click

from indexsvc.arrays import Shape
from indexsvc.errors import InputError
from indexsvc.forward import PC_CONVENTIONS, Detector
from indexsvc.forward.detector import bruker_pc
from indexsvc_cli.common.console import note
from indexsvc_cli.common.options import SHAPE, Numbers, group
from indexsvc_client import Scan
from indexsvc_client.analysis.binning import check_binnable

_MATCHED_SIDE = 60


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

    def detector(self, scan: Scan | None = None, shape: Shape | None = None) -> Detector:
        """The geometry: flags first, then the scan's file, then defaults. It prints where each part came from."""
        found = scan.metadata.detector if scan else None
        shape = self.shape or shape or (matched_shape(scan.pattern_shape) if scan else None)
        if shape is None:
            raise InputError(
                "The patterns' shape is missing. Give --shape ROWSxCOLS, or take it from a scan with --like."
            )
        if self.pc is None and found is None:
            cause = f"{scan} does not state its pattern centre" if scan else "The pattern centre is missing"
            raise InputError(f"{cause}. Give --pc X,Y,Z with --pc-convention.")
        if (self.pc is None) != (self.pc_convention is None):
            raise InputError(f"--pc and --pc-convention go together. The conventions are {', '.join(PC_CONVENTIONS)}.")
        detector = replace(found, shape=shape) if found else Detector(shape, (0.5, 0.5, 0.5))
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
        note(f"Geometry: {detector}.")
        parts = {"pattern centre": self.pc, "sample tilt": self.sample_tilt, "camera tilt": self.camera_tilt}
        if open_parts := [name for name, value in parts.items() if value is None]:
            note(f"{f'Found in {scan}' if found else 'Assumed'}: {', '.join(open_parts)}.")
        return detector


geometry_options = group(
    "geometry",
    GeometryOptions,
    click.option("--shape", type=SHAPE, help="The shape that is matched. Larger patterns are binned to it."),
    click.option("--pc", type=Numbers("X,Y,Z", float, 3, "0.42,0.21,0.5"), help="The pattern centre."),
    click.option(
        "--pc-convention", type=click.Choice(PC_CONVENTIONS, case_sensitive=False), help="Whose --pc that is."
    ),
    click.option("--pixel-size", type=float, metavar="MICRONS", help="For EMsoft's convention: the unbinned pixel."),
    click.option("--binning", type=float, metavar="FACTOR", help="For EMsoft's convention: from unbinned to --shape."),
    click.option("--sample-tilt", type=float, metavar="DEGREES", help="From horizontal.  [default: 70]"),
    click.option("--camera-tilt", type=float, metavar="DEGREES", help="Positive if it looks up.  [default: 0]"),
)
