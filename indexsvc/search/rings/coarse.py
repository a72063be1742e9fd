"""The scan of a ring dictionary's coarse level, whose best arcs are the seeds of the fast mode's walk.

The coefficients are bytes and the sums are words, so a vector holds 32 directions. That rounding moves a score by a
twelfth of the spread of the scores, which is far less than the coarse level differs from the fine one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.pairs import WORD_UNIT, as_words, paired, paired_bytes, unpaired, words_above
from indexsvc.compiled.simd import lowest_bit
from indexsvc.compiled.vectors import (
    LANES,
    aligned_empty,
    aligned_zeros,
    floor,
    larger,
    load,
    smaller,
    store,
    total,
    zeros,
)
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.dictionary.rings.spectra import PAIR_UNIT
from indexsvc.search.rings.arcs import ARCS, Orders, arc_maxima, sum_products, turned
from indexsvc.search.rings.queries import blank_rings
from indexsvc.search.rings.rankings import best_first, empty_rankings, replace_worst

#: The coarse level tries this fraction of the angles.
_ANGLE_FRACTION = 0.34
#: The directions in a panel.
_WIDTH = 2 * LANES
#: The lengths of a direction's and of a query's spectrum in bytes. Their product, the highest score, fits a word.
_DIRECTION_UNIT = 200
_QUERY_UNIT = 155
#: A direction's bytes have this added, as the processor multiplies unsigned bytes with signed ones. With a query's
#: bytes no larger than the second, the sum of two products fits a word.
_OFFSET = 128
_LARGEST_BYTE = 63
#: So many queries stay in the processor's cache while the panels pass.
_AT_ONCE = 32


class CoarseLevel:
    """The coarse level of one dictionary. Several threads may use it at once."""

    def __init__(self, dictionary: RingDictionary) -> None:
        layout = dictionary.coarse_spectra
        orders = Orders.of(layout, ARCS * max(round(_ANGLE_FRACTION * dictionary.angles / ARCS), 2))
        waves = np.rint(orders.near_waves * (WORD_UNIT - 1)).astype(np.int16)
        self._orders = orders._replace(near_waves=np.repeat(waves, 2).view(np.uint32))
        self._inner_blocks = dictionary.spectra.inner_blocks(layout)
        self._used = (orders.rows < orders.panel_rows - 1).astype(np.float32)

        stored = dictionary.arrays["coarse_spectra"]
        self._directions = len(stored)
        words = aligned_zeros(ceil_div(len(stored), _WIDTH), orders.panel_rows, _WIDTH, dtype=np.int16)
        for panel, first in zip(words, range(0, len(stored), _WIDTH), strict=True):
            scaled = np.rint(stored[first : first + _WIDTH] * np.float32(_DIRECTION_UNIT / PAIR_UNIT))
            panel[orders.rows, : len(scaled)] = np.clip(scaled + _OFFSET, 0, 255).astype(np.uint8).view(np.int16).T
        self._panels = words.reshape(len(words), -1).view(np.uint32)

    def best_arcs(self, queries: Array, count: int) -> tuple[Array, Array]:
        """The best arcs (n, count) of `RingQueries.pairs`, best first, and their scores on an arbitrary scale.

        An arc's number is its coarse direction's times 16, plus its own. −1 is none.
        """
        arcs, scores = empty_rankings(len(queries), count)
        scores[:, :count] = 0
        orders = self._orders
        sums, folded, maxima = orders.working_space(np.uint32)
        both = orders.queries_room(min(len(queries), _AT_ONCE), np.uint32)
        halved = aligned_empty(len(self._used), dtype=np.int32)
        room = _Room(halved, both, np.empty(_AT_ONCE, np.int64), sums, folded, maxima)
        _scan(queries, self._inner_blocks, self._used, self._panels, self._directions, orders, room, arcs, scores)
        return best_first(arcs, scores, count)


class _Room(NamedTuple):
    """Working space. `halved` is one query on the coarse cap, and `both` several as `sum_products` takes them."""

    halved: Array
    both: Array
    blank: Array
    sums: Array
    folded: Array
    maxima: Array


@inner_kernel
def _scan(
    queries: Array,
    inner_blocks: Array,
    used: Array,
    panels: Array,
    directions: int,
    orders: Orders,
    room: _Room,
    arcs: Array,
    scores: Array,
) -> None:
    for first in range(0, len(queries), _AT_ONCE):
        stop = first + _AT_ONCE
        _halve(queries[first:stop], inner_blocks, used, orders, room)
        _best_arcs(panels, directions, orders, room, arcs[first:stop], scores[first:stop])


@inner_kernel
def _as_byte(values: Any, scale: float) -> Any:
    return floor(larger(smaller(values * scale, _LARGEST_BYTE), -_LARGEST_BYTE) + 0.5)


@inner_kernel
def _halve(queries: Array, inner_blocks: Array, used: Array, orders: Orders, room: _Room) -> None:
    """Put queries in the `room`. A coarse block is the mean of two fine ones."""
    halved, both, bands = room.halved, room.both, orders.bands
    crossed = both.shape[1] // 2
    for n in range(len(queries)):
        squares = zeros()
        for block in range(len(inner_blocks)):
            inner = unpaired(load(queries[n], LANES * inner_blocks[block]))
            outer = unpaired(load(queries[n], LANES * inner_blocks[block] + LANES))
            weight = load(used, LANES * block) * 0.5
            cosines, sines = (inner[0] + outer[0]) * weight, (inner[1] + outer[1]) * weight
            store(halved, LANES * block, paired(cosines, sines))
            squares += cosines * cosines + sines * sines
        scale = _QUERY_UNIT / math.sqrt(max(total(squares), 1.0))
        room.blank[n] = blank_rings(halved, bands)
        for band in range(len(bands) - 1):
            straight_sum = crossed_sum = zeros()
            for block in range(bands[band], bands[band + 1]):
                a, b, c, d = turned(load(halved, LANES * block), orders.half_arc, block)
                a, b, c, d = _as_byte(a, scale), _as_byte(b, scale), _as_byte(c, scale), _as_byte(d, scale)
                store(both[n], LANES * block, paired_bytes(a, b))
                store(both[n], crossed + LANES * block, paired_bytes(c, d))
                straight_sum, crossed_sum = straight_sum + a + b, crossed_sum + c + d
            # Each order's sums start from what takes the offset out again.
            store(both[n], len(used) + LANES * band, as_words(straight_sum * -_OFFSET))
            store(both[n], crossed + len(used) + LANES * band, as_words(crossed_sum * -_OFFSET))


@inner_kernel
def _best_arcs(panels: Array, directions: int, orders: Orders, room: _Room, arcs: Array, scores: Array) -> None:
    count = len(arcs)
    _, both, blank, sums, folded, maxima = room
    maxima_words = maxima.view(np.int16)
    for number in range(len(panels)):
        present = (1 << min(directions - _WIDTH * number, _WIDTH)) - 1
        for n in range(count):
            if n % 2 == 0:
                other = min(n + 1, count - 1)
                sum_products(both[n], both[other], min(blank[n], blank[other]), panels[number], orders.table, sums)
            arc_maxima(sums, as_int64(n % 2 * (len(sums) // 2)), orders.folds, orders.near_waves, folded, maxima)

            highest = load(maxima, 0)
            for arc in range(1, ARCS):
                highest = larger(highest, load(maxima, LANES * arc))
            better = words_above(highest, scores[n, 0]) & present
            while better:
                lane = lowest_bit(better)
                better &= better - 1
                worst = np.int16(scores[n, 0])
                above = 0
                for arc in range(ARCS):
                    above |= (maxima_words[np.uint64(_WIDTH * arc + lane)] > worst) << arc
                while above:
                    arc = lowest_bit(above)
                    above &= above - 1
                    score: Any = np.float32(maxima_words[np.uint64(_WIDTH * arc + lane)])
                    replace_worst(arcs[n], scores[n], ARCS * (_WIDTH * number + lane) + arc, score)
