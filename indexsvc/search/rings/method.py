"""The searches of a ring dictionary on the CPU.

The exact mode scores every entry, and keeps the arcs of angles that hold the best. The fast mode:

1. does that on the coarse level, and takes its best arcs as seeds;
2. walks uphill from the seeds, along the links between neighbouring directions;
3. does what the exact mode does, if the best match is still doubtful.

An entry has the same score in all the modes. A query's answer depends on that query alone.
"""

import functools
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, ceil_div, spans
from indexsvc.compiled import for_spans
from indexsvc.compiled.vectors import LANES
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.search.queries import Searchable, compensated_patterns
from indexsvc.search.request import SearchOptions
from indexsvc.search.rings.components import Components
from indexsvc.search.rings.rankings import best_first, empty_rankings
from indexsvc.search.rings.scan import ARCS, Panels, best_arcs
from indexsvc.search.rings.scoring import Rows, score_candidates
from indexsvc.search.rings.walk import Seeds, walk
from indexsvc.search.steps import Steps

# The fast mode at effort 1. The number of seeds scales with the effort, and the others with its fourth root.
_SEEDS_PER_ROOT_DIRECTION = 0.35  # Lower symmetry has more chance peaks. This gives a cubic phase 12 seeds.
_PROMISING_FRACTION = 0.58  # A seed's neighbours are always scored if it has this fraction of the best seed's score.
_REACH = 0.9  # Any direction's neighbours are scored if it has this fraction of the worst score that is kept.
_TRUSTED_SIGNIFICANCE = 7.0  # A walk that ends below this may have missed a better peak.
_FEWEST_SEEDS = 12
_MIN_SEEDS = 2  # at any effort
_MIN_BEAM = 16  # entries that a walk keeps, however few are wanted
_LONGEST_WALK = 256  # Longer lists than this are mostly chance likenesses, which only a scan finds.
_COARSE_ANGLE_FRACTION = 0.34  # The coarse level tries this fraction of the angles.

_QUERIES_AT_ONCE = 32  # for each core, in a scan
_MIN_SCORE_VARIANCE = 1e-12  # keeps a spread above zero


@dataclass(frozen=True)
class RingQueries(Searchable):
    """The usable patterns of a batch, with their spectra (n, length)."""

    spectra: Array


class RingMethod:
    """The `Method` of a ring dictionary."""

    queries_per_gpu_load = 100_000  # A GPU needs the entries expanded, and the CPU searches their spectra.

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

    @functools.cached_property
    def _components(self) -> Components:
        return Components(self._dictionary)

    @functools.cached_property
    def _panels(self) -> Panels:
        return Panels.of(self._rows.pairs, self._layout, self._dictionary.angles)

    @functools.cached_property
    def _coarse(self) -> tuple[Panels, Array]:
        """The coarse level, and its weights."""
        pairs = self._dictionary.arrays["coarse_spectra"].view(np.int32)
        angles = ARCS * max(round(_COARSE_ANGLE_FRACTION * self._dictionary.angles / ARCS), 2)
        return Panels.of(pairs, self._dictionary.coarse_spectra, angles), _padded(_unweighted(len(pairs)))

    def queries(self, patterns: Array) -> tuple[RingQueries, Array]:
        """See `Method.queries`."""
        usable, mean_similarity = compensated_patterns(patterns, self._dictionary)
        spectra = self._layout.of(usable.vectors)
        variance = self._layout.score_variance(spectra, self._dictionary.arrays["moments"])
        spread = np.sqrt(np.maximum(variance, _MIN_SCORE_VARIANCE))
        return RingQueries(usable.rows, usable.vectors, usable.weights, spread, spectra), mean_similarity

    def fast(self, queries: RingQueries, k: int, effort: float) -> tuple[Array, Array]:
        """See `Method.fast`."""
        beam = max(k, _MIN_BEAM)
        caution = effort**0.25
        if k <= _LONGEST_WALK:
            count = effort * max(_FEWEST_SEEDS, _SEEDS_PER_ROOT_DIRECTION * len(self._rows.pairs) ** 0.5)
            seeds = self._coarse_seeds(queries.spectra, max(_MIN_SEEDS, round(count)), caution)
            pairs = self._layout.query_pairs(queries.spectra)
            ids, scores = self._walk(
                pairs, _unweighted(len(queries.rows)), "compensated", seeds, beam, _REACH / caution
            )
        else:
            ids, scores = empty_rankings(len(queries.rows), beam)

        doubtful = np.flatnonzero(scores[:, 0] < _TRUSTED_SIGNIFICANCE * caution * queries.spread)
        if len(doubtful):
            pairs = self._layout.query_pairs(queries.spectra[doubtful])
            query_weights = _unweighted(len(doubtful))
            arcs = empty_rankings(len(doubtful), beam)
            panels = self._panels
            best_arcs(pairs, query_weights, panels, self._weights["compensated"], 0, len(panels.pairs), *arcs)
            ids[doubtful], scores[doubtful] = self._best_in(arcs[0], pairs, query_weights, "compensated")
        return ids[:, :k], np.where(ids >= 0, scores, np.float32(np.nan))[:, :k]

    def _coarse_seeds(self, spectra: Array, count: int, caution: float) -> Seeds:
        """The best arcs of the coarse level, each on its nearest direction of the fine one."""
        panels, weights = self._coarse
        dictionary = self._dictionary
        arcs, scores = empty_rankings(len(spectra), count)
        pairs = self._layout.query_pairs(spectra, dictionary.coarse_spectra)
        best_arcs(pairs, _unweighted(len(spectra)), panels, weights, 0, len(panels.pairs), arcs, scores)
        arcs, scores = best_first(arcs, scores)

        coarse, arc = np.divmod(arcs, ARCS)
        width = dictionary.angles // ARCS
        return Seeds(
            directions=np.where(arcs >= 0, dictionary.arrays["coarse_links"][coarse], -1),
            angles=arc * width + dictionary.arrays["coarse_link_turns"][coarse] - 1,
            width=width + 2,
            promising=scores >= _PROMISING_FRACTION / caution * scores[:, :1],
        )

    def _best_in(self, arcs: Array, pairs: Array, query_weights: Array, space: str) -> tuple[Array, Array]:
        """The best entries of each query's arcs (n, count), as many as those are."""
        width = self._dictionary.angles // ARCS
        seeds = Seeds(arcs // ARCS, arcs % ARCS * width, width, np.zeros(arcs.shape, bool))
        return self._walk(pairs, query_weights, space, seeds, arcs.shape[1], None)

    def _walk(
        self, pairs: Array, query_weights: Array, space: str, seeds: Seeds, count: int, reach: float | None
    ) -> tuple[Array, Array]:
        """The best IDs and their scores (n, count), in order. With no `reach`, only the seeds are scored."""
        ids, scores = empty_rankings(len(query_weights), count)
        links, turns = (self._dictionary.arrays[name][:, : None if reach else 0] for name in ("links", "link_turns"))
        walk(pairs, query_weights, self._rows, self._weights[space], links, turns, seeds, reach or 1.0, ids, scores)
        return best_first(ids, scores)

    def fast_cost(self, options: SearchOptions) -> float:
        """See `Method.fast_cost`. Any query may prove doubtful, so half a scan is allowed for."""
        return self._panel_cost * len(self._rows.pairs) / LANES / 2

    def exact_shortlist(self, queries: RingQueries, count: int, space: str, step_work: float) -> Steps[Array]:
        """See `Method.exact_shortlist`."""
        total = len(queries.rows)
        arcs, scores = empty_rankings(total, count)
        query_weights = queries.weights if space == "raw" else _unweighted(total)
        panels = self._panels

        def scan_page(page: slice, own: slice) -> None:
            pairs = self._layout.query_pairs(queries.spectra[own])
            rankings = arcs[own], scores[own]
            best_arcs(pairs, query_weights[own], panels, self._weights[space], page.start, page.stop, *rankings)
            if page.stop == len(panels.pairs):
                arcs[own], _ = self._best_in(arcs[own], pairs, query_weights[own], space)

        for page in spans(len(panels.pairs), max(1, int(step_work / (self._panel_cost * total)))):
            for_spans(functools.partial(scan_page, page), total, _QUERIES_AT_ONCE, 2)
            yield
        return arcs  # They have been replaced by entries.

    def scores(self, queries: RingQueries, span: slice, ids: Array) -> Array:
        """See `Method.scores`."""
        scores = np.empty(ids.shape, np.float32)
        score_candidates(
            self._layout.query_pairs(queries.spectra[span]), self._rows, self._rows.working_space(), ids, scores
        )
        return scores

    def reduced_queries(self, queries: RingQueries) -> Array:
        """See `Method.reduced_queries`."""
        return self._components.of_spectra(queries.spectra)

    def reduced_entries(self, ids: Array) -> Array:
        """See `Method.reduced_entries`."""
        return self._components.of_entries(ids)

    def preload(self) -> None:
        """A ring dictionary is in memory from the start."""


def _unweighted(count: int) -> Array:
    """The weights (count, 2) with which entries are ranked by the compensated scores themselves."""
    return np.tile(np.array([1, 0], np.float32), (count, 1))


def _padded(weights: Array) -> Array:
    """The directions' weights (directions, 2) as `best_arcs` takes them."""
    padded = np.full((2, LANES * ceil_div(len(weights), LANES)), np.nan, np.float32)
    padded[:, : len(weights)] = weights.T
    return padded
