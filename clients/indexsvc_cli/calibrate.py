"""`indexsvc calibrate`: fit the pattern centre to a few patterns of a scan."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import click

from indexsvc.errors import IndexsvcError
from indexsvc_cli.common.console import note, print_json, print_table, print_warnings, reporting
from indexsvc_cli.common.flags import with_flags
from indexsvc_cli.common.geometry import GeometryOptions, geometry_options
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.masks import camera_mask
from indexsvc_cli.common.masters import MASTER_METAVAR, MasterChoices, kv_option, polarity_option
from indexsvc_cli.common.options import PATH, json_option, reference_option, scan_options
from indexsvc_cli.common.settings import background_option, read_background
from indexsvc_client import (
    Calibration,
    ScanOptions,
    calibrate,
    check_output,
    describe,
    open_scan,
    read_map,
    save_calibration,
)


@click.command(cls=Command)
@click.argument("path", metavar="SCAN", type=PATH)
@click.option("--master", metavar=MASTER_METAVAR, required=True, help="The scan's main phase, as for build.")
@kv_option
@polarity_option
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
@click.option("--mask", metavar="circle|none|FILE", help="The pixels to fit.  [default: the screen that is found]")
@scan_options
@geometry_options
@json_option
def command(
    path: Path,
    master: str,
    kv: float | None,
    polarity: str | None,
    out: Path | None,
    patterns: int,
    fit_tilt: bool,
    reference: Path | None,
    background: str,
    mask: str | None,
    scan_options: ScanOptions,
    geometry: GeometryOptions,
    as_json: bool,
) -> None:
    """Fit the pattern centre to a few patterns of a scan.

    The first guess is --pc, or else the file's. None is needed.
    """
    out = out or Path(re.sub(r"[*?]", "", path.absolute().stem) + "_calibration.json")
    check_output(out, "calibration")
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
                background=read_background(background, scan_options),
                mask=camera_mask(mask, scan) if mask else None,
                fit_tilt=fit_tilt,
                reference=read_map(reference) if reference else None,
                polarity=polarity or "physical",
                progress=progress,
            )
    fit = _with_flag_messages(fit)
    if as_json:
        print_json(fit.summary())
    elif not fit.failure:
        print_table(describe(fit))
    picture = save_calibration(fit, out)
    if fit.failure:
        raise IndexsvcError(f"The fit failed. {fit.failure} {picture} shows the best attempt.")
    for remark in fit.notes:
        note(remark)
    print_warnings(fit.warnings)
    build = ["indexsvc", "build", "--master", master, "--like", str(path), "--calibration", str(out), "--out", "DICT"]
    if kv is not None:
        build += ["--kv", f"{kv:g}"]
    if polarity:
        build += ["--polarity", polarity]
    if mask:
        build += ["--mask", mask]
    corrections = ["--flip", scan_options.flip] if scan_options.flip else []
    if scan_options.invert_contrast:
        corrections.append("--invert-contrast")
    if corrections:
        note(f"Give {shlex.join(corrections)} to every command that reads this scan.")
    note(f"Wrote {out}. Look at {picture}, and then: {shlex.join(build + corrections)}")


def _with_flag_messages(fit: Calibration) -> Calibration:
    return replace(
        fit,
        failure=with_flags(fit.failure) if fit.failure else None,
        notes=tuple(map(with_flags, fit.notes)),
        warnings=tuple(map(with_flags, fit.warnings)),
    )
