"""The stored dictionary: a folder of `.npy` arrays and a manifest. docs/formats.md lists them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from indexsvc.arrays import Array, spans
from indexsvc.compiled import for_spans
from indexsvc.compiled.codes import Codes
from indexsvc.dictionary.array_file import ArrayFile, damaged
from indexsvc.dictionary.description import Description, phases_from_json
from indexsvc.dictionary.lattice import Cells
from indexsvc.dictionary.remainders import Entries, decode
from indexsvc.errors import InputError
from indexsvc.files import PathLike, check_writable, reading, release_pages
from indexsvc.forward import Detector, ForwardModel, MasterPattern
from indexsvc.forward.cap import Cap

FORMAT = "indexsvc dictionary"
FORMAT_VERSION = 1  # of a dictionary for one detector
RINGS_FORMAT_VERSION = 2  # of a ring dictionary, and so the newest that is read
RINGS = "rings"  # the "kind" in a ring dictionary's manifest
MANIFEST = "manifest.json"
RECIPE = "recipe"  # an optional field of a manifest, which stands for the dictionary in place of its "fingerprint"

# These are mapped, and checked before their first use. The others are read and checked when a dictionary is opened.
LARGE_ARRAYS = ("entry_codes", "entry_remainders", "reduced_codes", "fine_codes")
# These fields of a manifest do not describe the content.
_OUTSIDE_FINGERPRINT = ("fingerprint", "written_by", "sources")

_CHECKSUM_BLOCK_BYTES = 1 << 26
_PRELOAD_BLOCK_BYTES = 1 << 25
_MAX_DECODE_BLOCK = 2048  # entries that one core unpacks at a time
_MIN_DECODE_BLOCK = 64


def is_dictionary(path: PathLike) -> bool:
    """Whether `path` is a folder whose manifest says that it is a dictionary."""
    try:
        return json.loads((Path(path) / MANIFEST).read_bytes())["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False


def own_files(folder: Path) -> set[str]:
    """The names of the files that make up the dictionary in a folder; none if it holds no dictionary."""
    if not is_dictionary(folder):
        return set()
    with reading(folder, "a dictionary"):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        return {MANIFEST, *(f"{name}.npy" for name in manifest["arrays"])}


def check_replaceable(path: PathLike) -> None:
    """Check that an output path is new, an empty folder, or a dictionary. Hidden files in a dictionary are allowed.

    Raises:
        InputError: Something else is there, or the dictionary's folder holds other files too.
        StorageError: The path cannot be written.
    """
    target = Path(path)
    check_writable(target)
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not is_dictionary(target):
        raise InputError(f"{path} exists and is not a dictionary, so it is left as it is. Choose another `out`.")
    visible_files = {child.name for child in target.iterdir() if not child.name.startswith(".")}
    others = sorted(visible_files - own_files(target))
    if others:
        raise InputError(f"Replacing {path} would delete {others[0]}, which is not part of it. Move that away first.")


def array_checksum(array: Array) -> str:
    """The 128-bit XXH3 of an array's bytes, in hexadecimal."""
    digest = xxhash.xxh3_128()
    content = array.reshape(-1).view(np.uint8)
    for span in spans(len(content), _CHECKSUM_BLOCK_BYTES):
        digest.update(content[span].data)
    return digest.hexdigest()


def manifest_fingerprint(manifest: Mapping[str, Any]) -> str:
    """A digest of a manifest. The manifest holds every array's checksum, so this covers the whole dictionary."""
    content = {key: value for key, value in manifest.items() if key not in _OUTSIDE_FINGERPRINT}
    return xxhash.xxh3_128_hexdigest(json.dumps(content, sort_keys=True).encode())


@dataclass(frozen=True, eq=False)
class Dictionary:
    """An open dictionary, as `open_dictionary`, `build_dictionary` and the importers give it.

    Each entry has two forms, both of unit length over the pixels inside the detector mask. The raw entry is the
    pattern as it was simulated. The compensated entry has the background, which is the dictionary's first principal
    component, projected out. A ring dictionary, which has a `description.cap`, holds patterns of one row: the values
    along its cap's directions. It has no `codes`, `cells` or `entries`.

    The arrays are read-only. The large ones are mapped, and are read from disk as they are needed. They stay valid if a
    new build replaces the folder. Whatever reads the entries, other than through `arrays`, raises `FormatError` if
    their files are damaged, and `DictionaryChangedError` if they have been written to since their first use.

    Attributes:
        path: The folder.
        description: The phases, the detector, the mask and the number of entries.
        manifest: The content of manifest.json.
        arrays: Every stored array, by the name that docs/formats.md gives it.

    Example:
        >>> import numpy as np
        >>> from indexsvc.dictionary import open_dictionary
        >>> dictionary = open_dictionary("nickel")
        >>> ids = np.array([0, 100, 200])
        >>> dictionary.patterns(ids).shape
        (3, 60, 60)
        >>> dictionary.orientations[ids].shape
        (3, 4)
    """

    path: Path
    description: Description
    manifest: Mapping[str, Any]
    arrays: dict[str, Array]
    _files: dict[str, ArrayFile] = field(default_factory=dict, init=False, repr=False)  # of the mapped arrays

    def __reduce__(self) -> tuple[Any, ...]:
        check_files(self)  # A pickle holds the arrays themselves, and not the open files.
        return type(self), (self.path, self.description, self.manifest, self.arrays)

    def _checked(self, name: str) -> Array:
        """An array, once its file is known to be right."""
        if name in self._files:
            self._files[name].check()
        return self.arrays[name]

    @property
    def orientations(self) -> Array:
        """float64 (entries, 4): the unit quaternions (w, x, y, z) that take the sample frame to the crystal frame."""
        return self.arrays["orientations"]

    @property
    def size_bytes(self) -> int:
        """The size of all the arrays together."""
        return sum(array.nbytes for array in self.arrays.values())

    def codes(self, name: str) -> Codes:
        """One of the sets of 8-bit vectors that searches read.

        Args:
            name: "entry" for the compensated entries, "component" for the principal components, "reduced" for the
                entries in those components, or "coarse" or "fine" for the means of the cells in them.

        Returns:
            The values, uint8 (vectors, width), and their scales, float32 (vectors,).

        Raises:
            KeyError: There is no such set.
        """
        return Codes(self._checked(f"{name}_codes"), self.arrays[f"{name}_scales"])

    def cells(self, name: str) -> Cells:
        """The entries, grouped into cells of similar orientation for the fast search.

        Args:
            name: "coarse" or "fine".

        Returns:
            The IDs of each cell's members.

        Raises:
            KeyError: There are no such cells.
        """
        return Cells(self.arrays[f"{name}_members"], self.arrays[f"{name}_bounds"])

    @property
    def entries(self) -> Entries:
        """The compensated entries as they are stored, in 16 bits. Their number is `description.entries`."""
        return Entries(*self.codes("entry"), self._checked("entry_remainders"))

    def preload(self, name: str) -> None:
        """Replace a mapped array by a copy in memory, which NumPy places on huge pages where the system has them.

        Args:
            name: A key of `arrays`. Nothing happens if that array is already in memory.

        Raises:
            KeyError: There is no such array.
        """
        stored = self._checked(name)
        if name not in self._files or stored is not self._files[name].mapped:
            return
        copy = np.empty_like(stored)
        rows_per_block = max(1, _PRELOAD_BLOCK_BYTES // stored[0].nbytes)
        for span in spans(len(stored), rows_per_block):
            copy[span] = stored[span]
            release_pages(stored)
        self._files[name].check()
        copy.flags.writeable = False
        self.arrays[name] = copy

    def compensated(self, ids: slice | Array, factors: Array | None = None, out: Array | None = None) -> Array:
        """Unpack entries with the background projected out.

        Args:
            ids: Entry IDs (n,), or a slice of them.
            factors: Floats (n,) to multiply the entries by. Without them each entry has unit length.
            out: A float32 array (n, at least pixels) to fill. Any further columns are left as they are.

        Returns:
            float32 (n, pixels), over the pixels inside the detector mask; or `out`, if it is given.

        Raises:
            IndexError: An ID is negative or beyond the last entry.
            ValueError: `factors` or `out` does not fit the number of IDs or of pixels.
        """
        count = self.description.entries
        pixels = self.description.pixels
        rows = self._rows(ids)
        if len(rows) and not 0 <= rows.min() <= rows.max() < count:
            raise IndexError(f"An entry ID is out of range: there are {count} entries.")
        scaling = np.ones(len(rows), np.float32) if factors is None else np.array(factors, dtype=np.float32)
        target = np.empty((len(rows), pixels), np.float32) if out is None else out
        if len(target) != len(rows) or len(scaling) != len(rows) or target.shape[1] < pixels:
            raise ValueError(
                f"{len(rows)} entries of {pixels} pixels do not fit {len(scaling)} factors and an output of shape "
                f"{target.shape}."
            )
        self._unpack(rows, scaling, target)
        check_files(self)
        return target

    def _rows(self, ids: slice | Array) -> Array:
        return np.arange(*ids.indices(self.description.entries)) if isinstance(ids, slice) else np.array(ids, np.int64)

    def _unpack(self, rows: Array, factors: Array, out: Array) -> None:
        entries = self.entries
        pixels = self.description.pixels

        def decode_block(span: slice) -> None:
            decode(entries, rows[span], factors[span], pixels, out[span])

        for_spans(decode_block, len(rows), _MAX_DECODE_BLOCK, _MIN_DECODE_BLOCK)

    def raw_weights(self, ids: slice | Array) -> Array:
        """How much of each raw entry is its compensated form, and how much is the background.

        Args:
            ids: Entry IDs of any shape, or a slice of them.

        Returns:
            float32 (..., 2): the two weights.
        """
        return self.arrays["raw_weights"][ids]

    def raw(self, ids: slice | Array) -> Array:
        """Unpack entries as they were simulated, with their background.

        Args:
            ids: Entry IDs (n,), or a slice of them.

        Returns:
            float32 (n, pixels), over the pixels inside the detector mask. Each row has unit length.

        Raises:
            IndexError: An ID is negative or beyond the last entry.
        """
        weights = self.raw_weights(ids)
        return self.compensated(ids, weights[:, 0]) + weights[:, 1:] * self.arrays["background"]

    def patterns(self, ids: Array) -> Array:
        """The raw entries as images, to look at or to compare with measured patterns.

        Args:
            ids: Entry IDs (n,).

        Returns:
            float32 (n, rows, columns). Each image has unit length, and is 0 outside the detector mask.

        Raises:
            IndexError: An ID is negative or beyond the last entry.
        """
        description = self.description
        images = np.zeros((len(ids), *description.shape), np.float32)
        images[:, description.mask] = self.raw(ids)
        return images

    def master(self, phase: int) -> MasterPattern | None:
        """The master pattern that a phase's entries were projected from.

        Args:
            phase: A position in `description.phases`.

        Returns:
            The master pattern, averaged over energy and with the dictionary's polarity; None if the entries were
            imported or there is no such phase.
        """
        hemispheres = self.arrays.get(f"master_{phase}")
        if hemispheres is None:
            return None
        description = self.description
        voltage_kv = self.manifest["phases"][phase]["voltage_kv"]
        polarity = description.model.polarity if description.model else "emsoft"
        return MasterPattern(description.phases[phase], hemispheres, voltage_kv, polarity=polarity)

    def verify(self, names: tuple[str, ...] | None = None) -> None:
        """Read arrays in full, and compare them with the checksums in the manifest, even if they have passed before.

        Args:
            names: Keys of `arrays`. By default all are verified.

        Raises:
            FormatError: An array is damaged.
            KeyError: There is no such array.
        """
        for name in self.arrays if names is None else names:
            if name in self._files:
                self._files[name].verify()
            elif array_checksum(self.arrays[name]) != self.manifest["arrays"][name]["xxh3_128"]:
                raise damaged(self.path / f"{name}.npy")


def check_files(dictionary: Dictionary) -> None:
    """Make sure that every mapped array is right. Call it before a search, and again before its answer is given.

    Raises:
        FormatError: A file was damaged before its first use.
        DictionaryChangedError: A file has been written to since.
    """
    for file in dictionary._files.values():
        file.check()


def describe_manifest(name: str, manifest: Mapping[str, Any], arrays: Mapping[str, Array]) -> Description:
    """The description of the dictionary that has this manifest and these arrays."""
    return Description(
        name=name,
        fingerprint=manifest.get(RECIPE, manifest["fingerprint"]),
        phases=phases_from_json(manifest["phases"]),
        phase_entries=tuple(phase["entries"] for phase in manifest["phases"]),
        mask=arrays["mask"],
        mean_pattern=arrays["mean_pattern"],
        detector=Detector(**manifest["detector"]) if manifest["detector"] else None,
        grid=manifest["grid"],
        spacing_deg=manifest["spacing_deg"],
        model=ForwardModel(**manifest["model"]) if manifest.get("model") else None,
        cap=Cap(**manifest["cap"]) if "cap" in manifest else None,
    )
