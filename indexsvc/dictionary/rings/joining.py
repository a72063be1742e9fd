"""Joining ring dictionaries, so that their phases are searched together."""

from collections.abc import Mapping, Sequence

import numpy as np
import xxhash

from indexsvc.arrays import Array
from indexsvc.compiled.vectors import aligned_zeros
from indexsvc.dictionary.description import distinct_names
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.dictionary.store import RECIPE, Dictionary, describe_manifest
from indexsvc.errors import InputError

#: What stands between the names of joined dictionaries.
JOINER = "+"
#: The most phases that are searched together.
MAX_PHASES = 32
#: The most entries. IDs are 32-bit, and a table of their orientations takes 32 bytes for each.
MAX_JOINED_ENTRIES = 40_000_000


def join_dictionaries(dictionaries: Sequence[Dictionary]) -> Dictionary:
    """Join ring dictionaries in memory, so that one search covers all their phases.

    Args:
        dictionaries: Open ring dictionaries of the same grid. Their phases are numbered in this order.

    Returns:
        A dictionary whose name is theirs with "+" between them, and whose `path` is that of the first. A single
        dictionary is returned as it is.

    Raises:
        InputError: There is none, one is for a fixed detector, one is given twice, their grids or polarities differ, or
            together they have over 32 phases or 40 million entries.
    """
    if len(dictionaries) == 1:
        return dictionaries[0]
    check_joinable(dictionaries)
    first = dictionaries[0]
    records = [record for dictionary in dictionaries for record in dictionary.manifest["phases"]]
    names = distinct_names([record["name"] for record in records])
    fingerprints = " ".join(dictionary.description.fingerprint for dictionary in dictionaries)
    shared = (_with_a_sign(dictionaries) or dictionaries)[0].manifest
    manifest = {
        **{key: value for key, value in shared.items() if key != RECIPE},
        "phases": [record | {"name": name} for record, name in zip(records, names, strict=True)],
        "arrays": {},
        "fingerprint": xxhash.xxh3_128_hexdigest(fingerprints.encode()),
    }
    arrays = joined_arrays([dictionary.arrays for dictionary in dictionaries])
    name = JOINER.join(dictionary.description.name for dictionary in dictionaries)
    return RingDictionary(first.path, describe_manifest(name, manifest, arrays), manifest, arrays)


def _with_a_sign(dictionaries: Sequence[Dictionary]) -> list[Dictionary]:
    """The dictionaries whose polarity matters."""
    return [own for own in dictionaries if not all(phase.is_centrosymmetric for phase in own.description.phases)]


def check_joinable(dictionaries: Sequence[Dictionary]) -> None:
    """Raise the `InputError` that `join_dictionaries` would."""
    if not dictionaries:
        raise InputError("Name at least one phase.")
    descriptions = [dictionary.description for dictionary in dictionaries]
    first = descriptions[0]
    for number, description in enumerate(descriptions):
        if description.cap is None:
            raise InputError(f"{description.name} is for one detector, so it cannot be searched together with others.")
        if (description.grid, description.cap) != (first.grid, first.cap):
            raise InputError(
                f"{first.name} and {description.name} differ in grid, so they cannot be searched together."
            )
        if any(earlier.fingerprint == description.fingerprint for earlier in descriptions[:number]):
            raise InputError(f"{description.name} is named twice.")
    signed = _with_a_sign(dictionaries)
    if len({dictionary.description.model for dictionary in signed}) > 1:
        raise InputError(
            f"{' and '.join(dictionary.description.name for dictionary in signed)} were not all built with the same "
            f"`polarity`, so they cannot be searched together. To let two hands compete, see `other_hand()`."
        )
    phases = sum(len(description.phases) for description in descriptions)
    entries = sum(description.entries for description in descriptions)
    if phases > MAX_PHASES or entries > MAX_JOINED_ENTRIES:
        raise InputError(
            f"That is {phases} phases and {entries:,} entries. The limits are {MAX_PHASES} and {MAX_JOINED_ENTRIES:,}."
        )


def joined_arrays(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    """The arrays of one ring dictionary, from those of several that have the same cap."""
    counts = np.array([len(part["axes"]) for part in parts])
    firsts = np.cumsum(counts, dtype=np.int32) - counts.astype(np.int32)
    arrays = {name: parts[0][name] for name in ("mask", "background")}
    for name in ("mean_pattern", "moments"):
        arrays[name] = np.average([part[name] for part in parts], axis=0, weights=counts).astype(np.float32)
    for name in ("axes", "raw_weights", "link_turns", "coarse_link_turns"):
        arrays[name] = np.concatenate([part[name] for part in parts])
    for name in ("spectra", "coarse_spectra"):
        rows = aligned_zeros(sum(len(part[name]) for part in parts), parts[0][name].shape[1], dtype=np.int16)
        arrays[name] = np.concatenate([part[name] for part in parts], out=rows)
    for name in ("links", "coarse_links"):
        arrays[name] = np.concatenate([part[name] + first for part, first in zip(parts, firsts, strict=True)])
    masters = [part[f"master_{n}"] for part in parts for n in range(len(part)) if f"master_{n}" in part]
    arrays |= {f"master_{number}": master for number, master in enumerate(masters)}
    for array in arrays.values():
        array.flags.writeable = False
    return arrays
