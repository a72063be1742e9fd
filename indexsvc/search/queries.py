"""From patterns to queries: masked, compensated and normalised like the dictionary's entries."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.codes import QueryCodes, encode_queries, products
from indexsvc.dictionary import Dictionary
from indexsvc.dictionary.compensation import compensate

_MIN_SCORE_VARIANCE = 1e-12  # keeps a spread above zero


@dataclass(frozen=True)
class Searchable:
    """The usable patterns of a batch. Each row depends on its own pattern alone, never on the rest of the batch.

    A pattern is unusable if it is uniform, not finite, or nothing but background.

    Attributes:
        rows: Integers (n,): where the patterns are in the batch.
        weights: float32 (n, 2): the unit raw pattern is `weights[:, 0]` × the unit compensated one + `weights[:, 1]` ×
            the background.
        spread: float32 (n,): the root mean square of each pattern's scores over the whole dictionary.
    """

    rows: Array
    weights: Array
    spread: Array


@dataclass(frozen=True)
class Queries(Searchable):
    """The usable patterns of a batch, for a dictionary of one detector's patterns.

    Attributes:
        vectors: float32 (n, pixels): the compensated patterns, of unit length.
        codes: The vectors in 8 bits.
        reduced: float32 (n, components): the vectors in the leading components, as many as a coarse cell has.
    """

    vectors: Array
    codes: QueryCodes
    reduced: Array


class QueryMaker:
    """Makes queries for one dictionary."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._variances = dictionary.arrays["component_variances"]
        self._components = dictionary.codes("component").first(len(self._variances))
        # Entries have unit length, so their variances add up to 1. What the leading components leave is taken to be
        # spread evenly over all the other directions.
        other_directions = dictionary.description.pixels - int(np.count_nonzero(self._variances))
        remaining_variance = max(0.0, 1 - float(self._variances.sum()))
        self._other_variance = remaining_variance / max(1, other_directions)

    def __call__(self, patterns: Array) -> tuple[Queries, Array]:
        """The queries of patterns (n, rows, columns), and the mean similarity (n,) of every pattern, usable or not."""
        count = len(patterns)
        description = self._dictionary.description
        mask = description.mask
        flat = patterns.reshape(count, -1)
        with np.errstate(over="ignore"):
            vectors = (flat if mask.all() else flat.compress(mask.ravel(), axis=1)).astype(np.float32, order="C")
        mean_similarity = np.empty(count, np.float32)
        has_contrast = np.empty(count, bool)
        _measure_raw(vectors, description.mean_pattern[mask], mean_similarity, has_contrast)

        weights = np.empty((count, 2), np.float32)
        compensate(vectors, self._dictionary.arrays["background"], weights)
        usable = np.flatnonzero(has_contrast & (weights[:, 0] > 0))
        if len(usable) < count:
            vectors = vectors[usable]
            weights = weights[usable]
        codes = encode_queries(vectors)
        reduced = products(codes, self._components)
        return Queries(usable, weights, self._spread(reduced), vectors, codes, reduced), mean_similarity

    def _spread(self, reduced: Array) -> Array:
        """The root mean square of each query's scores over the dictionary, estimated without computing them.

        A smooth pattern lies along the strong components, and so scores higher by chance than white noise does.
        """
        squares = np.square(reduced)
        from_leading = (squares * self._variances).sum(axis=1)
        from_others = np.maximum(1 - squares.sum(axis=1), 0) * self._other_variance
        return np.sqrt(np.maximum(from_leading + from_others, _MIN_SCORE_VARIANCE))


@kernel
def _measure_raw(patterns: Array, mean_pattern: Array, mean_similarity: Array, has_contrast: Array) -> None:
    """Fill in each raw pattern's mean similarity (equation 3 of the paper), and whether any two pixels differ."""
    for n in range(len(patterns)):
        pattern = patterns[n]
        first_pixel = patterns[n, 0]
        square = 0.0
        along = 0.0
        different = 0
        for i in range(len(pattern)):
            square += np.float64(pattern[i]) * pattern[i]
            along += np.float64(pattern[i]) * mean_pattern[i]
            different += pattern[i] != first_pixel
        mean_similarity[n] = along / np.sqrt(square)
        has_contrast[n] = different > 0
