"""Scoring a query against the entries of one crystal direction, 32 consecutive angles at a time.

The formula is that of `scan`. The sums C and S are rotated to the middle of the 32 angles. Those on either side of it
then share their products.
"""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.vectors import (
    LANES,
    add_pair_products,
    aligned_empty,
    aligned_zeros,
    as_floats,
    integer_zeros,
    load,
    quarter_turn,
    repeat,
    store,
    zeros,
)
from indexsvc.dictionary.rings.spectra import PAIR_UNIT, Spectra


class Rows(NamedTuple):
    """The patterns of a ring dictionary, a direction in each row. A cell is 16 consecutive angles of a direction.

    Attributes:
        pairs: int32 (directions, pairs): the stored spectra.
        bands: `Spectra.bands`.
        rotations: float32, flat: for the end of each cell, and each band, the cosines and the sines of its orders.
        waves: float32, flat: for each order, its cosines and then its sines at the 16 angles after the middle.
        cells: How many cells a direction has.
    """

    pairs: Array
    bands: Array
    rotations: Array
    waves: Array
    cells: int

    @classmethod
    def of(cls, pairs: Array, layout: Spectra, angles: int) -> "Rows":
        """Tabulate the waves for `angles`, which is a multiple of 16."""
        step = 2 * np.pi / angles
        orders = np.arange(LANES * (len(layout.bands) - 1))
        middles = np.outer(np.arange(LANES, angles + 1, LANES), orders).reshape(-1, LANES) * step
        rotations = aligned_zeros(2 * middles.size)
        rotations[:] = np.stack([np.cos(middles), np.sin(middles)], axis=1).ravel() / PAIR_UNIT**2
        phases = np.outer(orders[: layout.cap.orders[-1] // 2 * 2 + 2], np.arange(LANES) + 0.5) * step
        waves = aligned_zeros(2 * phases.size)
        waves[:] = np.stack([np.cos(phases), np.sin(phases)], axis=1).ravel()
        return cls(pairs, layout.bands, rotations, waves, angles // LANES)

    def working_space(self) -> tuple[Array, Array, Array]:
        """The `sums`, `rotated` and `scores` that `sum_rings` and `score_cells` need."""
        size = 2 * LANES * (len(self.bands) - 1)
        return aligned_empty(size), aligned_empty(size), aligned_empty(2 * LANES)


@inner_kernel
def sum_rings(query: Array, stored: Array, bands: Array, sums: Array) -> None:
    """Fill `sums` with C and S, band after band, from a query's pairs and a direction's."""
    for band in range(len(bands) - 1):
        # The rings go to two pairs of sums in turn, so that one need not wait for the last.
        cosines = sines = other_cosines = other_sines = integer_zeros()
        for at in range(LANES * bands[band], LANES * bands[band + 1], LANES):
            own = load(stored, at)
            cosines, other_cosines = other_cosines, add_pair_products(cosines, own, load(query, at))
            sines, other_sines = other_sines, add_pair_products(sines, own, quarter_turn(load(query, at)))
        store(sums, 2 * LANES * band, as_floats(cosines) + as_floats(other_cosines))
        store(sums, 2 * LANES * band + LANES, as_floats(sines) + as_floats(other_sines))


@inner_kernel
def score_cells(sums: Array, rotations: Array, waves: Array, cell: int, rotated: Array, scores: Array) -> None:
    """Fill `scores` with those of a cell, backwards, and then with those of the next."""
    sines_at = len(sums) // 2
    for at in range(0, len(sums), 2 * LANES):
        cos = load(rotations, cell * len(sums) + at)
        sin = load(rotations, cell * len(sums) + at + LANES)
        store(rotated, at // 2, load(sums, at) * cos + load(sums, at + LANES) * sin)
        store(rotated, sines_at + at // 2, load(sums, at + LANES) * cos - load(sums, at) * sin)

    # Two orders are taken at a time, so that one sum need not wait for the last.
    even = odd = next_even = next_odd = zeros()
    for order in range(0, len(waves) // (2 * LANES), 2):
        at = 2 * LANES * order
        even += repeat(rotated, order) * load(waves, at)
        odd += repeat(rotated, sines_at + order) * load(waves, at + LANES)
        next_even += repeat(rotated, order + 1) * load(waves, at + 2 * LANES)
        next_odd += repeat(rotated, sines_at + order + 1) * load(waves, at + 3 * LANES)
    before = (even + next_even) - (odd + next_odd)
    after = (even + next_even) + (odd + next_odd)
    store(scores, 0, before)
    store(scores, LANES, after)


@inner_kernel
def score_candidates(queries: Array, rows: Rows, space: tuple[Array, Array, Array], ids: Array, out: Array) -> None:
    """Fill `out` with each query's scores for its own entries (n, candidates), sorted by ID. −1 gets NaN."""
    sums, rotated, scores = space
    for n in range(len(ids)):
        summed = -1
        scored = -1
        for place in range(ids.shape[1]):
            if ids[n, place] < 0:
                out[n, place] = np.nan
                continue
            number, step = divmod(as_int64(ids[n, place]), LANES)
            direction, cell = divmod(number, rows.cells)
            if direction != summed:
                sum_rings(queries[0, n], rows.pairs[direction], rows.bands, sums)
                summed = direction
            if number != scored:
                score_cells(sums, rows.rotations, rows.waves, cell, rotated, scores)
                scored = number
            out[n, place] = scores[LANES - 1 - step]
