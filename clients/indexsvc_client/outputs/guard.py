"""Telling what a file holds, and the kinds of output that `indexsvc.guard` protects other files from."""

import base64
from functools import partial
from pathlib import Path
from typing import Literal

from indexsvc.dictionary.store import LARGE_ARRAYS, MANIFEST
from indexsvc.errors import InputError
from indexsvc.files import PathLike, reading, writing
from indexsvc.forward.io import emsoft, emsoft_writer
from indexsvc.forward.io.loading import is_master
from indexsvc.guard import OutputKind, has_mark
from indexsvc_client.calibration import outcome as calibration
from indexsvc_client.exports.export import HDF5_SUFFIXES, MAP_EXPORT
from indexsvc_client.io.vendor_maps import is_map
from indexsvc_client.io.vendor_maps.other_formats import other_format
from indexsvc_client.result.journal import journal_path
from indexsvc_client.result.storage import check_result_path, is_result
from indexsvc_client.studies.searches import outcome as study

STUDY_NAME = "comparison"  # of the files in a study's folder
_REPORT_HEAD_BYTES = 4096  # A report's title ends within this many.

CALIBRATION = OutputKind("from a calibration", partial(has_mark, mark=calibration.FORMAT))
STUDY = OutputKind("from a comparison", partial(has_mark, mark=study.FORMAT))
MASTER_PICTURE = OutputKind("a master pattern's picture from indexsvc", partial(has_mark, mark=emsoft.FORMAT))
REPORT = OutputKind(
    "a report from indexsvc", partial(has_mark, mark=" · indexsvc report</title>", within_bytes=_REPORT_HEAD_BYTES)
)


def result_picture(result_path: Path) -> OutputKind:
    """The pictures beside a result. The first release did not mark them, but its report holds a copy of each."""
    from indexsvc_client.plot.figure import PICTURE_MARK  # matplotlib is slow to import.

    report = result_path.with_name(f"{result_path.stem}.html")

    def recognises(picture: Path) -> bool:
        if has_mark(picture, PICTURE_MARK):
            return True
        with reading(picture, "a picture"):
            if REPORT.is_foreign(report):
                return False
            return b"base64," + base64.b64encode(picture.read_bytes()) + b'"' in report.read_bytes()

    return OutputKind("a result's picture from indexsvc", recognises)


def file_kind(path: PathLike) -> Literal["dictionary", "result", "master", "map", "scan"]:
    """Tell from its content which function opens a file or folder.

    Args:
        path: The file or folder.

    Returns:
        "dictionary" for `open_dictionary`; "result" for `load_result`, also if its run is unfinished; "master" for
        `load_master`; or "map" for `read_map`. Anything else is "scan", and if it is none, `open_scan` says why.

    Example:
        >>> from indexsvc_client import file_kind
        >>> [file_kind(path) for path in ("nickel", "result.h5", "master.h5", "scan.h5")]
        ['dictionary', 'result', 'master', 'scan']
    """
    path = Path(path)
    if (path / MANIFEST).exists() or any((path / f"{name}.npy").exists() for name in LARGE_ARRAYS):
        return "dictionary"
    if is_result(path) or (not path.exists() and journal_path(path).exists()):
        return "result"
    if is_master(path) and not other_format(path):
        return "master"
    if path.is_file() and is_map(path):
        return "map"
    return "scan"


def check_output(out: PathLike, kind: Literal["result", "calibration", "study", "master", "export"]) -> None:
    """Before long work, refuse an output that would replace someone else's file.

    An earlier output of the same kind may be replaced. The pictures that go beside an output are checked with it,
    except those of a result. Of the files in the way of an export, only a vendor's map or one with an HDF5 ending is
    refused. A file that is not refused is not lost either: whatever writes there keeps it as NAME.backup-1.png or the
    like, and logs a warning.

    Args:
        out: Where the output is to go. For a study it is a folder.
        kind: What will write it: "result" (`save_result`), "calibration" (`save_calibration`), "study" (`save_study`),
            "master" (`simulate_master` and `save_master_picture`) or "export" (`export_result`).

    Raises:
        InputError: The name does not suit that kind of output, or another file is in the way.
    """
    checks = {
        "result": check_result_path,
        "calibration": _check_calibration,
        "study": _check_study,
        "master": _check_master,
        "export": _check_export,
    }
    if kind not in checks:
        raise InputError(f"The kind of output is one of {', '.join(checks)}, not {kind!r}.")
    checks[kind](Path(out))


def calibration_picture(path: Path, failed: bool) -> Path:
    """Where a calibration's picture goes. That of a failed fit does not replace that of an earlier good one."""
    return path.with_suffix(".failed.png" if failed else ".png")


def _check_calibration(path: Path) -> None:
    if path.suffix.lower() != ".json":
        raise InputError(f"`out` must be a .json file, which {path} is not.")
    for written in (path, calibration_picture(path, failed=False), calibration_picture(path, failed=True)):
        CALIBRATION.check(written)


def _check_study(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"`out` is a folder, which {folder} is not.")
    for written in (folder / f"{STUDY_NAME}.json", *folder.glob(f"{STUDY_NAME}_*.png")):
        STUDY.check(written)


def _check_master(path: Path) -> None:
    if path.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"`out` must be a .h5 file, which {path} is not.")
    emsoft_writer.check_replaceable(path)
    MASTER_PICTURE.check(path.with_suffix(".png"))


def _check_export(path: Path) -> None:
    with writing(path):
        exists = path.is_file()
    if exists and (path.suffix.lower() in HDF5_SUFFIXES or is_map(path)):
        MAP_EXPORT.check(path)
