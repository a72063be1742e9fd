"""Scoring every entry of a ring dictionary, sixteen crystal directions at a time, to find where the best ones lie.

With the query's Fourier coefficients Q and a direction's D, the entry that is rotated by ψ scores

    Σ_m exp(imψ) · Σ_ring conj(Q[ring, m]) · D[ring, m]  =  Σ_m C[m] cos mψ + S[m] sin mψ

The circle of angles is cut into 16 arcs, and an angle is β ± α, where β is the middle of its arc. A wave of order m is
the same at every β as that of its remainder by 16, up to a sign. So for each α the orders fold into nine, and a small
transform gives all the arcs. That is a fast Fourier transform in two steps, which keeps only each arc's maximum.
"""

from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.simd import lowest_bit
from indexsvc.compiled.vectors import (
    LANES,
    add_pair_products,
    aligned_empty,
    aligned_zeros,
    as_bits,
    as_floats,
    integer_zeros,
    larger,
    load,
    magnitude,
    repeat,
    store,
    zeros,
)
from indexsvc.dictionary.rings.spectra import PAIR_UNIT, Spectra
from indexsvc.search.rings.rankings import replace_worst

#: How many arcs a direction's angles are cut into.
ARCS = 16
_FOLDED = 10  # the orders 0 to 8, and a spare one that makes their number even


class Panels(NamedTuple):
    """The patterns of a ring dictionary, or of its coarse level, with a direction in each lane of a vector.

    Attributes:
        pairs: int32 (panels, coefficients × 16): pairs of a cosine and a sine coefficient, by order and then by ring.
        columns: int64 (coefficients,): where each of those lies in a query.
        orders: int64 (orders, 2): how many rings have each order, and the sign of its remainder.
        folds: int64 (11,): where the orders start that fold onto each of 0 to 9. They lie in that order.
        near_waves: float32, flat: for each α and each order, its cosine and its sine, with the signs of the folding.
        far_waves: float32, flat: for the first four β and each folded order, its cosine and its sine.
    """

    pairs: Array
    columns: Array
    orders: Array
    folds: Array
    near_waves: Array
    far_waves: Array

    @classmethod
    def of(cls, rows: Array, layout: Spectra, angles: int) -> "Panels":
        """Rearrange the pairs (directions, layout.length / 2) of a dictionary whose `angles` are a multiple of 16."""
        orders = np.arange(layout.cap.orders[-1] + 1)
        nearest_turn = (orders + ARCS // 2) // ARCS
        remainders = orders - ARCS * nearest_turn
        by_fold = np.argsort(np.abs(remainders), kind="stable")
        orders, nearest_turn, remainders = orders[by_fold], nearest_turn[by_fold], remainders[by_fold]
        folds = np.searchsorted(np.abs(remainders), np.arange(_FOLDED + 1))

        rings = (layout.cap.orders >= orders[:, None]).sum(axis=1)
        firsts = LANES * (layout.bands[orders // LANES + 1] - rings) + orders % LANES
        columns = np.concatenate([first + LANES * np.arange(count) for first, count in zip(firsts, rings, strict=True)])
        pairs = aligned_zeros(ceil_div(len(rows), LANES), len(columns), LANES, dtype=np.int32)
        for panel, first in zip(pairs, range(0, len(rows), LANES), strict=True):
            own = rows[first : first + LANES].take(columns, axis=1)
            panel[:, : len(own)] = own.T

        in_arc = angles // ARCS
        near = np.outer((in_arc - 1) / 2 - np.arange(ceil_div(in_arc, 2)), orders) * (2 * np.pi / angles)
        sign = (-1.0) ** nearest_turn / PAIR_UNIT**2
        remainder_sign = np.where(remainders < 0, -1, 1)
        near_waves = [sign * np.cos(near), sign * remainder_sign * np.sin(near)]
        far = np.outer(np.arange(ARCS // 4) + 0.5, np.arange(_FOLDED)) * (2 * np.pi / ARCS)
        return cls(
            pairs.reshape(len(pairs), -1),
            columns,
            np.column_stack([rings, remainder_sign]),
            folds,
            np.stack(near_waves, axis=2).astype(np.float32).ravel(),
            np.stack([np.cos(far), np.sin(far)], axis=2).astype(np.float32).ravel(),
        )


@inner_kernel
def _products(queries: Array, first: int, second: int, panel: Array, orders: Array, sums: Array) -> None:
    """Fill the two halves of `sums` with C and ±S, order after order, of the queries that start at these places."""
    crossed = len(queries) // 2
    half = len(sums) // 2
    place = 0
    for order in range(len(orders)):
        first_cos = first_sin = second_cos = second_sin = integer_zeros()
        for _ in range(orders[order, 0]):
            stored = load(panel, LANES * place)
            first_cos = add_pair_products(first_cos, stored, repeat(queries, first + place))
            first_sin = add_pair_products(first_sin, stored, repeat(queries, crossed + first + place))
            second_cos = add_pair_products(second_cos, stored, repeat(queries, second + place))
            second_sin = add_pair_products(second_sin, stored, repeat(queries, crossed + second + place))
            place += 1
        store(sums, 2 * LANES * order, as_floats(first_cos))
        store(sums, 2 * LANES * order + LANES, as_floats(first_sin) * orders[order, 1])
        store(sums, half + 2 * LANES * order, as_floats(second_cos))
        store(sums, half + 2 * LANES * order + LANES, as_floats(second_sin) * orders[order, 1])


@inner_kernel
def _at_four_arcs(folded: Array, start: int, waves: Array, at: int) -> tuple[Any, Any, Any, Any]:
    """The sum of the folded orders' waves at β, π − β, π + β and −β."""
    even_cos = even_sin = odd_cos = odd_sin = zeros()
    for order in range(0, _FOLDED, 2):
        even = start + 4 * LANES * order
        odd = even + 4 * LANES
        even_cos += load(folded, even) * repeat(waves, at + 2 * order)
        even_sin += load(folded, even + LANES) * repeat(waves, at + 2 * order + 1)
        odd_cos += load(folded, odd) * repeat(waves, at + 2 * order + 2)
        odd_sin += load(folded, odd + LANES) * repeat(waves, at + 2 * order + 3)
    near_cos = even_cos + odd_cos
    near_sin = even_sin + odd_sin
    far_cos = even_cos - odd_cos
    far_sin = even_sin - odd_sin
    return near_cos + near_sin, far_cos - far_sin, far_cos + far_sin, near_cos - near_sin


@inner_kernel
def _raise_to(maxima: Array, arc: int, even: Any, odd: Any) -> None:
    store(maxima, LANES * arc, larger(even + magnitude(odd), load(maxima, LANES * arc)))


@inner_kernel
def _arc_maxima(
    sums: Array, start: int, folds: Array, near_waves: Array, far_waves: Array, folded: Array, maxima: Array
) -> None:
    """Fill `maxima` with the highest score in each arc. At β ± α it is the sum of an even and an odd part in α."""
    for arc in range(ARCS):
        store(maxima, LANES * arc, zeros() - np.inf)
    at = 0
    while at < len(near_waves):
        for fold in range(_FOLDED):
            even_cos = even_sin = odd_cos = odd_sin = zeros()
            for order in range(folds[fold], folds[fold + 1]):
                cosine_sum = load(sums, start + 2 * LANES * order)
                sine_sum = load(sums, start + 2 * LANES * order + LANES)
                even_cos += cosine_sum * repeat(near_waves, at)
                even_sin += sine_sum * repeat(near_waves, at)
                odd_cos += sine_sum * repeat(near_waves, at + 1)
                odd_sin = odd_sin - cosine_sum * repeat(near_waves, at + 1)
                at += 2
            store(folded, 4 * LANES * fold, even_cos)
            store(folded, 4 * LANES * fold + LANES, even_sin)
            store(folded, 4 * LANES * fold + 2 * LANES, odd_cos)
            store(folded, 4 * LANES * fold + 3 * LANES, odd_sin)
        for arc in range(ARCS // 4):
            even = _at_four_arcs(folded, as_int64(0), far_waves, 2 * _FOLDED * arc)
            odd = _at_four_arcs(folded, as_int64(2 * LANES), far_waves, 2 * _FOLDED * arc)
            _raise_to(maxima, arc, even[0], odd[0])
            _raise_to(maxima, ARCS // 2 - 1 - arc, even[1], odd[1])
            _raise_to(maxima, ARCS // 2 + arc, even[2], odd[2])
            _raise_to(maxima, ARCS - 1 - arc, even[3], odd[3])


def best_arcs(
    queries: Array,
    query_weights: Array,
    panels: Panels,
    weights: Array,
    first: int,
    stop: int,
    arcs: Array,
    scores: Array,
) -> None:
    """Add to each query's ranking the arcs whose best entries score highest, of the panels from `first` up to `stop`.

    Args:
        queries: From `Spectra.query_pairs`.
        query_weights: float32 (n, 2).
        panels: The dictionary.
        weights: float32 (2, directions), padded to whole panels. An entry is ranked by its score times its and the
            query's first weights, plus the product of their second ones. The padding has a first weight of NaN.
        first: The first panel.
        stop: One more than the last.
        arcs: int32 (n, count), for the rankings. An arc's number is its direction's times 16, plus its own.
        scores: float32 (n, count), for the rankings. They start as −∞.
    """
    space = (
        aligned_empty(4 * LANES * len(panels.orders)),
        aligned_empty(4 * LANES * _FOLDED),
        aligned_empty(LANES * ARCS),
    )
    in_order = queries.take(panels.columns, axis=2, mode="clip")  # Every panel then reads them straight through.
    _best_arcs(in_order.reshape(-1), query_weights, panels, weights, first, stop, space, arcs, scores)


@inner_kernel
def _best_arcs(
    queries: Array,
    query_weights: Array,
    panels: Panels,
    weights: Array,
    first: int,
    stop: int,
    space: tuple[Array, Array, Array],
    arcs: Array,
    scores: Array,
) -> None:
    count = len(arcs)
    length = len(queries) // (2 * count)
    gains = weights[0]
    offsets = weights[1]
    sums, folded, maxima = space
    for panel in range(first, stop):
        for n in range(count):
            if n % 2 == 0:
                other = min(n + 1, count - 1)
                _products(queries, n * length, other * length, panels.pairs[panel], panels.orders, sums)
            start = n % 2 * (len(sums) // 2)
            _arc_maxima(sums, start, panels.folds, panels.near_waves, panels.far_waves, folded, maxima)

            gain = load(gains, LANES * panel) * query_weights[n, 0]
            offset = load(offsets, LANES * panel) * query_weights[n, 1]
            for arc in range(ARCS):
                ranks = gain * load(maxima, LANES * arc) + offset
                store(maxima, LANES * arc, ranks)
                better = as_bits(ranks > scores[n, 0])
                while better:
                    lane = lowest_bit(better)
                    better &= better - 1
                    if maxima[LANES * arc + lane] > scores[n, 0]:
                        number = ARCS * (LANES * panel + lane) + arc
                        replace_worst(arcs[n], scores[n], number, maxima[LANES * arc + lane])
