"""The searches of a ring dictionary on the CPU.

The exact mode scores every entry, and keeps the arcs of angles that hold the best. The fast mode:

1. does that on the coarse level, and takes its best arcs as seeds;
2. walks uphill from the seeds, along the links between neighbouring directions;
3. does what the exact mode does, if the best match is still doubtful.

An entry has the same score in all the modes. A query's answer depends on that query alone.
"""

import functools

import numpy as np

from indexsvc.arrays import Array, ceil_div, spans
from indexsvc.compiled import for_spans
from indexsvc.compiled.vectors import LANES
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.search.request import SearchOptions
from indexsvc.search.rings.arcs import ARCS
from indexsvc.search.rings.coarse import CoarseLevel
from indexsvc.search.rings.components import Components
from indexsvc.search.rings.queries import RingQueries, RingQueryMaker
from indexsvc.search.rings.rankings import best_first, empty_rankings
from indexsvc.search.rings.scan import Scan
from indexsvc.search.rings.scoring import Rows, score_candidates
from indexsvc.search.rings.walk import Seeds, walk
from indexsvc.search.steps import Steps

# The fast mode at effort 1. The number of seeds scales with the effort, and the others with its fourth root.
_SEEDS_PER_ROOT_DIRECTION = 0.35  # Lower symmetry has more chance peaks. This gives a hexagonal phase 17 seeds.
_PROMISING_FRACTION = 0.58  # A seed's neighbours are always scored if it has this fraction of the best seed's score.
_SEED_GAIN = 1.25  # Any other seed scores at most this many times its fraction of the best, on the fine level.
_REACH = 0.9  # Any direction's neighbours are scored if it has this fraction of the worst score that is kept.
_TRUSTED_SIGNIFICANCE = 7.0  # A walk that ends below this may have missed a better peak.
_FEWEST_SEEDS = 14
_MIN_SEEDS = 2  # at any effort
_MIN_BEAM = 16  # entries that a walk keeps, however few are wanted
_LONGEST_WALK = 256  # Longer lists than this are mostly chance likenesses, which only a scan finds.

_QUERIES_AT_ONCE = 32  # for each core, in a scan


class RingMethod:
    """The `Method` of a ring dictionary."""

    queries_per_gpu_load = 100_000  # A GPU needs the entries expanded, and the CPU searches their spectra.
    fast_block = 512

    def __init__(self, dictionary: RingDictionary) -> None:
        self._dictionary = dictionary
        self._layout = dictionary.spectra
        arrays = dictionary.arrays
        self._rows = Rows.of(arrays["spectra"].view(np.int32), self._layout, dictionary.angles)
        # Raw scores all lie near 1, where float32 loses the digits that rank them. So 1 is taken from the background's.
        self._weights = {
            "raw": _padded(arrays["raw_weights"] - np.array([0, 1], np.float32)),
            "compensated": _padded(_unweighted(len(arrays["spectra"]))),
        }
        self._panel_cost = 2 * LANES * self._layout.length
        self._make_queries = RingQueryMaker(dictionary)
        self._scan = Scan(self._rows.pairs, self._layout, dictionary.angles)

    @functools.cached_property
    def _components(self) -> Components:
        return Components(self._dictionary)

    @functools.cached_property
    def _coarse(self) -> CoarseLevel:
        return CoarseLevel(self._dictionary)

    def queries(self, patterns: Array) -> tuple[RingQueries, Array]:
        """See `Method.queries`."""
        return self._make_queries(patterns)

    def fast(self, queries: RingQueries, k: int, effort: float) -> tuple[Array, Array]:
        """See `Method.fast`."""
        beam = max(k, _MIN_BEAM)
        caution = effort**0.25
        unweighted = _unweighted(len(queries.rows))
        if k <= _LONGEST_WALK:
            count = effort * max(_FEWEST_SEEDS, _SEEDS_PER_ROOT_DIRECTION * len(self._rows.pairs) ** 0.5)
            seeds = self._coarse_seeds(queries.pairs, max(_MIN_SEEDS, round(count)), caution)
            ids, scores = self._walk(queries.pairs, unweighted, "compensated", seeds, beam, _REACH / caution)
        else:
            ids, scores = best_first(*empty_rankings(len(queries.rows), beam), beam)

        doubtful = np.flatnonzero(scores[:, 0] < _TRUSTED_SIGNIFICANCE * caution * queries.spread)
        if len(doubtful):
            pairs = queries.pairs[doubtful]
            arcs = empty_rankings(len(doubtful), beam)
            self._scan.best_arcs(pairs, unweighted, self._weights["compensated"], slice(0, self._scan.panels), *arcs)
            ids[doubtful], scores[doubtful] = self._best_in(
                best_first(*arcs, beam)[0], pairs, unweighted, "compensated"
            )
        return ids[:, :k], np.where(ids >= 0, scores, np.float32(np.nan))[:, :k]

    def _coarse_seeds(self, pairs: Array, count: int, caution: float) -> Seeds:
        """The best arcs of the coarse level, each on its nearest direction of the fine one."""
        arrays = self._dictionary.arrays
        arcs, scores = self._coarse.best_arcs(pairs, count)
        coarse, arc = np.divmod(arcs, ARCS)
        width = self._dictionary.angles // ARCS
        fractions = scores / np.maximum(scores[:, :1], 1)
        return Seeds(
            directions=np.where(arcs >= 0, arrays["coarse_links"][coarse], -1),
            angles=arc * width + arrays["coarse_link_turns"][coarse] - 1,
            width=width + 2,
            promise=np.where(fractions >= _PROMISING_FRACTION / caution, np.inf, _SEED_GAIN * caution * fractions),
        )

    def _best_in(self, arcs: Array, pairs: Array, query_weights: Array, space: str) -> tuple[Array, Array]:
        """The best entries of each query's arcs (n, count), as many as those are."""
        width = self._dictionary.angles // ARCS
        seeds = Seeds(arcs // ARCS, arcs % ARCS * width, width, np.full(arcs.shape, np.inf, np.float32))
        return self._walk(pairs, query_weights, space, seeds, arcs.shape[1], 0.0)

    def _walk(
        self, pairs: Array, query_weights: Array, space: str, seeds: Seeds, count: int, reach: float
    ) -> tuple[Array, Array]:
        """The best IDs and their scores (n, count), in order. With a `reach` of 0, only the seeds are scored."""
        links = self._dictionary.arrays["links"], self._dictionary.arrays["link_turns"]
        return walk(pairs, query_weights, self._rows, self._weights[space], links, seeds, reach, count)

    def fast_cost(self, options: SearchOptions) -> float:
        """See `Method.fast_cost`. Any query may prove doubtful, so half a scan is allowed for."""
        return self._panel_cost * len(self._rows.pairs) / LANES / 2

    def exact_shortlist(self, queries: RingQueries, count: int, space: str, step_work: float) -> Steps[Array]:
        """See `Method.exact_shortlist`."""
        total = len(queries.rows)
        arcs, scores = empty_rankings(total, count)
        query_weights = queries.weights if space == "raw" else _unweighted(total)
        ids = np.empty((total, count), np.int32)
        panels = self._scan.panels

        def scan_page(page: slice, own: slice) -> None:
            pairs = queries.pairs[own]
            self._scan.best_arcs(pairs, query_weights[own], self._weights[space], page, arcs[own], scores[own])
            if page.stop == panels:
                best, _ = best_first(arcs[own], scores[own], count)
                ids[own], _ = self._best_in(best, pairs, query_weights[own], space)

        for page in spans(panels, max(1, int(step_work / (self._panel_cost * total)))):
            for_spans(functools.partial(scan_page, page), total, _QUERIES_AT_ONCE, 2)
            yield
        return ids

    def scores(self, queries: RingQueries, span: slice, ids: Array) -> Array:
        """See `Method.scores`."""
        scores = np.empty(ids.shape, np.float32)
        score_candidates(queries.pairs[span], self._rows, self._rows.working_space(), ids, scores)
        return scores

    def whole_queries(self, queries: RingQueries) -> Array:
        """See `Method.whole_queries`."""
        return self._layout.values(queries.spectra())

    def reduced_queries(self, queries: RingQueries) -> Array:
        """See `Method.reduced_queries`."""
        return self._components.of_spectra(queries.spectra())

    def reduced_entries(self, ids: Array) -> Array:
        """See `Method.reduced_entries`."""
        return self._components.of_entries(ids)

    def preload(self) -> None:
        """A ring dictionary is in memory from the start. This compiles the kernel for the queries that clients send."""
        self.queries(np.zeros((1, *self._dictionary.description.shape), np.int16))


def _unweighted(count: int) -> Array:
    """The weights (count, 2) with which entries are ranked by the compensated scores themselves."""
    weights = np.zeros((count, 2), np.float32)
    weights[:, 0] = 1
    return weights


def _padded(weights: Array) -> Array:
    """The directions' weights (directions, 2) as `Scan.best_arcs` takes them."""
    padded = np.full((2, LANES * ceil_div(len(weights), LANES)), np.nan, np.float32)
    padded[:, : len(weights)] = weights.T
    return padded
