"""What a search is asked, and what it answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, shape_text
from indexsvc.dictionary import Description
from indexsvc.errors import InputError

MODES = ("exact", "ivf", "fast")
SPACES = ("compensated", "raw")
MAX_K = MAX_NPROBE = 2048  # the limits of FAISS on a GPU, kept everywhere so that requests are portable
MAX_NLIST = 16_384
MAX_EFFORT = 16.0
PATTERN_TYPES = frozenset(map(np.dtype, (np.uint8, np.uint16, np.int16, np.float32)))


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """How to search. None leaves a choice to the dictionary and its device.

    Attributes:
        k: How many neighbours to return.
        mode: "exact", "ivf" or "fast". The default is exact on a GPU or in raw space, and otherwise fast.
        space: "compensated" or "raw".
        nlist, nprobe: For ivf: how many lists the dictionary is split into, and how many of them a query reads.
        effort: For fast: 1 is the default; more tries more seeds and doubts more answers, and less does the opposite.
    """

    k: int = 40
    mode: str | None = None
    space: str = "compensated"
    nlist: int | None = None
    nprobe: int | None = None
    effort: float | None = None

    def __post_init__(self) -> None:
        if self.mode is not None and self.mode not in MODES:
            raise InputError(f"Unknown search mode {self.mode!r}. Use one of: {', '.join(MODES)}.")
        if self.space not in SPACES:
            raise InputError(f"Unknown space {self.space!r}. Use one of: {', '.join(SPACES)}.")
        for name, limit in (("k", MAX_K), ("nlist", MAX_NLIST), ("nprobe", MAX_NPROBE)):
            value = getattr(self, name)
            if value is not None or name == "k":
                if not isinstance(value, int | np.integer) or not 1 <= int(value) <= limit:
                    raise InputError(f"{name} must be a whole number from 1 to {limit:,}, not {value}.")
                object.__setattr__(self, name, int(value))
        if self.effort is not None and not 1 / MAX_EFFORT <= self.effort <= MAX_EFFORT:
            raise InputError(f"effort must be between {1 / MAX_EFFORT:g} and {MAX_EFFORT:g}, not {self.effort}.")
        if self.mode == "fast" and self.space == "raw":
            raise InputError("The fast mode searches only the compensated space. In raw space use exact or ivf.")

    def resolved(self, description: Description, default_mode: str) -> Self:
        """These options with every choice made, checked against a dictionary."""
        entries = description.entries
        if self.k > entries:
            raise InputError(f"k is {self.k}, but the dictionary {description.name} has only {entries} entries.")
        mode = self.mode or ("exact" if self.space == "raw" else default_mode)
        for name, owner in (("nlist", "ivf"), ("nprobe", "ivf"), ("effort", "fast")):
            if getattr(self, name) is not None and mode != owner:
                raise InputError(f"{name} is a setting of the {owner} mode, but the mode is {mode}.")
        if mode == "fast":
            return replace(self, mode=mode, effort=float(self.effort or 1))
        if mode == "exact":
            return replace(self, mode=mode)
        nlist = self.nlist or 2 ** max(0, min(13, round(math.log2(min(4 * entries**0.5, entries / 64)))))
        if nlist > entries:
            raise InputError(f"nlist is {nlist}, but the dictionary {description.name} has only {entries} entries.")
        return replace(self, mode=mode, nlist=nlist, nprobe=min(self.nprobe or max(64, nlist // 16), nlist))


@dataclass(frozen=True, eq=False)
class Hits:
    """The answer to a search, one row for each pattern. A blank or non-finite pattern has IDs −1 and NaN scores.

    Attributes:
        ids: int32 (n, k): the best entries, best first. −1 pads a list that an approximate search left short.
        scores: float32 (n, k): their normalised inner products.
        mean_similarity: float32 (n,): the mean normalised inner product with all raw entries (the paper's equation 3).
        significance: float32 (n,): the best score over the spread of the pattern's scores across the dictionary.
            Chance reaches about 5. It is NaN in raw space.
        options: The options that were used, with every default filled in.
        device: "cpu" or "gpu".
    """

    ids: Array
    scores: Array
    mean_similarity: Array
    significance: Array
    options: SearchOptions
    device: str

    @classmethod
    def blank(cls, count: int, options: SearchOptions, device: str) -> Self:
        """Hits to fill in."""
        scores, similarity, significance = (np.full(s, np.nan, np.float32) for s in ((count, options.k), count, count))
        return cls(np.full((count, options.k), -1, np.int32), scores, similarity, significance, options, device)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The rows of several answers to the same options, one after another."""
        if len(parts) == 1:
            return parts[0]
        joined: dict[str, Any] = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _ROW_FIELDS}
        return replace(parts[0], **joined)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: slice) -> Self:
        arrays = self.ids[rows], self.scores[rows], self.mean_similarity[rows], self.significance[rows]
        return type(self)(*arrays, self.options, self.device)


_ROW_FIELDS = ("ids", "scores", "mean_similarity", "significance")


def chance_level(entries: int) -> float:
    """A significance that a pattern with no bands passes less than once in a hundred times."""
    return math.sqrt(2 * math.log(entries)) + 0.6


def checked_patterns(patterns: ArrayLike, description: Description) -> Array:
    """Patterns as an array (n, rows, columns) that fits the dictionary. A single pattern is a batch of one."""
    try:
        array = np.asarray(patterns)
    except ValueError as error:
        raise InputError("The patterns differ in shape.") from error
    if array.dtype.kind not in "uif":
        raise InputError(f"Patterns must be integers or floats, not {array.dtype}.")
    if array.ndim not in (2, 3) or array.shape[-2:] != description.shape:
        raise InputError(
            f"The dictionary {description.name} matches batches of {shape_text(description.shape)} patterns, but these "
            f"have the shape {shape_text(array.shape) or '()'}."
        )
    return array.reshape(-1, *description.shape) if array.ndim == 2 else array


def plain_patterns(patterns: Array) -> Array:
    """Patterns as a contiguous array of one of `PATTERN_TYPES`."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(patterns, dtype=patterns.dtype if patterns.dtype in PATTERN_TYPES else np.float32)
