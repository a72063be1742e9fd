"""The fast mode: seeds from a scan of cell summaries, a lattice walk from them, and escalation of doubtful answers.

Whether a query escalates depends on that query alone, so its answer is the same in any batch.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled.codes import QueryCodes, best_rows, encode_queries, products
from indexsvc.dictionary import Dictionary
from indexsvc.search.queries import Queries
from indexsvc.search.request import chance_level
from indexsvc.search.walk import settle_first_place, walk

_COARSE_SEEDS, _FINE_SEEDS = 24, 48
_SMALLEST_BEAM = 16
_PROMISING = 0.55
_TRUSTED = 9.0  # A coarse walk that ends below this significance may have missed a better peak.
_SCAN_BELOW = 12_000  # With fewer entries, scanning them all is about as quick as a walk.


class FastSearch:
    """Fast search of one dictionary. Each call uses one core."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._entries = dictionary.codes("entry")

    def walks(self, k: int) -> bool:
        """Whether the k best matches form a peak that a walk can find. If not, every 8-bit entry is scanned."""
        return self._dictionary.description.entries >= _SCAN_BELOW and max(k, 32) <= self._dictionary.manifest["peak_size"]

    def __call__(self, queries: Queries, k: int, effort: float) -> tuple[Array, Array]:
        """IDs and scores (queries, k)."""
        beam = min(max(k, _SMALLEST_BEAM) + round(4 * effort), self._dictionary.description.entries)
        if self.walks(k):
            ids, scores = self._escalate(queries, beam, effort)
        else:
            ids, scores = best_rows(queries.codes, self._entries, beam)
        remainders = self._dictionary.arrays["entry_remainders"]
        settle_first_place(queries.vectors, queries.codes.scales, *self._entries, remainders, ids, scores)
        return ids[:, :k], scores[:, :k]

    def _escalate(self, queries: Queries, beam: int, effort: float) -> tuple[Array, Array]:
        chance = chance_level(self._dictionary.description.entries) * queries.spread
        trusted = _TRUSTED * effort**0.25 * queries.spread
        seeds = self._seeds("coarse", queries.reduced, _COARSE_SEEDS * effort)
        ids, scores = self._walk(queries.codes, seeds, trusted / 2, beam, effort)

        rows = np.flatnonzero(scores[:, 0] < trusted)
        if len(rows):
            codes = queries.codes.take(rows)
            seeds = self._seeds("fine", products(codes, self._dictionary.codes("component")), _FINE_SEEDS * effort)
            seeds = np.concatenate([ids[rows, :1], seeds], axis=1)
            ids[rows], scores[rows] = self._walk(codes, seeds, np.full(len(rows), -np.inf), beam, effort)

        if effort >= 2:
            # Patterns that match no better than chance are left out: scanning for them would only find other noise.
            rows = np.flatnonzero((scores[:, 0] > 0.85 * chance) & (scores[:, 0] < 0.6 * trusted))
            if len(rows):
                ids[rows], scores[rows] = best_rows(queries.codes.take(rows), self._entries, beam)
        return ids, scores

    def _seeds(self, level: str, reduced: Array, count: float) -> Array:
        cells, _ = best_rows(encode_queries(reduced), self._dictionary.codes(level), max(2, round(count)))
        return self._dictionary.arrays[f"{level}_centres"][cells]

    def _walk(self, codes: QueryCodes, seeds: Array, least: Array, beam: int, effort: float) -> tuple[Array, Array]:
        ids, scores = np.empty((len(seeds), beam), np.int32), np.empty((len(seeds), beam), np.float32)
        links, floors = self._dictionary.arrays["links"], (least / codes.scales).astype(np.float32)
        walk(codes.values, codes.starts, *self._entries, links, seeds, floors, _PROMISING / effort**0.25, ids, scores)
        return ids, scores * codes.scales[:, None]
