"""The result file. docs/formats.md describes it."""

import json
from dataclasses import MISSING, fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import h5py
import numpy as np

from indexsvc import __version__
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike, check_version, first_bytes, has_hdf5_format, open_hdf5, reading, replacing
from indexsvc_client.analysis.classifier import PixelClass, Thresholds
from indexsvc_client.analysis.grains import Grains
from indexsvc_client.results import journal
from indexsvc_client.results.assembly import assemble
from indexsvc_client.results.result import Examples, IndexResult

FORMAT = "indexsvc result"
FORMAT_VERSION = 1
_CLASS_TYPE = h5py.enum_dtype({kind.name.lower(): kind.value for kind in PixelClass}, basetype="u1")
_GROUPS: dict[str, Any] = {"grains": Grains, "examples": Examples}
_OTHER_FIELDS = ("thresholds", "run", "warnings", *_GROUPS)


def is_result(path: PathLike) -> bool:
    """Whether a file is a result, or the journal of an unfinished one."""
    try:
        return first_bytes(path, len(journal.MAGIC)) == journal.MAGIC or has_hdf5_format(path, FORMAT)
    except FormatError:
        return False


def check_replaceable(path: PathLike) -> None:
    """Refuse an output path that is a folder or holds anything but a result."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path} is a folder. A result is a file, such as {target / 'result.h5'}.")
    if not target.exists() or is_result(target):
        return
    if not target.is_file() or target.stat().st_size:
        raise InputError(f"{path} exists and is not an indexsvc result, so it is left as it is. Choose another --out.")


def save_result(result: IndexResult, path: PathLike) -> None:
    """Write a result. An earlier one at `path` is replaced only once the new one is whole."""
    check_replaceable(path)
    run = result.run
    attributes: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"indexsvc {__version__}",
        "device": run["device"],
        "dictionary_fingerprint": run["dictionary"]["fingerprint"],
        **{name: value for name, value in run["settings"].items() if not isinstance(value, dict)},
        **{f"{name}_threshold": value for name, value in vars(result.thresholds).items()},
        "run": json.dumps(run),
        "warnings": json.dumps(result.warnings),
    }
    # Through a Python file, a full disk is an ordinary OSError. HDF5's own driver can fail again as it closes, and
    # crash.
    with replacing(path) as scratch, scratch.open("w+b") as stream:
        guarded = _FirstErrorFile(stream)
        with h5py.File(guarded, "w") as file:
            file.attrs.update({name: value for name, value in attributes.items() if value is not None})
            for name, values in result.arrays.items():
                file.create_dataset(name, data=values, dtype=_CLASS_TYPE if name == "pixel_class" else None)
            for group in _GROUPS:
                for name, values in vars(getattr(result, group) or SimpleNamespace()).items():
                    file[f"{group}/{name}"] = values
        if guarded.error:
            raise guarded.error


class _FirstErrorFile:
    """A file that keeps its first write error to itself, so that HDF5 can close cleanly."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        def guarded(*arguments: Any) -> Any:
            try:
                return 0 if self.error else getattr(self._stream, name)(*arguments)
            except OSError as error:
                self.error = error
                return 0

        return guarded


def load_result(path: PathLike) -> IndexResult:
    """Read a result file; or the journal (`RESULT.h5.partial`) of an unfinished run, as a result of its points."""
    if not Path(path).exists() and journal.journal_path(path).exists():
        raise FormatError(f"{path} was not finished. Finish it with --resume, or read {journal.journal_path(path)}.")
    if first_bytes(path, len(journal.MAGIC)) == journal.MAGIC:
        run, table, _ = journal.read_journal(Path(path))
        if not len(table):
            raise FormatError(f"{path} holds no points yet.")
        return assemble(table.in_scan_order(), run)
    with open_hdf5(path) as file, reading(path, "a result"):
        if str(file.attrs.get("format")) != FORMAT:
            raise FormatError(f"{path} is not an indexsvc result.")
        check_version(path, file.attrs["format_version"], FORMAT_VERSION)
        wanted = [field for field in fields(IndexResult) if field.name not in _OTHER_FIELDS]
        arrays = {
            field.name: file[field.name][()] for field in wanted if field.default is MISSING or field.name in file
        }
        if any(len(values) != len(arrays["row"]) for values in arrays.values()):
            raise FormatError(f"{path} is damaged: its datasets differ in length.")
        limits = {name: file.attrs.get(f"{name}_threshold") for name in vars(Thresholds())}
        return IndexResult(
            **arrays | {"pixel_class": arrays["pixel_class"].astype(np.uint8)},
            **{
                group: kind(**{field.name: file[group][field.name][()] for field in fields(kind)})
                for group, kind in _GROUPS.items()
                if group in file
            },
            thresholds=Thresholds(**{name: None if value is None else float(value) for name, value in limits.items()}),
            run=json.loads(file.attrs["run"]),
            warnings=tuple(json.loads(file.attrs["warnings"])),
        )
