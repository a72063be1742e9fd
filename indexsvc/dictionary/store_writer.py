"""Writing the files of a dictionary, in the format that `store` reads."""

import json
import threading
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from indexsvc import __version__
from indexsvc.arrays import Array
from indexsvc.compiled import for_spans
from indexsvc.compiled.codes import Codes
from indexsvc.dictionary.store import FORMAT, FORMAT_VERSION, MANIFEST, array_checksum, manifest_fingerprint
from indexsvc.files import map_npy


class RowWriter:
    """A `.npy` file whose rows are written in any order and from any thread.

    NumPy's `open_memmap` would keep the rows resident, and on a full disk it would end the process with a signal.
    """

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._path = path
        self._dtype = np.dtype(dtype)
        self._row_bytes = int(np.prod(shape[1:])) * self._dtype.itemsize
        header = {"descr": self._dtype.str, "fortran_order": False, "shape": shape}
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            self._header_bytes = file.tell()

    def write(self, first_row: int, rows: Array) -> None:
        """Write consecutive rows, starting at row number `first_row`."""
        with self._path.open("r+b") as file:
            file.seek(self._header_bytes + first_row * self._row_bytes)
            file.write(np.ascontiguousarray(rows, dtype=self._dtype).data)


class StoreWriter:
    """Makes a new folder, and fills it with a dictionary's arrays and then its manifest."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self._folder = folder

    def rows(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> RowWriter:
        """Start an array that will be written a block at a time."""
        return RowWriter(self._folder / f"{name}.npy", shape, dtype)

    def put(self, name: str, array: Array) -> None:
        """Write a whole array."""
        self.rows(name, array.shape, array.dtype).write(0, array)

    def put_codes(self, name: str, codes: Codes) -> None:
        """Write 8-bit vectors as the two arrays that `Dictionary.codes` reads."""
        self.put(f"{name}_codes", codes.values)
        self.put(f"{name}_scales", codes.scales)

    def get(self, name: str) -> Array:
        """Map an array that has been written, read-only."""
        return np.asarray(map_npy(self._folder / f"{name}.npy"))

    def finish(self, fields: dict[str, Any]) -> None:
        """Write the manifest: these fields, a record of every array, and the fingerprint."""
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **fields, "arrays": self._array_records()}
        manifest["fingerprint"] = manifest_fingerprint(manifest)
        manifest["written_by"] = f"indexsvc {__version__}"
        (self._folder / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")

    def _array_records(self) -> dict[str, dict[str, Any]]:
        """The shape, dtype and checksum of every array, in order of name."""
        largest_first = sorted(self._folder.iterdir(), key=lambda path: -path.stat().st_size)
        records = {}
        lock = threading.Lock()

        def record_array(span: slice) -> None:
            name = largest_first[span.start].stem
            array = self.get(name)
            record = {"shape": list(array.shape), "dtype": array.dtype.str, "xxh3_128": array_checksum(array)}
            with lock:
                records[name] = record

        for_spans(record_array, len(largest_first), 1, 1)
        return dict(sorted(records.items()))
