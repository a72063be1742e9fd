"""The fast mode, which scores only the entries near the peaks of a pattern's similarity in orientation space.

1. Scan the means of the coarse cells. The best member of each of the best cells is a seed.
2. Walk uphill from the seeds, along the links between neighbouring orientations.
3. If the best match is doubtful, walk again from the seeds of the fine cells.
4. From effort 2, if it is still doubtful but more than noise, scan every entry.
5. If first place is a close contest, rescore it at full precision. All the other scores come from 8-bit codes.

A small or coarse dictionary is scanned whole in place of steps 1 to 4. Which steps a query takes depends on that query
alone, so its answer is the same in any batch.
"""

import itertools

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled.codes import QueryCodes, best_rows, encode_queries, products
from indexsvc.dictionary import Dictionary
from indexsvc.files import release_pages
from indexsvc.search.queries import Queries
from indexsvc.search.request import chance_level
from indexsvc.search.rescore import rescore_first_place
from indexsvc.search.seeds import best_members
from indexsvc.search.walk import walk

# These are the values at effort 1. The counts of seeds scale with the effort, the expanded fraction with its square
# root, and the three thresholds with its fourth root.
_SEED_COUNTS = {"coarse": 32, "fine": 64}
_EXPANDED_FRACTION = 0.65  # The walk visits the neighbours of this fraction of its beam, the list of its best entries.
_MIN_CELL_FRACTION = 0.35  # A cell that scores less than this fraction of the best cell gives no seed.
_CLIMB_FRACTION = 0.65  # A seed is followed uphill if it scores this fraction of the beam's worst.
_TRUSTED_SIGNIFICANCE = 7.5  # A coarse walk that ends below this may have missed a better peak.

_MIN_SEED_SIGNIFICANCE = 4.4  # If the best coarse seed is below this, the coarse seeds are not worth a walk.
_MIN_SEEDS = 2
_MIN_EXPANDED = 2  # entries
_MIN_BEAM = 16  # entries
_TINY_VARIANCE = 1e-30  # keeps a spread above zero

# Scanning every entry for a match that is still doubtful:
_RESCAN_EFFORT = 2  # the least effort at which that is done
_RESCAN_ABOVE_CHANCE = 0.85  # The best score must be above this fraction of the chance level,
_RESCAN_BELOW_TRUSTED = 0.7  # and below this fraction of the trusted score.

# Choosing between a walk and a scan:
_MIN_WALKABLE_PEAK = 32  # entries
_TRIVIAL_SCAN = 2e7  # multiplications for each query. A scan this short is always preferred.
_CHEAP_SCAN = 6e8  # A scan this short is preferred if k is more than half of a peak.

_CALLS_PER_RELEASE = 8  # how often the pages of the remainders are given back


class FastSearch:
    """The fast search of one dictionary. Each call uses one core."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._calls = itertools.count(1)

    def walks(self, k: int) -> bool:
        """Whether a search for k matches walks. Otherwise it scans every 8-bit entry.

        A walk needs matches that form a peak, which they do not on a coarse grid. It also misses chance likenesses
        beyond the peak, so a scan is preferred for a long list if it is cheap.
        """
        peak_size = self._dictionary.manifest["peak_size"]
        scan_cost = self._dictionary.entries.values.size
        if peak_size < _MIN_WALKABLE_PEAK or scan_cost <= _TRIVIAL_SCAN:
            return False
        return 2 * k <= peak_size or scan_cost > _CHEAP_SCAN

    def __call__(self, queries: Queries, k: int, effort: float) -> tuple[Array, Array]:
        """The int32 IDs and float32 scores (queries, k) of the best matches, best first."""
        dictionary = self._dictionary
        beam_size = min(max(k, _MIN_BEAM), dictionary.description.entries)
        if self.walks(k):
            ids, scores = self._walk_and_retry(queries, beam_size, effort)
        else:
            ids, scores = self._scan(queries.codes, beam_size)
        rescore_first_place(queries.vectors, queries.codes.scales, dictionary.entries, ids, scores)
        if next(self._calls) % _CALLS_PER_RELEASE == 0:
            # Each call reads few remainders, but in time they would all be resident.
            release_pages(dictionary.entries.remainders)
        return ids[:, :k], scores[:, :k]

    def _scan(self, codes: QueryCodes, beam_size: int) -> tuple[Array, Array]:
        """The best IDs and scores (queries, beam_size) among all the 8-bit entries."""
        return best_rows(codes, self._dictionary.codes("entry"), beam_size)

    def _walk_and_retry(self, queries: Queries, beam_size: int, effort: float) -> tuple[Array, Array]:
        """Steps 1 to 4: IDs and scores (queries, beam_size)."""
        dictionary = self._dictionary
        seeds, seed_significance = self._seeds("coarse", queries.reduced, effort)
        seeds[seed_significance < _MIN_SEED_SIGNIFICANCE] = -1
        ids, scores = self._walk(queries.codes, seeds, _CLIMB_FRACTION / _caution(effort), beam_size, effort)

        # A query that had no seeds scores NaN, which counts as doubtful.
        trusted_score = _TRUSTED_SIGNIFICANCE * _caution(effort) * queries.spread
        doubtful = np.flatnonzero(~(scores[:, 0] >= trusted_score))
        if len(doubtful):
            codes = queries.codes.take(doubtful)
            seeds, _ = self._seeds("fine", products(codes, dictionary.codes("component")), effort)
            # The best match of the first walk, if there is one, takes the place of the last seed.
            first_best = ids[doubtful, 0]
            seeds[:, -1] = np.where(first_best < 0, seeds[:, -1], first_best)
            ids[doubtful], scores[doubtful] = self._walk(codes, seeds, np.inf, beam_size, effort)

        if effort >= _RESCAN_EFFORT:
            # Patterns that match no better than chance are left out: scanning for them would only find other noise.
            chance_score = chance_level(dictionary.description.entries) * queries.spread
            more_than_noise = scores[:, 0] > _RESCAN_ABOVE_CHANCE * chance_score
            still_doubtful = scores[:, 0] < _RESCAN_BELOW_TRUSTED * trusted_score
            rescanned = np.flatnonzero(more_than_noise & still_doubtful)
            if len(rescanned):
                ids[rescanned], scores[rescanned] = self._scan(queries.codes.take(rescanned), beam_size)
        return ids, scores

    def _seeds(self, level: str, reduced: Array, effort: float) -> tuple[Array, Array]:
        """Seeds (queries, n) from the "coarse" or "fine" cells, and the significance (queries,) of the best seed.

        `reduced` holds the queries in as many components as the means of those cells have.
        """
        dictionary = self._dictionary
        codes = encode_queries(reduced, narrow=True)
        count = max(_MIN_SEEDS, round(_SEED_COUNTS[level] * effort))
        seeds, scores = best_rows(codes, dictionary.codes(level), count)

        # So far `seeds` holds cells. Replace each by its best member; entries may have fewer components than cells.
        reduced_entries = dictionary.codes("reduced")
        entry_length = reduced_entries.values.shape[1]
        if reduced.shape[1] > entry_length:
            codes = encode_queries(reduced[:, :entry_length])
        cells = dictionary.cells(level)
        min_fraction = _MIN_CELL_FRACTION / _caution(effort)
        best_members(
            codes.values, codes.starts, *reduced_entries, cells.members, cells.bounds, min_fraction, seeds, scores
        )

        variances = dictionary.arrays["component_variances"]
        score_variance = (np.square(reduced[:, : len(variances)]) * variances).sum(axis=1)
        spread = np.sqrt(score_variance + _TINY_VARIANCE)
        return seeds, scores[:, 0] * codes.scales / spread

    def _walk(
        self, codes: QueryCodes, seeds: Array, climb_fraction: float, beam_size: int, effort: float
    ) -> tuple[Array, Array]:
        """The IDs and scores (queries, beam_size) that a walk from these seeds finds."""
        depth = max(_MIN_EXPANDED, round(_EXPANDED_FRACTION * effort**0.5 * beam_size))
        shape = len(seeds), max(beam_size, depth)
        ids = np.empty(shape, np.int32)
        scores = np.empty(shape, np.float32)
        entries = self._dictionary.codes("entry")
        links = self._dictionary.arrays["links"]
        walk(codes.values, codes.starts, *entries, links, seeds, climb_fraction, depth, ids, scores)
        return np.ascontiguousarray(ids[:, :beam_size]), scores[:, :beam_size] * codes.scales[:, None]


def _caution(effort: float) -> float:
    """The factor by which an effort moves each threshold towards more searching."""
    return effort**0.25
