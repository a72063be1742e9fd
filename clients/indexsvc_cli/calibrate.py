"""`indexsvc calibrate`"""

import json
import re
import shlex
from pathlib import Path

import click

from indexsvc.errors import IndexsvcError, InputError
from indexsvc.files import replacing
from indexsvc_cli.common.console import note, print_table, reporting
from indexsvc_cli.common.geometry import GeometryOptions, geometry_options
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.masters import MASTER_METAVAR, MasterChoices, kv_option
from indexsvc_cli.common.options import PATH, json_option, reference_option, scan_options
from indexsvc_cli.common.outputs import check_ours
from indexsvc_cli.common.settings import background_option, read_background
from indexsvc_client import ScanOptions, open_scan, read_map
from indexsvc_client.calibration import Calibration, calibrate
from indexsvc_client.calibration.outcome import FORMAT
from indexsvc_client.pictures.calibration import write_calibration_png


def _rows(fit: Calibration) -> list[tuple[str, str]]:
    centre = ", ".join(f"{value:.4f} ± {error:.4f}" for value, error in zip(fit.detector.pc, fit.pc_error, strict=True))
    tilt = "not fitted" if fit.tilt_error_deg is None else f"± {fit.tilt_error_deg:.2f}°"
    return [
        ("Pattern centre", f"{centre} in Bruker's convention"),
        ("For EDAX", ", ".join(f"{value:.4f}" for value in fit.detector.tsl_pc)),
        (
            "Camera tilt",
            f"{fit.detector.camera_tilt_deg:.2f}° {tilt}, with a sample tilt of {fit.detector.sample_tilt_deg:g}°",
        ),
        (
            "Patterns",
            f"{fit.used.sum()} of {len(fit.used)} matched, with a mean score of {fit.scores[fit.used].mean():.3f}",
        ),
    ]


@click.command(cls=Command)
@click.argument("path", metavar="SCAN", type=PATH)
@click.option("--master", metavar=MASTER_METAVAR, required=True, help="The scan's main phase, as for build.")
@kv_option
@click.option(
    "--out",
    type=PATH,
    metavar="FILE.json",
    help="The fit; its picture goes beside it.  [default: SCAN_calibration.json, here]",
)
@click.option("--patterns", default=9, show_default=True, help="How many to fit.")
@click.option("--fit-tilt", is_flag=True, help="Fit the camera tilt too. That takes known orientations.")
@reference_option
@background_option
@scan_options
@geometry_options
@json_option
def command(
    path: Path,
    master: str,
    kv: float | None,
    out: Path | None,
    patterns: int,
    fit_tilt: bool,
    reference: Path | None,
    background: str,
    scan_options: ScanOptions,
    geometry: GeometryOptions,
    as_json: bool,
) -> None:
    """Fit the pattern centre to a few patterns of a scan.

    The first guess is --pc, or else the file's. None is needed.
    """
    out = out or Path(re.sub(r"[*?]", "", path.absolute().stem) + "_calibration.json")
    if out.suffix.lower() != ".json":
        raise InputError(f"--out must be a .json file, which {out} is not.")
    picture, failed_picture = out.with_suffix(".png"), out.with_suffix(".failed.png")
    for written in (out, picture, failed_picture):
        check_ours(written, FORMAT, "a calibration")
    choice = MasterChoices.parse((master,), kv)
    with open_scan(path, scan_options) as scan:
        guessed = bool(geometry.pc or geometry.calibration or scan.detector)
        guess = geometry.detector(scan, needs_pc=False)
        with reporting() as progress:
            fit = calibrate(
                scan,
                choice.load(scan, guess.sample_tilt_deg, progress)[0],
                guess,
                search_all=not guessed,
                patterns=patterns,
                background=read_background(background),
                fit_tilt=fit_tilt,
                reference=read_map(reference) if reference else None,
                progress=progress,
            )
    text, picture = json.dumps(fit.summary(), indent=2), failed_picture if fit.failure else picture
    if as_json:
        click.echo(text)
    elif not fit.failure:
        print_table(_rows(fit))
    with replacing(picture) as scratch, scratch.open("wb") as file:
        write_calibration_png(fit, file)
    if fit.failure:  # An earlier good fit is left as it is.
        raise IndexsvcError(f"The fit failed. {fit.failure} {picture} shows the best attempt.")
    with replacing(out) as scratch:
        scratch.write_text(text, encoding="utf-8")
    for remark in (*fit.notes, *(f"Warning: {warning}" for warning in fit.warnings)):
        note(remark)
    words = ["indexsvc", "build", "--master", master, "--like", str(path), "--calibration", str(out), "--out", "DICT"]
    words += [] if kv is None else ["--kv", f"{kv:g}"]
    note(f"Wrote {out}. Look at {picture}, and then: {shlex.join(words)}")
