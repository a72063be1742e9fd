"""The stored dictionary: a folder of `.npy` arrays and a manifest. docs/formats.md lists them."""

import json
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.typing import DTypeLike

from indexsvc import __version__
from indexsvc.arrays import Array, spans
from indexsvc.compiled import for_spans
from indexsvc.compiled.codes import Codes
from indexsvc.dictionary.description import Description, phases_from_json
from indexsvc.dictionary.lattice import Cells
from indexsvc.dictionary.remainders import Entries, decode
from indexsvc.errors import FormatError, InputError
from indexsvc.files import PathLike, check_version, check_writable, map_npy, reading, release_pages
from indexsvc.forward import Detector, ForwardModel, MasterPattern

FORMAT = "indexsvc dictionary"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
_BULK = ("entry_codes", "entry_remainders", "reduced_codes", "fine_codes")


def is_dictionary(path: PathLike) -> bool:
    """Whether a folder's manifest says that it is a dictionary."""
    try:
        return json.loads((Path(path) / MANIFEST).read_bytes())["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False


def check_replaceable(path: PathLike) -> None:
    """Refuse an output path that holds anything but a dictionary."""
    check_writable(target := Path(path))
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not is_dictionary(target):
        raise InputError(f"{path} exists and is not a dictionary, so it is left as it is. Choose another --out.")
    with reading(path, "a dictionary"):
        own = {MANIFEST, *(f"{name}.npy" for name in json.loads((target / MANIFEST).read_bytes())["arrays"])}
    if others := sorted(child.name for child in target.iterdir() if child.name not in own and child.name[0] != "."):
        raise InputError(f"Replacing {path} would delete {others[0]}, which is not part of it. Move that away first.")


def _checksum(array: Array) -> str:
    digest, content = xxhash.xxh3_128(), array.reshape(-1).view(np.uint8)
    for span in spans(len(content), 1 << 26):
        digest.update(content[span].data)
    return digest.hexdigest()


def _fingerprint(manifest: Mapping[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key not in ("fingerprint", "written_by", "sources")}
    return xxhash.xxh3_128_hexdigest(json.dumps(content, sort_keys=True).encode())


class RowWriter:
    """A `.npy` file whose rows are written in any order, from any thread, without being held in memory."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._path, self._dtype = path, np.dtype(dtype)
        self._row_bytes = int(np.prod(shape[1:])) * self._dtype.itemsize
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": self._dtype.str, "fortran_order": False, "shape": shape}
            )
            self._start = file.tell()

    def write(self, first_row: int, rows: Array) -> None:
        with self._path.open("r+b") as file:
            file.seek(self._start + first_row * self._row_bytes)
            file.write(np.ascontiguousarray(rows, dtype=self._dtype).data)


class StoreWriter:
    """Fills a new folder with a dictionary's arrays, and its manifest last."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self._folder = folder

    def rows(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> RowWriter:
        return RowWriter(self._folder / f"{name}.npy", shape, dtype)

    def put(self, name: str, array: Array) -> None:
        self.rows(name, array.shape, array.dtype).write(0, array)

    def put_codes(self, name: str, codes: Codes) -> None:
        self.put(f"{name}_codes", codes.values)
        self.put(f"{name}_scales", codes.scales)

    def get(self, name: str) -> Array:
        return np.asarray(map_npy(self._folder / f"{name}.npy"))

    def finish(self, fields: dict[str, Any]) -> None:
        names = [path.stem for path in sorted(self._folder.iterdir(), key=lambda path: -path.stat().st_size)]
        records, lock = {}, threading.Lock()

        def record(span: slice) -> None:
            array = self.get(names[span.start])
            entry = {"shape": list(array.shape), "dtype": array.dtype.str, "xxh3_128": _checksum(array)}
            with lock:
                records[names[span.start]] = entry

        for_spans(record, len(names), 1, 1)
        manifest = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            **fields,
            "arrays": dict(sorted(records.items())),
        }
        manifest |= {"fingerprint": _fingerprint(manifest), "written_by": f"indexsvc {__version__}"}
        (self._folder / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")


@dataclass(frozen=True, eq=False)
class Dictionary:
    """An open dictionary. Its arrays are mapped read-only, and stay valid even if the folder is replaced."""

    path: Path
    description: Description
    manifest: Mapping[str, Any]
    arrays: dict[str, Array]

    @property
    def orientations(self) -> Array:
        """The quaternion (entries, 4) of each entry."""
        return self.arrays["orientations"]

    @property
    def size_bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def codes(self, name: str) -> Codes:
        return Codes(self.arrays[f"{name}_codes"], self.arrays[f"{name}_scales"])

    def cells(self, name: str) -> Cells:
        return Cells(self.arrays[f"{name}_members"], self.arrays[f"{name}_bounds"])

    @property
    def entries(self) -> Entries:
        return Entries(*self.codes("entry"), self.arrays["entry_remainders"])

    def preload(self, name: str) -> None:
        """Swap a mapped array for a copy in memory, which NumPy places on huge pages where the system has them."""
        stored = self.arrays[name]
        if not stored.flags.owndata:
            copy = np.empty_like(stored)
            for span in spans(len(stored), max(1, (1 << 25) // stored[0].nbytes)):
                copy[span] = stored[span]
                release_pages(stored)
            copy.flags.writeable = False
            self.arrays[name] = copy

    def compensated(self, ids: slice | Array, factors: Array | None = None, out: Array | None = None) -> Array:
        """Unit float32 entries (n, pixels) with the first principal component projected out.

        Each is multiplied by its factor, if there are any. `out` may have more columns, which are left as they are.
        """
        count, pixels, entries = self.description.entries, self.description.pixels, self.entries
        rows = np.arange(*ids.indices(count)) if isinstance(ids, slice) else np.array(ids, dtype=np.int64)
        if len(rows) and not 0 <= rows.min() <= rows.max() < count:
            raise IndexError(f"there are {count} entries")
        scaling = np.ones(len(rows), np.float32) if factors is None else np.array(factors, dtype=np.float32)
        target = np.empty((len(rows), pixels), np.float32) if out is None else out
        if len(target) != len(rows) or len(scaling) != len(rows) or target.shape[1] < pixels:
            raise ValueError(f"{len(rows)} entries of {pixels} pixels do not fit {target.shape}")
        for_spans(lambda span: decode(entries, rows[span], scaling[span], pixels, target[span]), len(rows), 2048, 64)
        return target

    def raw(self, ids: slice | Array) -> Array:
        """Unit entries (n, pixels) as they were simulated."""
        weights = self.arrays["raw_weights"][ids]
        return self.compensated(ids, weights[:, 0]) + weights[:, 1:] * self.arrays["background"]

    def patterns(self, ids: Array) -> Array:
        """The unit raw entries with these IDs as images (n, rows, columns), which are 0 outside the mask."""
        description = self.description
        images = np.zeros((len(ids), *description.shape), np.float32)
        images[:, description.mask] = self.raw(ids)
        return images

    def master(self, phase: int) -> MasterPattern | None:
        """The master pattern that a phase's entries came from; None if they were imported."""
        hemispheres = self.arrays.get(f"master_{phase}")
        if hemispheres is None:
            return None
        return MasterPattern(self.description.phases[phase], hemispheres, self.manifest["phases"][phase]["voltage_kv"])

    def verify(self, names: tuple[str, ...] | None = None) -> None:
        """Read the named arrays, or all, and raise `FormatError` if one differs from its checksum."""
        for name in self.arrays if names is None else names:
            if _checksum(self.arrays[name]) != self.manifest["arrays"][name]["xxh3_128"]:
                raise FormatError(
                    f"{self.path / name}.npy is damaged: its checksum is wrong. Build the dictionary again."
                )


def _read_manifest(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise FormatError(f"There is no dictionary at {path}. Make one with: indexsvc build --out {path} ...")
    if not (path / MANIFEST).is_file():
        raise FormatError(f"{path} is not a dictionary: a dictionary is a folder with a {MANIFEST}.")
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
    except ValueError as error:
        raise FormatError(f"{path / MANIFEST} is truncated or damaged. Build the dictionary again.") from error
    if manifest.get("format") != FORMAT:
        raise FormatError(f"{path} is not a dictionary: its {MANIFEST} belongs to something else.")
    check_version(path, manifest["format_version"], FORMAT_VERSION)
    if _fingerprint(manifest) != manifest["fingerprint"]:
        raise FormatError(f"{path / MANIFEST} was changed after it was written. Build the dictionary again.")
    return dict(manifest)


def open_dictionary(path: PathLike, name: str | None = None) -> Dictionary:
    """Open a stored dictionary without reading its entries. `name` defaults to the folder's."""
    path = Path(path)
    with reading(path, "a dictionary"):
        manifest = _read_manifest(path)
        arrays = {}
        for key, record in manifest["arrays"].items():
            array = arrays[key] = np.asarray(map_npy(path / f"{key}.npy"))
            if [list(array.shape), array.dtype.str] != [record["shape"], record["dtype"]]:
                raise FormatError(f"{path / key}.npy does not match the manifest. Build the dictionary again.")
        description = Description(
            name=name or path.resolve().name,
            fingerprint=manifest["fingerprint"],
            phases=phases_from_json(manifest["phases"]),
            phase_entries=tuple(phase["entries"] for phase in manifest["phases"]),
            mask=arrays["mask"],
            mean_pattern=arrays["mean_pattern"],
            detector=manifest["detector"] and Detector(**manifest["detector"]),
            grid=manifest["grid"],
            spacing_deg=manifest["spacing_deg"],
            model=ForwardModel(**manifest["model"]) if manifest.get("model") else None,
        )
        dictionary = Dictionary(path, description, manifest, arrays)
        # Kernels follow the stored IDs without checking them. Everything but the bulk is quick to verify.
        dictionary.verify(tuple(key for key in arrays if key not in _BULK))
        return dictionary
