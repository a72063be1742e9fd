"""What the engine needs from each kind of dictionary, and how a dictionary for one detector provides it."""

from typing import Any, Protocol

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled.codes import products
from indexsvc.dictionary import Dictionary
from indexsvc.search.fast import FastSearch
from indexsvc.search.flat import CpuFlat, flat_vectors
from indexsvc.search.queries import Queries, QueryMaker
from indexsvc.search.request import SearchOptions
from indexsvc.search.rescore import score_candidates
from indexsvc.search.steps import Steps

# The time that a query takes, in float multiplications. It decides the length of a step, and never an answer.
_WALK_COST = 44  # for each pixel and each of the k matches, at effort 1
_MIN_WALK_COST_K = 40  # A walk for fewer matches is reckoned as one for this many.
_SCAN_SPEEDUP = 4  # of an 8-bit multiplication over a float one


class Method(Protocol):
    """The parts of a search that depend on how a dictionary holds its entries. Several threads may call them at once.

    `queries` are always those that the same method made, and are `Searchable`.

    Attributes:
        queries_per_gpu_load: About how many queries one core searches exactly in the time that it takes to load the
            entries onto a GPU. Both times grow in proportion to the dictionary.
        fast_block: The most queries that one core takes at a time in the fast mode.
    """

    queries_per_gpu_load: int
    fast_block: int

    def queries(self, patterns: Array) -> tuple[Any, Array]:
        """The queries of patterns (n, rows, columns), and the mean similarity (n,) of every pattern, usable or not."""

    def fast(self, queries: Any, k: int, effort: float) -> tuple[Array, Array]:
        """The fast mode's int32 IDs and float32 scores (queries, k), best first. It uses one core."""

    def fast_cost(self, options: SearchOptions) -> float:
        """About how many float multiplications take as long as one query in the fast mode."""

    def exact_shortlist(self, queries: Any, count: int, space: str, step_work: float) -> Steps[Array]:
        """The best IDs (queries, count) of all, in steps of about `step_work` multiplications."""

    def scores(self, queries: Any, span: slice, ids: Array) -> Array:
        """The compensated scores of a span of the queries, for their own sorted int32 IDs (span, n). −1 scores NaN."""

    def whole_queries(self, queries: Any) -> Array:
        """The compensated queries as plain vectors of unit length, float32 (queries, pixels)."""

    def reduced_queries(self, queries: Any) -> Array:
        """The queries in the dictionary's leading components (queries, components)."""

    def reduced_entries(self, ids: Array) -> Array:
        """The compensated entries that have these IDs (n,), in the dictionary's leading components (n, components)."""

    def preload(self) -> None:
        """Read into memory what the fast mode needs."""


class FixedMethod:
    """The `Method` of a dictionary for one detector."""

    queries_per_gpu_load = 256
    fast_block = 64

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._make_queries = QueryMaker(dictionary)
        self._fast = FastSearch(dictionary)
        self._flat = CpuFlat(dictionary)

    def queries(self, patterns: Array) -> tuple[Queries, Array]:
        """See `Method.queries`."""
        return self._make_queries(patterns)

    def fast(self, queries: Queries, k: int, effort: float) -> tuple[Array, Array]:
        """See `Method.fast`."""
        return self._fast(queries, k, effort)

    def fast_cost(self, options: SearchOptions) -> float:
        """See `Method.fast_cost`."""
        description = self._dictionary.description
        if self._fast.walks(options.k):
            return _WALK_COST * description.pixels * max(options.k, _MIN_WALK_COST_K) * (options.effort or 1)
        return description.pixels * description.entries / _SCAN_SPEEDUP

    def exact_shortlist(self, queries: Queries, count: int, space: str, step_work: float) -> Steps[Array]:
        """See `Method.exact_shortlist`."""
        return self._flat.shortlist(flat_vectors(queries.vectors, queries.weights, space), count, space, step_work)

    def scores(self, queries: Queries, span: slice, ids: Array) -> Array:
        """See `Method.scores`."""
        scores = np.empty(ids.shape, np.float32)
        score_candidates(queries.vectors[span], self._dictionary.entries, ids, scores)
        return scores

    def whole_queries(self, queries: Queries) -> Array:
        """See `Method.whole_queries`."""
        return queries.vectors

    def reduced_queries(self, queries: Queries) -> Array:
        """See `Method.reduced_queries`."""
        length = self._dictionary.arrays["reduced_codes"].shape[1]
        return products(queries.codes, self._dictionary.codes("component").first(length))

    def reduced_entries(self, ids: Array) -> Array:
        """See `Method.reduced_entries`."""
        return self._dictionary.codes("reduced").decoded(ids)

    def preload(self) -> None:
        """A walk is then a fifth quicker, and never waits for a disk."""
        self._dictionary.preload("entry_codes")
        self._dictionary.preload("reduced_codes")
