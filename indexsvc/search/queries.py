"""From patterns to queries: masked, compensated and normalised like the dictionary's entries."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.codes import QueryCodes, encode_queries, products
from indexsvc.dictionary import Dictionary
from indexsvc.dictionary.compensation import compensate


@dataclass(frozen=True)
class Queries:
    """The usable patterns of a batch. Each row depends on its own pattern alone, never on the rest of the batch.

    Attributes:
        rows: Where they were in the batch.
        vectors: float32 (n, pixels): unit compensated patterns.
        weights: float32 (n, 2): the unit raw pattern is `weights[0]` × vector + `weights[1]` × background.
        codes: The vectors in 8 bits.
        reduced: float32 (n, components): the vectors in the leading components.
        spread: float32 (n,): the root mean square of each query's scores over the whole dictionary.
    """

    rows: Array
    vectors: Array
    weights: Array
    codes: QueryCodes
    reduced: Array
    spread: Array


class QueryMaker:
    """Makes queries for one dictionary."""

    def __init__(self, dictionary: Dictionary) -> None:
        mask = dictionary.description.mask
        self._pixels = None if mask.all() else np.flatnonzero(mask)
        self._background = dictionary.arrays["background"]
        self._mean = np.ascontiguousarray(dictionary.description.mean_pattern[mask])
        self._components = dictionary.codes("component").first(len(dictionary.arrays["component_variances"]))
        self._variances = dictionary.arrays["component_variances"]
        others = len(self._background) - int(np.count_nonzero(self._variances))
        self._other_variance = max(0.0, 1 - float(self._variances.sum())) / max(1, others)

    def __call__(self, patterns: Array) -> tuple[Queries, Array]:
        """The queries of patterns (n, rows, columns), and the mean similarity (n,) of every pattern."""
        flat = patterns.reshape(len(patterns), -1)
        with np.errstate(over="ignore"):
            vectors = (flat if self._pixels is None else flat.take(self._pixels, axis=1)).astype(np.float32, order="C")
        similarity, varied = np.empty(len(flat), np.float32), np.empty(len(flat), bool)
        _measure(vectors, self._mean, similarity, varied)
        weights = np.empty((len(flat), 2), np.float32)
        compensate(vectors, self._background, weights)
        rows = np.flatnonzero(varied & (weights[:, 0] > 0))
        if len(rows) < len(flat):
            vectors, weights = vectors[rows], weights[rows]
        codes = encode_queries(vectors)
        reduced = products(codes, self._components)
        # A smooth pattern lies along the strong components, and so scores higher by chance than white noise does.
        squares = np.square(reduced)
        variance = (squares * self._variances).sum(axis=1) + np.maximum(
            1 - squares.sum(axis=1), 0
        ) * self._other_variance
        return Queries(rows, vectors, weights, codes, reduced, np.sqrt(np.maximum(variance, 1e-12))), similarity


@kernel
def _measure(patterns: Array, mean: Array, similarity: Array, varied: Array) -> None:
    for n in range(len(patterns)):
        pattern, first = patterns[n], patterns[n, 0]
        square = along = 0.0
        different = 0
        for i in range(len(pattern)):
            square += np.float64(pattern[i]) * pattern[i]
            along += np.float64(pattern[i]) * mean[i]
            different += pattern[i] != first
        similarity[n], varied[n] = along / np.sqrt(square), different > 0
