"""The result file. docs/formats.md describes it."""

import json
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from indexsvc import __version__
from indexsvc.errors import FormatError, InputError
from indexsvc.files import (
    PathLike,
    check_name_length,
    check_version,
    first_bytes,
    has_hdf5_format,
    open_hdf5,
    reading,
    writing,
)
from indexsvc.guard import OutputKind
from indexsvc_client.classification.decision_tree import PixelClass, Thresholds
from indexsvc_client.classification.grains import Grains
from indexsvc_client.findings import Finding, from_stored_text
from indexsvc_client.grid.limits import check_claim
from indexsvc_client.result import journal
from indexsvc_client.result.additions import read_additions, write_additions
from indexsvc_client.result.columns import Column
from indexsvc_client.result.origin import Origin
from indexsvc_client.result.record import RunRecord, SettingsRecord
from indexsvc_client.result.result import OTHER_FIELDS, Examples, IndexResult, is_column
from indexsvc_client.result.sources import Sources

FORMAT = "indexsvc result"
FORMAT_VERSION = 1
# These datasets carry the names of their values.
_ENUM_TYPES = {
    name: h5py.enum_dtype({kind.name.lower(): kind.value for kind in kinds}, basetype="u1")
    for name, kinds in (("pixel_class", PixelClass), ("origin", Origin))
}
_GROUPS: dict[str, Any] = {"grains": Grains, "examples": Examples, "sources": Sources}
_ROOT_ATTRIBUTES = {
    *("format", "format_version", "written_by", "device", "dictionary_fingerprint", "run", "warnings", "findings"),
    *(field.name for field in fields(SettingsRecord)),
    *(f"{field.name}_threshold" for field in fields(Thresholds)),
}
# A dataset's label and unit are under the names that the CF conventions and NeXus give them.
_LABEL = "long_name"
_UNIT = "units"


def is_journal(path: PathLike) -> bool:
    """Whether a file is the journal of an unfinished run. A `FormatError` says why it cannot be read."""
    return first_bytes(path, len(journal.MAGIC)) == journal.MAGIC


def is_result(path: PathLike) -> bool:
    """Whether there is a result, or the journal of an unfinished one, at this path."""
    try:
        return is_journal(path) or has_hdf5_format(path, FORMAT)
    except FormatError:
        return False


_RESULT = OutputKind("an indexsvc result", is_result)


def check_result_path(path: PathLike, argument: str = "out") -> None:
    """Refuse an output path that is a folder or holds anything but a result. The error names `argument`."""
    target = Path(path)
    check_name_length(path, ".partial.previous" if argument == "out" else "")
    with writing(path):
        is_folder = target.is_dir()
    if is_folder:
        raise InputError(f"{path} is a folder. A result is a file, such as {target / 'result.h5'}.")
    _RESULT.check(path, argument)


def save_result(result: IndexResult, path: PathLike) -> None:
    """Write a result as an HDF5 file. An earlier result there is replaced only once the new one is whole.

    Args:
        result: The result.
        path: The file, such as "result.h5". Its folder is made if need be.

    Raises:
        InputError: Something other than a result is at `path`.
        StorageError: The file cannot be written.
    """
    write_result(result, path, keep_because=None)


def write_result(result: IndexResult, path: PathLike, keep_because: str | None) -> None:
    """`save_result`, with a reason to keep an earlier result as a backup. A journal at `path` is always kept."""
    check_result_path(path, "path")
    if is_result(path) and is_journal(path):
        keep_because = "is the journal of an unfinished run"
    # Through a Python file, a full disk is an ordinary OSError. HDF5's own driver can fail again as it closes, and
    # crash.
    with _RESULT.replacing(path, keep_because) as scratch, scratch.open("w+b") as stream:
        guarded = _FirstErrorFile(stream)
        with h5py.File(guarded, "w") as file:
            file.attrs.update(_attributes(result))
            for name, values in result.arrays.items():
                dataset = file.create_dataset(name, data=values, dtype=_ENUM_TYPES.get(name))
                if column := result.columns.get(name):
                    dataset.attrs.update({_LABEL: column.label, _UNIT: column.unit})
            for group in _GROUPS:
                if (content := getattr(result, group)) is not None:
                    for name, values in vars(content).items():
                        file[f"{group}/{name}"] = values
            if result._additions:
                write_additions(result._additions, file)
        if guarded.error:
            raise guarded.error


def _attributes(result: IndexResult) -> dict[str, Any]:
    record = result.run_record
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"indexsvc {__version__}",
        "device": record.device,
        "dictionary_fingerprint": record.dictionary.fingerprint,
        **record.settings.single_values(),
        **{f"{name}_threshold": value for name, value in vars(result.thresholds).items() if value is not None},
        "run": json.dumps(result.run),
        "warnings": json.dumps(result.warnings),
        "findings": json.dumps([asdict(found) for found in result.findings]),
    }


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


def _check_format(file: h5py.File, path: PathLike) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise FormatError(f"{path} is not an indexsvc result.")
    check_version(path, file.attrs["format_version"], FORMAT_VERSION)


def read_record(path: PathLike) -> RunRecord:
    """Read how a result was made, without its points."""
    with open_hdf5(path) as file, reading(path, "a result"):
        _check_format(file, path)
        return RunRecord.from_plain(json.loads(file.attrs["run"]))


def read_result_file(path: PathLike) -> IndexResult:
    """Read what `save_result` wrote."""
    with open_hdf5(path) as file, reading(path, "a result"):
        _check_format(file, path)

        names = _column_names(file)
        check_claim(path, max(len(file[name]) for name in names), file.id.get_filesize())
        values = {name: file[name][()] for name in names}
        if any(len(array) != len(values["row"]) for array in values.values()):
            raise FormatError(f"{path} is damaged: its datasets differ in length.")
        values |= {name: values[name].astype(np.uint8) for name in _ENUM_TYPES if name in values}

        if "grains" not in file and not (values["grain_id"] >= 0).any():  # Some files omit the group if it is empty.
            values["grains"] = Grains.none()
        for group, kind in _GROUPS.items():
            if group in file:
                values[group] = kind(**{field.name: file[group][field.name][()] for field in fields(kind)})
        thresholds = {field.name: file.attrs.get(f"{field.name}_threshold") for field in fields(Thresholds)}
        run = json.loads(file.attrs["run"])
        RunRecord.from_plain(run)  # A damaged record is refused here, and not when it is first used.
        warnings = tuple(json.loads(file.attrs["warnings"]))
        findings = (from_stored_text(text) for text in warnings)
        if "findings" in file.attrs:
            stored = json.loads(file.attrs["findings"])
            findings = (Finding(found["code"], found["severity"], found["text"]) for found in stored)
        return IndexResult(
            **values,
            thresholds=Thresholds(**{name: float(value) for name, value in thresholds.items() if value is not None}),
            run=run,
            warnings=warnings,
            findings=tuple(findings),
            columns={name: _column(file[name]) for name in names if {_LABEL, _UNIT} & file[name].attrs.keys()},
            _additions=read_additions(file, lambda path: _own_attributes(path, names)),
        )


def _column_names(file: h5py.File) -> list[str]:
    """The datasets that a result must have, those that it may have, and any other with numbers for each point."""
    arrays = [field for field in fields(IndexResult) if field.name not in OTHER_FIELDS]
    known = [field.name for field in arrays if field.default is MISSING or field.name in file]
    others = (name for name in file if name not in (*known, *OTHER_FIELDS, "self"))
    stored = (name for name in others if isinstance(file.get(name, getlink=True), h5py.HardLink))
    points = len(file["row"])
    return known + [name for name in stored if isinstance(file[name], h5py.Dataset) and is_column(file[name], points)]


def _column(dataset: h5py.Dataset) -> Column:
    name = dataset.name.removeprefix("/")
    label, unit = (dataset.attrs.get(key, default) for key, default in ((_LABEL, name), (_UNIT, "")))
    return Column(
        name, *(text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in (label, unit))
    )


def _own_attributes(path: str, columns: list[str]) -> set[str] | None:
    """The attributes that a result writes on the object at this path; None if it writes no such object."""
    name, _, member = path.removeprefix("/").partition("/")
    if not name:
        return _ROOT_ATTRIBUTES
    if name in _GROUPS:
        return set() if member in ("", *(field.name for field in fields(_GROUPS[name]))) else None
    return {_LABEL, _UNIT} if name in columns else None
