"""What a search is asked, and what it answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, shape_text
from indexsvc.dictionary import Description
from indexsvc.errors import InputError

#: The values of `SearchOptions.mode`.
MODES = ("exact", "ivf", "fast")
#: The values of `SearchOptions.space`.
SPACES = ("compensated", "raw")
#: The most matches that a search returns. It is FAISS's limit on a GPU, kept everywhere so that requests are portable.
MAX_K = 2048
MAX_NPROBE = 2048  # also FAISS's limit on a GPU
MAX_NLIST = 16_384
MAX_EFFORT = 16.0
MIN_EFFORT = 1 / MAX_EFFORT
#: The dtypes in which patterns travel to a server.
PATTERN_TYPES = frozenset(map(np.dtype, (np.uint8, np.uint16, np.int16, np.float32)))

_MODE_OF_SETTING = {"nlist": "ivf", "nprobe": "ivf", "effort": "fast"}

# The defaults of the ivf mode:
_LISTS_PER_ROOT_ENTRY = 4  # nlist is about this times √entries,
_MIN_ENTRIES_PER_LIST = 64  # unless the lists would then be shorter than this,
_MAX_NLIST_EXPONENT = 13  # and it is a power of two with at most this exponent.
_LISTS_PER_PROBE = 16  # nprobe is nlist over this,
_MIN_NPROBE = 64  # but at least this, if there are so many lists.

_CHANCE_MARGIN = 0.6  # standard deviations above √(2 ln entries), which is about the best of that many random scores


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """How to search a dictionary. The defaults suit most scans, and None leaves a choice to the dictionary and device.

    Every mode ranks the entries by their normalised inner product with the pattern. They differ in how many they score:

    - "exact" scores every entry, as Chen et al. (2015) do. It is the reference for the other two.
    - "fast" finds the peaks of the score in orientation space, and scores only the entries around them. On the
      paper's dictionary it is over a hundred times quicker than "exact" on the same CPU, and nearly always finds the
      same best match. It can miss weak, chance matches far from any peak. It always runs on the CPU.
    - "ivf" clusters the entries into lists, with FAISS, and scores only the lists nearest to the pattern. The first
      search with each `nlist` and `space` waits for the clustering.

    docs/performance.md gives the speed and recall of each.

    Attributes:
        k: How many of the best matches to return for each pattern, from 1 to 2,048. The default is the paper's.
        mode: "exact", "ivf" or "fast". The default is "fast". It is "exact" in raw space, or if a GPU was asked for.
        space: "compensated" projects the dictionary's first principal component, its background, out of the pattern
            and the entries before they are compared (section 2.2 of the paper). "raw" compares them as they are, and
            needs the mode "exact" or "ivf".
        nlist: For "ivf": how many lists the entries are clustered into, from 1 to 16,384. The default is a power of two
            near 4 √entries, or fewer for a small dictionary, and at most 8,192.
        nprobe: For "ivf": how many lists a pattern is compared with, from 1 to 2,048. More is slower and misses less.
            The default is `nlist` / 16, but at least 64. No more than `nlist` are read.
        effort: For "fast": from 1/16 to 16, and 1 by default. More effort starts from more places and checks more
            doubtful answers again, which helps with very noisy patterns. Less is quicker and misses more.

    Raises:
        InputError: A value is unknown or out of range, or the fast mode is asked for in raw space.

    Example:
        >>> from indexsvc.dictionary import open_dictionary
        >>> from indexsvc.search import Engine, SearchOptions
        >>> engine = Engine(open_dictionary("nickel"))
        >>> engine.resolve(SearchOptions(k=10))
        SearchOptions(k=10, mode='fast', space='compensated', nlist=None, nprobe=None, effort=1.0)
        >>> engine.resolve(SearchOptions(space="raw")).mode
        'exact'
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
        self._check_count("k", MAX_K)
        if self.nlist is not None:
            self._check_count("nlist", MAX_NLIST)
        if self.nprobe is not None:
            self._check_count("nprobe", MAX_NPROBE)
        if self.effort is not None and not MIN_EFFORT <= self.effort <= MAX_EFFORT:
            raise InputError(f"`effort` must be between {MIN_EFFORT:g} and {MAX_EFFORT:g}, not {self.effort}.")
        if self.mode == "fast" and self.space == "raw":
            raise InputError("The fast mode searches only the compensated space. In raw space use exact or ivf.")

    def _check_count(self, name: str, limit: int) -> None:
        """Check that a field is a whole number from 1 to `limit`, and store it as a Python int."""
        value = getattr(self, name)
        if not isinstance(value, int | np.integer) or not 1 <= int(value) <= limit:
            raise InputError(f"`{name}` must be a whole number from 1 to {limit:,}, not {value}.")
        object.__setattr__(self, name, int(value))

    def resolved(self, description: Description, default_mode: str) -> Self:
        """Make every choice that was left open, and check the options against a dictionary.

        Args:
            description: The dictionary to be searched.
            default_mode: The mode to use in compensated space if none is named.

        Returns:
            Options with the mode and that mode's settings filled in. The settings of other modes stay None.

        Raises:
            InputError: `k` or `nlist` exceeds the number of entries, or a setting belongs to another mode.
        """
        entries = description.entries
        if self.k > entries:
            raise InputError(f"`k` is {self.k}, but the dictionary {description.name} has only {entries} entries.")
        mode = self.mode
        if mode is None:
            mode = "exact" if self.space == "raw" else default_mode
        for name, its_mode in _MODE_OF_SETTING.items():
            if getattr(self, name) is not None and mode != its_mode:
                raise InputError(f"`{name}` is a setting of the {its_mode} mode, but the mode is {mode}.")

        if mode == "fast":
            return replace(self, mode=mode, effort=float(self.effort or 1))
        if mode == "exact":
            return replace(self, mode=mode)
        nlist = self.nlist or _default_nlist(entries)
        if nlist > entries:
            raise InputError(f"`nlist` is {nlist}, but the dictionary {description.name} has only {entries} entries.")
        nprobe = self.nprobe or max(_MIN_NPROBE, nlist // _LISTS_PER_PROBE)
        return replace(self, mode=mode, nlist=nlist, nprobe=min(nprobe, nlist))


def _default_nlist(entries: int) -> int:
    ideal = min(_LISTS_PER_ROOT_ENTRY * entries**0.5, entries / _MIN_ENTRIES_PER_LIST)
    exponent = min(round(math.log2(ideal)), _MAX_NLIST_EXPONENT)
    return 2 ** max(0, exponent)


@dataclass(frozen=True, eq=False)
class Hits:
    """The answer to a search: for each of n patterns, the k dictionary entries that match it best.

    Row i belongs to pattern i, and column 0 is its best match. An ID leads to an orientation through
    `Dictionary.orientations`, and to a phase through `Description.phase_of`. `len(hits)` is n, and a slice such as
    `hits[10:20]` gives the hits of those patterns.

    A pattern that is uniform, not finite or nothing but background is not searched: its IDs are −1, and its scores and
    significance NaN. Leave such IDs out before you index an array with them, because NumPy reads −1 as the last row.

    Attributes:
        ids: int32 (n, k): the IDs of the best entries, best first. −1 also pads a list that an approximate search left
            short.
        scores: float32 (n, k): the normalised inner product of the pattern with each of those entries, from −1 to 1,
            and NaN where the ID is −1. Raw scores all lie near 1, because the background dominates them. The fast
            mode's scores come from 8-bit codes, and so are slightly rounded.
        mean_similarity: float32 (n,): the mean normalised inner product of the pattern with all the raw entries, which
            is equation 3 of Chen et al. (2015). It is low if the pattern's background is noisy or unlike the
            dictionary's, and NaN if the pattern is all zero or not finite.
        significance: float32 (n,): the best score over the estimated root mean square of the pattern's scores across
            the whole dictionary. Noise alone reaches about 5, and kikuchipy's nickel patterns, once prepared, about 20.
            It is NaN in raw space.
        options: The options that were used, with every default filled in.
        device: Where the search ran: "cpu" or "gpu".

    Example:
        Two of the dictionary's own patterns match perfectly, and a blank one has no match.

        >>> import numpy as np
        >>> from indexsvc.dictionary import open_dictionary
        >>> from indexsvc.search import Engine, SearchOptions
        >>> dictionary = open_dictionary("nickel")
        >>> patterns = dictionary.patterns(np.array([100, 200, 300]))
        >>> patterns[2] = 0
        >>> hits = Engine(dictionary).search(patterns, SearchOptions(k=5))
        >>> hits.ids.shape
        (3, 5)
        >>> [round(float(score), 2) for score in hits.scores[:, 0]]
        [1.0, 1.0, nan]
        >>> best = hits.ids[:, 0]
        >>> dictionary.orientations[best[best >= 0]].shape
        (2, 4)
    """

    ids: Array
    scores: Array
    mean_similarity: Array
    significance: Array
    options: SearchOptions
    device: str

    @classmethod
    def blank(cls, count: int, options: SearchOptions, device: str) -> Self:
        """Make hits in which no pattern has a match, for a search to fill in.

        Args:
            count: The number of patterns.
            options: The options of the search, which give k.
            device: "cpu" or "gpu".

        Returns:
            Hits whose IDs are all −1 and whose other arrays are all NaN.
        """
        return cls(
            ids=np.full((count, options.k), -1, np.int32),
            scores=np.full((count, options.k), np.nan, np.float32),
            mean_similarity=np.full(count, np.nan, np.float32),
            significance=np.full(count, np.nan, np.float32),
            options=options,
            device=device,
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Put the hits of several batches of patterns together.

        Args:
            parts: One or more answers to the same options.

        Returns:
            Their rows, one part after another, with the first part's options and device.

        Raises:
            ValueError: The parts differ in k.
        """
        if len(parts) == 1:
            return parts[0]
        return replace(
            parts[0],
            ids=np.concatenate([part.ids for part in parts]),
            scores=np.concatenate([part.scores for part in parts]),
            mean_similarity=np.concatenate([part.mean_similarity for part in parts]),
            significance=np.concatenate([part.significance for part in parts]),
        )

    def __len__(self) -> int:
        """The number of patterns."""
        return len(self.ids)

    def __getitem__(self, rows: slice) -> Self:
        """The hits of a slice of the patterns. Their arrays are views of these, not copies."""
        return type(self)(
            ids=self.ids[rows],
            scores=self.scores[rows],
            mean_similarity=self.mean_similarity[rows],
            significance=self.significance[rows],
            options=self.options,
            device=self.device,
        )


def chance_level(entries: int) -> float:
    """The significance that a pattern with no bands passes less than once in a hundred, among this many entries."""
    return math.sqrt(2 * math.log(entries)) + _CHANCE_MARGIN


def checked_patterns(patterns: ArrayLike, description: Description) -> Array:
    """Patterns as an array (n, rows, columns) that fits the dictionary. A single pattern becomes a batch of one.

    Raises:
        InputError: The patterns are not integers or floats, or not all of the dictionary's shape.
    """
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
    """Patterns as a contiguous array of one of `PATTERN_TYPES`. Any other dtype becomes float32."""
    dtype = patterns.dtype if patterns.dtype in PATTERN_TYPES else np.float32
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(patterns, dtype=dtype)
