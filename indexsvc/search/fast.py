"""The fast mode: seeds from a scan of cell summaries, a lattice walk from them, and escalation of doubtful answers.

Whether a query escalates depends on that query alone, so its answer is the same in any batch.
"""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled.codes import QueryCodes, best_rows, encode_queries, products
from indexsvc.dictionary import Dictionary
from indexsvc.search.queries import Queries
from indexsvc.search.request import chance_level
from indexsvc.search.walk import choose_seeds, settle_first_place, walk

# All at effort 1.
_COARSE_SEEDS, _FINE_SEEDS = 32, 64
_SEED_SHARE = 0.45  # Cells that score less than this share of the best give no seed.
_DEPTH = 0.7  # The share of the beam that is expanded.
_TRUSTED = 9.0  # A coarse walk that ends below this significance may have missed a better peak.
_CLEAR_CELL = 4.2  # A best coarse cell below this significance is not worth a walk.

_SMALLEST_BEAM = 16
_WALKABLE_PEAK = 32
_TRIVIAL_SCAN, _CHEAP_SCAN = 2e7, 6e8  # multiplications for each query


class FastSearch:
    """Fast search of one dictionary. Each call uses one core."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._entries = dictionary.codes("entry")

    def preload(self) -> None:
        """Read the codes into memory. A walk is then a fifth quicker, and never waits for the disk."""
        if self._entries.values is self._dictionary.arrays["entry_codes"]:
            self._entries = self._entries._replace(values=self._dictionary.in_memory("entry_codes"))

    def walks(self, k: int) -> bool:
        """Whether to walk. Otherwise every 8-bit entry is scanned.

        A walk needs matches that form a peak, which they do not on a coarse grid. It also misses chance likenesses
        beyond the peak, so a scan is preferred for a long list if it is cheap.
        """
        peak_size, scan = self._dictionary.manifest["peak_size"], self._entries.values.size
        return peak_size >= _WALKABLE_PEAK and scan > _TRIVIAL_SCAN and (2 * k <= peak_size or scan > _CHEAP_SCAN)

    def __call__(self, queries: Queries, k: int, effort: float) -> tuple[Array, Array]:
        """IDs and scores (queries, k)."""
        beam = min(max(k, _SMALLEST_BEAM), self._dictionary.description.entries)
        if self.walks(k):
            ids, scores = self._escalate(queries, beam, effort)
        else:
            ids, scores = best_rows(queries.codes, self._entries, beam)
        remainders = self._dictionary.arrays["entry_remainders"]
        settle_first_place(queries.vectors, queries.codes.scales, *self._entries, remainders, ids, scores)
        return ids[:, :k], scores[:, :k]

    def _escalate(self, queries: Queries, beam: int, effort: float) -> tuple[Array, Array]:
        seeds, rivals, clarity = self._seeds("coarse", queries.reduced, _COARSE_SEEDS, effort)
        seeds[clarity < _CLEAR_CELL], rivals[clarity < _CLEAR_CELL] = -1, False
        ids, scores = self._walk(queries.codes, seeds, rivals, beam, effort)

        trusted = _TRUSTED * effort**0.25 * queries.spread
        rows = np.flatnonzero(~(scores[:, 0] >= trusted))
        if len(rows):
            codes = queries.codes.take(rows)
            reduced = products(codes, self._dictionary.codes("component"))
            seeds, rivals, _ = self._seeds("fine", reduced, _FINE_SEEDS, effort)
            seeds[:, -1], rivals[:] = np.where(ids[rows, 0] < 0, seeds[:, -1], ids[rows, 0]), False
            ids[rows], scores[rows] = self._walk(codes, seeds, rivals, beam, effort)

        if effort >= 2:
            # Patterns that match no better than chance are left out: scanning for them would only find other noise.
            chance = chance_level(self._dictionary.description.entries) * queries.spread
            rows = np.flatnonzero((scores[:, 0] > 0.85 * chance) & (scores[:, 0] < 0.6 * trusted))
            if len(rows):
                ids[rows], scores[rows] = best_rows(queries.codes.take(rows), self._entries, beam)
        return ids, scores

    def _seeds(self, level: str, reduced: Array, count: int, effort: float) -> tuple[Array, Array, Array]:
        """Seeds and rivals for `walk`, and the significance of each query's best cell."""
        dictionary = self._dictionary
        cells, scores = best_rows(encode_queries(reduced), dictionary.codes(level), max(2, round(count * effort)))
        centres = dictionary.arrays[f"{level}_centres"]
        seeds, rivals = centres[cells], np.empty(cells.shape, bool)
        cell_deg = dictionary.description.spacing_deg * math.cbrt(dictionary.description.entries / len(centres))
        adjacent = math.cos(math.radians(1.9 * cell_deg) / 2)
        choose_seeds(seeds, scores, dictionary.orientations, _SEED_SHARE / effort**0.25, adjacent, rivals)
        return seeds, rivals, scores[:, 0] / np.sqrt(np.square(reduced).mean(axis=1) + 1e-30)

    def _walk(self, codes: QueryCodes, seeds: Array, rivals: Array, beam: int, effort: float) -> tuple[Array, Array]:
        depth = max(2, round(_DEPTH * effort**0.5 * beam))
        shape = len(seeds), max(beam, depth)
        ids, scores = np.empty(shape, np.int32), np.empty(shape, np.float32)
        walk(
            codes.values,
            codes.starts,
            *self._entries,
            self._dictionary.arrays["links"],
            seeds,
            rivals,
            depth,
            ids,
            scores,
        )
        return np.ascontiguousarray(ids[:, :beam]), scores[:, :beam] * codes.scales[:, None]
