"""The fast mode: seeds from a scan of cell summaries, a lattice walk from them, and escalation of doubtful answers.

Whether a query escalates depends on that query alone, so its answer is the same in any batch.
"""

import itertools

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled.codes import QueryCodes, best_rows, encode_queries, products
from indexsvc.dictionary import Dictionary
from indexsvc.files import release_pages
from indexsvc.search.queries import Queries
from indexsvc.search.request import chance_level
from indexsvc.search.seeds import best_members
from indexsvc.search.walk import settle_first_place, walk

# All at effort 1.
_SEEDS = {"coarse": 32, "fine": 64}
_SEED_SHARE = 0.35  # Cells that score less than this share of the best give no seed.
_PROMISING = 0.65  # A seed is followed uphill if it scores this share of the k-th best.
_DEPTH = 0.65  # The share of the beam that is expanded.
_TRUSTED = 7.5  # A coarse walk that ends below this significance may have missed a better peak.
_CLEAR_SEED = 4.4  # A best coarse seed below this significance is not worth a walk.

_SMALLEST_BEAM = 16
_WALKABLE_PEAK = 32
_TRIVIAL_SCAN, _CHEAP_SCAN = 2e7, 6e8  # multiplications for each query


class FastSearch:
    """Fast search of one dictionary. Each call uses one core."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._calls = itertools.count(1)

    def walks(self, k: int) -> bool:
        """Whether to walk. Otherwise every 8-bit entry is scanned.

        A walk needs matches that form a peak, which they do not on a coarse grid. It also misses chance likenesses
        beyond the peak, so a scan is preferred for a long list if it is cheap.
        """
        peak_size, scan = self._dictionary.manifest["peak_size"], self._dictionary.entries.values.size
        return peak_size >= _WALKABLE_PEAK and scan > _TRIVIAL_SCAN and (2 * k <= peak_size or scan > _CHEAP_SCAN)

    def __call__(self, queries: Queries, k: int, effort: float) -> tuple[Array, Array]:
        """IDs and scores (queries, k)."""
        dictionary = self._dictionary
        beam = min(max(k, _SMALLEST_BEAM), dictionary.description.entries)
        if self.walks(k):
            ids, scores = self._escalate(queries, beam, effort)
        else:
            ids, scores = best_rows(queries.codes, dictionary.codes("entry"), beam)
        settle_first_place(queries.vectors, queries.codes.scales, dictionary.entries, ids, scores)
        if next(self._calls) % 8 == 0:  # The few remainders that are read would in time keep them all resident.
            release_pages(dictionary.entries.remainders)
        return ids[:, :k], scores[:, :k]

    def _escalate(self, queries: Queries, beam: int, effort: float) -> tuple[Array, Array]:
        dictionary = self._dictionary
        seeds, clarity = self._seeds("coarse", queries.reduced, effort)
        seeds[clarity < _CLEAR_SEED] = -1
        ids, scores = self._walk(queries.codes, seeds, _PROMISING / effort**0.25, beam, effort)

        trusted = _TRUSTED * effort**0.25 * queries.spread
        rows = np.flatnonzero(~(scores[:, 0] >= trusted))
        if len(rows):
            codes = queries.codes.take(rows)
            seeds, _ = self._seeds("fine", products(codes, dictionary.codes("component")), effort)
            seeds[:, -1] = np.where(ids[rows, 0] < 0, seeds[:, -1], ids[rows, 0])
            ids[rows], scores[rows] = self._walk(codes, seeds, np.inf, beam, effort)

        if effort >= 2:
            # Patterns that match no better than chance are left out: scanning for them would only find other noise.
            chance = chance_level(dictionary.description.entries) * queries.spread
            rows = np.flatnonzero((scores[:, 0] > 0.85 * chance) & (scores[:, 0] < 0.7 * trusted))
            if len(rows):
                ids[rows], scores[rows] = best_rows(queries.codes.take(rows), dictionary.codes("entry"), beam)
        return ids, scores

    def _seeds(self, level: str, reduced: Array, effort: float) -> tuple[Array, Array]:
        """Seeds for `walk`, and the significance of each query's best."""
        dictionary, codes = self._dictionary, encode_queries(reduced)
        seeds, scores = best_rows(codes, dictionary.codes(level), max(2, round(_SEEDS[level] * effort)))
        members, cells = dictionary.codes("reduced"), dictionary.cells(level)
        if reduced.shape[1] > members.values.shape[1]:
            codes = encode_queries(reduced[:, : members.values.shape[1]])
        share = _SEED_SHARE / effort**0.25
        best_members(codes.values, codes.starts, *members, cells.members, cells.bounds, share, seeds, scores)
        variances = dictionary.arrays["component_variances"]
        spread = np.sqrt((np.square(reduced[:, : len(variances)]) * variances).sum(axis=1) + 1e-30)
        return seeds, scores[:, 0] * codes.scales / spread

    def _walk(self, codes: QueryCodes, seeds: Array, promising: float, beam: int, effort: float) -> tuple[Array, Array]:
        depth = max(2, round(_DEPTH * effort**0.5 * beam))
        shape = len(seeds), max(beam, depth)
        ids, scores = np.empty(shape, np.int32), np.empty(shape, np.float32)
        entries, links = self._dictionary.codes("entry"), self._dictionary.arrays["links"]
        walk(codes.values, codes.starts, *entries, links, seeds, promising, depth, ids, scores)
        return np.ascontiguousarray(ids[:, :beam]), scores[:, :beam] * codes.scales[:, None]
