"""The highest score in each arc of angles, for a panel of crystal directions that lie in the lanes of a vector.

With the query's Fourier coefficients Q and a direction's D, the entry that is rotated by ψ scores

    Σ_m exp(imψ) · Σ_ring conj(Q[ring, m]) · D[ring, m]  =  Σ_m C[m] cos mψ + S[m] sin mψ

The circle of angles is cut into 16 arcs. Once the query is rotated by half an arc, an angle is β ± α, where β is a
multiple of 22.5°. A wave of order m is the same at every β as that of its remainder by 16. So for each α the orders
fold into nine, and a small transform gives all the arcs. That is a fast Fourier transform in two steps.

The kernels serve two precisions. `scan` has 16 directions in a panel, with 16-bit coefficients and sums in floats.
`coarse` has 32, with 8-bit coefficients and sums in words.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import as_int64, inlined_kernel, inner_kernel
from indexsvc.compiled.pairs import add_pair_products, as_numbers, unpaired
from indexsvc.compiled.vectors import (
    LANES,
    aligned_empty,
    aligned_zeros,
    larger,
    load,
    magnitude,
    repeat,
    store,
    zeros_like,
)
from indexsvc.dictionary.rings.spectra import Spectra

#: How many arcs a direction's angles are cut into.
ARCS = 16
_FOLDS = 9  # the orders 0 to 8
_COS_EIGHTH = math.cos(math.pi / 8)
_SIN_EIGHTH = math.sin(math.pi / 8)
_ROOT_HALF = math.sqrt(0.5)


class Orders(NamedTuple):
    """How the orders of one cap's spectra are summed and folded.

    A panel has a vector for each row. The rows go order by order, and within each, ring by ring.

    Attributes:
        bands: `Spectra.bands`.
        table: int64 (orders, 3): where a query has the order's first ring, how many rings have it, and its place once
            the orders are sorted by their folds.
        rows: int64 (pairs,): the row of each pair of a spectrum. Those that no ring has get the last row, which is
            spare.
        folds: int64 (10,): the places where the orders start that fold onto each of 0 to 9.
        near_waves: float32, flat: for each α and each place, the cosine and the sine, with the sign of the folding.
        half_arc: float32, flat: for each block, the cosines and the sines of its orders at half an arc, and the signs.
    """

    bands: Array
    table: Array
    rows: Array
    folds: Array
    near_waves: Array
    half_arc: Array

    @classmethod
    def of(cls, layout: Spectra, angles: int) -> "Orders":
        """The orders of a dictionary whose `angles` are a multiple of 16."""
        orders = np.arange(layout.cap.orders[-1] + 1)
        remainders = (orders + ARCS // 2) % ARCS - ARCS // 2
        by_fold = np.argsort(np.abs(remainders), kind="stable")
        rings = (layout.cap.orders >= orders[:, None]).sum(axis=1)
        firsts = LANES * (layout.bands[orders // LANES + 1] - rings) + orders % LANES
        rows = np.full(layout.length // 2, rings.sum())
        for first, count, stop in zip(firsts, rings, np.cumsum(rings), strict=True):
            rows[first + LANES * np.arange(count)] = np.arange(stop - count, stop)

        in_arc = angles // ARCS
        near = np.outer((in_arc - 1) / 2 - np.arange(ceil_div(in_arc, 2)), by_fold) * (2 * np.pi / angles)
        near_waves = np.stack([np.cos(near), np.where(remainders[by_fold] < 0, -1, 1) * np.sin(near)], axis=2)
        turns = layout.orders * (np.pi / ARCS)
        half_arc = np.stack([np.cos(turns), np.sin(turns), np.where(layout.orders % ARCS < ARCS // 2, 1, -1)], axis=1)
        return cls(
            layout.bands,
            np.column_stack([firsts, rings, np.argsort(by_fold)]),
            rows,
            np.searchsorted(np.abs(remainders[by_fold]), np.arange(_FOLDS + 1)),
            near_waves.astype(np.float32).ravel(),
            half_arc.astype(np.float32).ravel(),
        )

    @property
    def panel_rows(self) -> int:
        """How many rows a panel has, with the spare one."""
        return int(self.table[:, 1].sum()) + 1

    def queries_room(self, count: int, dtype: type) -> Array:
        """Zeros (count, length) for the queries that `sum_products` takes."""
        return aligned_zeros(count, 2 * (len(self.rows) + LANES * ceil_div(len(self.table), LANES)), dtype=dtype)

    def working_space(self, dtype: type) -> tuple[Array, Array, Array]:
        """The `sums`, `folded` and `maxima` that `sum_products` and `arc_maxima` need."""
        sums, folded, maxima = (aligned_empty(LANES * n, dtype=dtype) for n in (4 * len(self.table), 4 * _FOLDS, ARCS))
        return sums, folded, maxima


@inner_kernel
def turned(pairs: Any, half_arc: Array, block: int) -> tuple[Any, Any, Any, Any]:
    """One block of a query, rotated by half an arc: the two factors of a direction's pair in C, and the two in ±S."""
    cosines, sines = unpaired(pairs)
    at = 3 * LANES * block
    cos, sin, sign = load(half_arc, at), load(half_arc, at + LANES), load(half_arc, at + 2 * LANES)
    cosines, sines = cosines * cos - sines * sin, sines * cos + cosines * sin
    return cosines, sines, 0 - sines * sign, cosines * sign


@inner_kernel
def sum_products(first: Array, second: Array, blank: int, panel: Array, table: Array, sums: Array) -> None:
    """Fill the two halves of `sums` with C and ±S of two queries, both of which have so many `blank_rings`.

    A query has two equal parts, for C and for ±S. Each has its pairs, and ends in what each order's sum starts from.
    """
    crossed = len(first) // 2
    starts = crossed - (len(table) + LANES - 1) // LANES * LANES
    half = len(sums) // 2
    next_row = 0
    for order in range(len(table)):
        first_cos, first_sin = repeat(first, starts + order), repeat(first, crossed + starts + order)
        second_cos, second_sin = repeat(second, starts + order), repeat(second, crossed + starts + order)
        row = next_row
        next_row += LANES * table[order, 1]
        at = table[order, 0]
        for _ in range(table[order, 1] - (blank if order else 0)):
            stored = load(panel, row)
            first_cos = add_pair_products(first_cos, stored, repeat(first, at))
            first_sin = add_pair_products(first_sin, stored, repeat(first, crossed + at))
            second_cos = add_pair_products(second_cos, stored, repeat(second, at))
            second_sin = add_pair_products(second_sin, stored, repeat(second, crossed + at))
            row += LANES
            at += LANES
        to = 2 * LANES * table[order, 2]
        store(sums, to, as_numbers(first_cos))
        store(sums, to + LANES, as_numbers(first_sin))
        store(sums, half + to, as_numbers(second_cos))
        store(sums, half + to + LANES, as_numbers(second_sin))


@inlined_kernel
def _cosine_sums(folded: Array, at: int) -> None:
    """Replace nine folded orders A[r], every fourth vector from `at`, by Σ A[r] cos rβ for β from 0 to π."""
    step = 4 * LANES
    a0, a2, a4 = load(folded, at), load(folded, at + 2 * step), load(folded, at + 4 * step)
    a6, a8 = load(folded, at + 6 * step), load(folded, at + 8 * step)
    a1, a3 = load(folded, at + step), load(folded, at + 3 * step)
    a5, a7 = load(folded, at + 5 * step), load(folded, at + 7 * step)
    store(folded, at + 4 * step, (a0 + a8 + a4) - (a2 + a6))
    for k, even, odd in (
        (0, (a0 + a8 + a4) + (a2 + a6), (a1 + a7) + (a3 + a5)),
        (2, a0 + a8 - a4, ((a1 + a7) - (a3 + a5)) * _ROOT_HALF),
        (1, (a0 - a8) + (a2 - a6) * _ROOT_HALF, (a1 - a7) * _COS_EIGHTH + (a3 - a5) * _SIN_EIGHTH),
        (3, (a0 - a8) - (a2 - a6) * _ROOT_HALF, (a1 - a7) * _SIN_EIGHTH - (a3 - a5) * _COS_EIGHTH),
    ):
        store(folded, at + k * step, even + odd)
        store(folded, at + (8 - k) * step, even - odd)


@inlined_kernel
def _sine_sums(folded: Array, at: int) -> None:
    """Replace nine folded orders B[r], every fourth vector from `at`, by Σ B[r] sin rβ, except at β = 0 and π."""
    step = 4 * LANES
    b2, b4, b6 = load(folded, at + 2 * step), load(folded, at + 4 * step), load(folded, at + 6 * step)
    b1, b3 = load(folded, at + step), load(folded, at + 3 * step)
    b5, b7 = load(folded, at + 5 * step), load(folded, at + 7 * step)
    store(folded, at + 4 * step, (b1 - b7) - (b3 - b5))
    for k, even, odd in (
        (2, b2 - b6, ((b1 - b7) + (b3 - b5)) * _ROOT_HALF),
        (1, (b2 + b6) * _ROOT_HALF + b4, (b1 + b7) * _SIN_EIGHTH + (b3 + b5) * _COS_EIGHTH),
        (3, (b2 + b6) * _ROOT_HALF - b4, (b1 + b7) * _COS_EIGHTH - (b3 + b5) * _SIN_EIGHTH),
    ):
        store(folded, at + k * step, odd + even)
        store(folded, at + (8 - k) * step, odd - even)


@inner_kernel
def _raise_to(maxima: Array, arc: int, even: Any, odd: Any, is_first: bool) -> None:
    highest = even + magnitude(odd)
    store(maxima, LANES * arc, highest if is_first else larger(highest, load(maxima, LANES * arc)))


@inner_kernel
def arc_maxima(sums: Array, start: int, folds: Array, near_waves: Array, folded: Array, maxima: Array) -> None:
    """Fill `maxima` with the highest score in each arc. At β ± α it is the sum of an even and an odd part in α."""
    at = 0
    while at < len(near_waves):
        is_first = at == 0
        for fold in range(_FOLDS):
            even_cos = even_sin = odd_cos = odd_sin = zeros_like(sums)
            for place in range(folds[fold], folds[fold + 1]):
                cosine_sum = load(sums, start + 2 * LANES * place)
                sine_sum = load(sums, start + 2 * LANES * place + LANES)
                even_cos += cosine_sum * repeat(near_waves, at)
                even_sin += sine_sum * repeat(near_waves, at)
                odd_cos += sine_sum * repeat(near_waves, at + 1)
                odd_sin = odd_sin - cosine_sum * repeat(near_waves, at + 1)
                at += 2
            store(folded, 4 * LANES * fold, even_cos)
            store(folded, 4 * LANES * fold + LANES, even_sin)
            store(folded, 4 * LANES * fold + 2 * LANES, odd_cos)
            store(folded, 4 * LANES * fold + 3 * LANES, odd_sin)
        for part in range(0, 4 * LANES, 2 * LANES):
            _cosine_sums(folded, part)
            _sine_sums(folded, part + LANES)
        for arc in range(0, ARCS, ARCS // 2):
            _raise_to(maxima, arc, load(folded, 4 * LANES * arc), load(folded, 4 * LANES * arc + 2 * LANES), is_first)
        for arc in range(as_int64(1), ARCS // 2):
            even_cos, even_sin = load(folded, 4 * LANES * arc), load(folded, 4 * LANES * arc + LANES)
            odd_cos, odd_sin = load(folded, 4 * LANES * arc + 2 * LANES), load(folded, 4 * LANES * arc + 3 * LANES)
            _raise_to(maxima, arc, even_cos + even_sin, odd_cos + odd_sin, is_first)
            _raise_to(maxima, ARCS - arc, even_cos - even_sin, odd_cos - odd_sin, is_first)
