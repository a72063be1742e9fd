"""Scoring every entry of a ring dictionary, sixteen crystal directions at a time, to find where the best ones lie."""

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.pairs import paired
from indexsvc.compiled.simd import lowest_bit
from indexsvc.compiled.vectors import LANES, aligned_zeros, as_bits, load, store, transpose
from indexsvc.dictionary.rings.spectra import PAIR_UNIT, Spectra
from indexsvc.search.rings.arcs import ARCS, Orders, arc_maxima, sum_products, turned
from indexsvc.search.rings.queries import blank_rings
from indexsvc.search.rings.rankings import replace_worst


class Scan:
    """The scan of one dictionary. Several threads may use it at once.

    Args:
        pairs: int32 (directions, layout.length / 2): the stored spectra.
        layout: Their layout.
        angles: How many entries a direction has, which is a multiple of 16.

    Attributes:
        panels: How many panels of 16 directions there are.
    """

    def __init__(self, pairs: Array, layout: Spectra, angles: int) -> None:
        self._pairs = pairs
        self._orders = Orders.of(layout, angles)
        self.panels = ceil_div(len(pairs), LANES)
        self._last_panel = np.zeros((LANES, pairs.shape[1]), np.int32)
        self._last_panel[: (len(pairs) - 1) % LANES + 1] = pairs[LANES * (self.panels - 1) :]
        self._last_panel.flags.writeable = pairs.flags.writeable  # One compiled kernel then serves both.

    def best_arcs(
        self, queries: Array, query_weights: Array, weights: Array, page: slice, arcs: Array, scores: Array
    ) -> None:
        """Add to each query's ranking the arcs whose best entries score highest, of one `page` of the panels.

        Args:
            queries: `RingQueries.pairs`.
            query_weights: float32 (n, 2).
            weights: float32 (2, directions), padded to whole panels. An entry is ranked by its score times its and the
                query's first weights, plus the product of their second ones. The padding has a first weight of NaN.
            page: The numbers of the panels.
            arcs: The IDs of `empty_rankings`. An arc's number is its direction's times 16, plus its own.
            scores: Their scores.
        """
        orders = self._orders
        both = orders.queries_room(len(queries), np.int32)
        panel = aligned_zeros(LANES * (orders.panel_rows + LANES), dtype=np.int32)
        space = both, np.empty(len(queries), np.int64), panel, *orders.working_space(np.float32)
        stored = self._pairs, self._last_panel
        _best_arcs(queries, query_weights, stored, orders, weights, page.start, page.stop, space, arcs, scores)


@inner_kernel
def _fill_panel(pairs: Array, rows: Array, panel: Array) -> None:
    """Put 16 directions' pairs, which are flattened, in the lanes of a panel. It ends in 16 rows of working space.

    That takes as long as scanning the panel for one query. Keeping the panels would double the dictionary's memory.
    """
    spare = len(panel) - LANES * LANES
    for first in range(0, len(rows), LANES):
        transpose(pairs, first, len(rows), panel, spare, LANES)
        for lane in range(LANES):
            store(panel, LANES * rows[first + lane], load(panel, spare + LANES * lane))


@inner_kernel
def _best_arcs(
    queries: Array,
    query_weights: Array,
    stored: tuple[Array, Array],
    orders: Orders,
    weights: Array,
    first: int,
    stop: int,
    space: tuple[Array, Array, Array, Array, Array, Array],
    arcs: Array,
    scores: Array,
) -> None:
    count, length = queries.shape
    both, blank, panel, sums, folded, maxima = space
    for n in range(count):
        blank[n] = blank_rings(queries[n], orders.bands)
        for at in range(0, length, LANES):
            a, b, c, d = turned(load(queries[n], at), orders.half_arc, at // LANES)
            store(both[n], at, paired(a, b))
            store(both[n], both.shape[1] // 2 + at, paired(c, d))

    for number in range(first, stop):
        directions = stored[0][LANES * number : LANES * (number + 1)]
        _fill_panel((directions if len(directions) == LANES else stored[1]).reshape(-1), orders.rows, panel)
        for n in range(count):
            if n % 2 == 0:
                other = min(n + 1, count - 1)
                sum_products(both[n], both[other], min(blank[n], blank[other]), panel, orders.table, sums)
            arc_maxima(sums, as_int64(n % 2 * (len(sums) // 2)), orders.folds, orders.near_waves, folded, maxima)

            gain = load(weights[0], LANES * number) * (query_weights[n, 0] / PAIR_UNIT**2)
            offset = load(weights[1], LANES * number) * query_weights[n, 1]
            for arc in range(ARCS):
                ranks = gain * load(maxima, LANES * arc) + offset
                store(maxima, LANES * arc, ranks)
                better = as_bits(ranks > scores[n, 0])
                while better:
                    lane = lowest_bit(better)
                    better &= better - 1
                    replace_worst(arcs[n], scores[n], ARCS * (LANES * number + lane) + arc, maxima[LANES * arc + lane])
