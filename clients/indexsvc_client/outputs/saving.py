"""Saving a result's pictures and report, a calibration, a study, and a master pattern's picture.

Each function imports its plots as it runs, because matplotlib is slow to import.
"""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from indexsvc.files import PathLike
from indexsvc.forward import MasterPattern
from indexsvc.forward.io import emsoft
from indexsvc.guard import OutputKind
from indexsvc_client.calibration import outcome as calibration_file
from indexsvc_client.calibration.outcome import Calibration
from indexsvc_client.outputs.guard import (
    CALIBRATION,
    MASTER_PICTURE,
    REPORT,
    STUDY,
    STUDY_NAME,
    calibration_picture,
    check_output,
    result_picture,
)
from indexsvc_client.result.result import IndexResult
from indexsvc_client.studies.searches import outcome as study_file
from indexsvc_client.studies.searches.outcome import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_report(
    result: IndexResult, path: PathLike, *, pictures_beside: PathLike | None = None, wording: Callable[[str], str] = str
) -> None:
    """Write a result's report: one HTML page with its verdict, maps, decision tree, example patterns and settings.

    The page loads nothing and runs no script, so it can be sent as it is.

    Args:
        result: The result.
        path: The page, such as "result.html". An earlier report there is replaced. Any other file is kept as
            "result.backup-1.html" or the like, with a logged warning.
        pictures_beside: Also do `save_pictures` beside this file, without drawing the maps a second time.
        wording: Rewrites the verdict and each warning before it is shown. By default they are shown as they are.

    Raises:
        StorageError: A file cannot be written.

    Example:
        >>> from indexsvc_client import load_result, save_report
        >>> save_report(load_result("result.h5"), "report.html")
    """
    from indexsvc_client.viewer.report import report_page

    pictures = _pictures(result)
    if pictures_beside is not None:
        _write_pictures(pictures, Path(pictures_beside))
    page = report_page(result, pictures, wording)
    with REPORT.replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def save_pictures(result: IndexResult, beside: PathLike) -> list[Path]:
    """Write each map of a result, and its histograms, as a PNG file.

    One pattern, or a list of up to 12, has no maps. It gets "result_match.png": each pattern beside its simulation.

    Earlier pictures of those names are replaced. Any other file is kept as "result_ipf.backup-1.png" or the like, with
    a logged warning.

    Args:
        result: The result.
        beside: The file to name them after. Beside "result.h5" they are "result_ipf.png" and so on.

    Returns:
        Their paths.

    Raises:
        StorageError: A file cannot be written.
    """
    return _write_pictures(_pictures(result), Path(beside))


def save_calibration(calibration: Calibration, out: PathLike) -> Path:
    """Write a calibration for `load_calibrated_detector`, with the picture of `plot_calibration` beside it.

    Of a fit that failed only the picture is written, as NAME.failed.png, so an earlier good fit is left as it is.

    Args:
        calibration: From `calibrate`.
        out: The file, such as "calibration.json".

    Returns:
        The picture's path.

    Raises:
        InputError: The name does not end in .json, or a file that is not a calibration's is in the way.
        StorageError: A file cannot be written.
    """
    from indexsvc_client.plot.fitted_patterns import plot_calibration

    check_output(out, "calibration")
    picture = calibration_picture(Path(out), failed=bool(calibration.failure))
    _write_figure(plot_calibration(calibration), picture, CALIBRATION, calibration_file.FORMAT, dpi=110)
    if not calibration.failure:
        _write_json(calibration.summary(), Path(out), CALIBRATION)
    return picture


def save_study(study: Study, out: PathLike, recall: float = 0.98) -> Path:
    """Write a study's figures as JSON, with its three plots.

    Args:
        study: From `compare_searches`.
        out: The folder for comparison.json and the plots. It is made if need be.
        recall: The recall@1 and recall@k that are enough, from 0 to 1.

    Returns:
        The path of the JSON file.

    Raises:
        InputError: The recall is out of range, or a file that is not a study's is in the way.
        StorageError: A file cannot be written.
    """
    from indexsvc_client.plot.search_tradeoff import plot_disagreements, plot_quickest, plot_tradeoff

    check_output(out, "study")
    summary = Path(out) / f"{STUDY_NAME}.json"
    _write_json(study.summary(recall), summary, STUDY)
    figures = {
        "tradeoff": plot_tradeoff(study, recall),
        "quickest": plot_quickest(study, recall),
        "disagreements": plot_disagreements(study),
    }
    for name, figure in figures.items():
        picture = Path(out) / f"{STUDY_NAME}_{name}.png"
        _write_figure(figure, picture, STUDY, study_file.FORMAT, dpi=120, bbox_inches="tight")
    return summary


def save_master_picture(master: MasterPattern, out: PathLike) -> None:
    """Write the picture of `plot_master`.

    Args:
        master: The master pattern.
        out: The PNG file.

    Raises:
        InputError: A file that is not such a picture is in the way.
        StorageError: The file cannot be written.
    """
    from indexsvc_client.plot.hemispheres import plot_master

    MASTER_PICTURE.check(out)
    _write_figure(plot_master(master), Path(out), MASTER_PICTURE, emsoft.FORMAT, dpi=120)


def _pictures(result: IndexResult) -> dict[str, bytes]:
    """A result's PNG images by their names: its maps, or if it has none, its matches."""
    from indexsvc_client.plot.figure import png_bytes
    from indexsvc_client.plot.pictures import render_pictures
    from indexsvc_client.viewer.few_patterns import has_no_map
    from indexsvc_client.viewer.match_figure import match_figure

    return {"match": png_bytes(match_figure(result), 120)} if has_no_map(result) else render_pictures(result)


def _write_pictures(pictures: Mapping[str, bytes], beside: Path) -> list[Path]:
    paths = [beside.with_name(f"{beside.stem}_{name}.png") for name in pictures]
    kind = result_picture(beside)
    for path, png in zip(paths, pictures.values(), strict=True):
        with kind.replacing(path) as scratch:
            scratch.write_bytes(png)
    return paths


def _write_figure(figure: "Figure", path: Path, kind: OutputKind, mark: str, **options: Any) -> None:
    """Write a PNG file whose title is the mark by which the guard knows it as ours."""
    with kind.replacing(path) as scratch:
        figure.savefig(scratch, format="png", metadata={"Title": mark}, **options)


def _write_json(values: dict[str, Any], path: Path, kind: OutputKind) -> None:
    with kind.replacing(path) as scratch:
        scratch.write_text(json.dumps(values, indent=2), encoding="utf-8")
