"""Scoring a query against windows: the entries of one crystal direction at 32 consecutive angles.

The formula is that of `arcs`. The sums C and S are rotated to the middle of the 32 angles. Those on either side of it
then share their products. Two windows are scored at a time, which halves the loads of the query and of the waves.
"""

from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.pairs import add_pair_products, integer_zeros, quarter_turn
from indexsvc.compiled.vectors import (
    LANES,
    aligned_empty,
    aligned_zeros,
    as_floats,
    load,
    repeat,
    store,
    zeros,
)
from indexsvc.dictionary.rings.spectra import PAIR_UNIT, Spectra
from indexsvc.search.rings.queries import blank_rings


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
        phases = np.outer(orders[: layout.cap.orders[-1] + 1], np.arange(LANES) + 0.5) * step
        waves = aligned_zeros(2 * phases.size)
        waves[:] = np.stack([np.cos(phases), np.sin(phases)], axis=1).ravel()
        return cls(pairs, layout.bands, rotations, waves, angles // LANES)

    def working_space(self) -> tuple[Array, Array]:
        """The `rotated` and `scores` that `score_windows` needs."""
        return aligned_empty(4 * LANES * (len(self.bands) - 1)), aligned_empty(4 * LANES)


@inner_kernel
def _store_rotated(cosines: Any, sines: Any, rotations: Array, at: int, rotated: Array, to: int) -> None:
    cos, sin = load(rotations, at), load(rotations, at + LANES)
    store(rotated, to, as_floats(cosines) * cos + as_floats(sines) * sin)
    store(rotated, to + len(rotated) // 4, as_floats(sines) * cos - as_floats(cosines) * sin)


@inner_kernel
def score_windows(
    query: Array, blank: int, rows: Rows, first: tuple[int, int], second: tuple[int, int], rotated: Array, scores: Array
) -> None:
    """Fill the halves of `scores` for two windows, each with the scores of its cell, backwards, and of the next cell.

    A window is a direction and its first cell. `blank` is the query's `blank_rings`.
    """
    pairs, bands, rotations, waves, _ = rows
    first_stored, second_stored = pairs[first[0]], pairs[second[0]]
    orders = len(rotated) // 4
    first_at, second_at = 2 * orders * first[1], 2 * orders * second[1]
    reached = 0  # orders
    for band in range(len(bands) - 1):
        stop = bands[band + 1] - (blank if band else 0)
        if stop <= bands[band]:
            break
        reached += LANES
        first_cos = first_sin = second_cos = second_sin = integer_zeros()
        for at in range(LANES * bands[band], LANES * stop, LANES):
            straight = load(query, at)
            crossed = quarter_turn(straight)
            first_cos = add_pair_products(first_cos, load(first_stored, at), straight)
            first_sin = add_pair_products(first_sin, load(first_stored, at), crossed)
            second_cos = add_pair_products(second_cos, load(second_stored, at), straight)
            second_sin = add_pair_products(second_sin, load(second_stored, at), crossed)
        at = LANES * band
        _store_rotated(first_cos, first_sin, rotations, first_at + 2 * at, rotated, at)
        _store_rotated(second_cos, second_sin, rotations, second_at + 2 * at, rotated, 2 * orders + at)

    first_even = first_odd = second_even = second_odd = zeros()
    for order in range(min(reached, len(waves) // (2 * LANES))):
        cos, sin = load(waves, 2 * LANES * order), load(waves, 2 * LANES * order + LANES)
        first_even += repeat(rotated, order) * cos
        first_odd += repeat(rotated, orders + order) * sin
        second_even += repeat(rotated, 2 * orders + order) * cos
        second_odd += repeat(rotated, 3 * orders + order) * sin
    store(scores, 0, first_even - first_odd)
    store(scores, LANES, first_even + first_odd)
    store(scores, 2 * LANES, second_even - second_odd)
    store(scores, 3 * LANES, second_even + second_odd)


@inner_kernel
def score_candidates(queries: Array, rows: Rows, space: tuple[Array, Array], ids: Array, out: Array) -> None:
    """Fill `out` with each query's scores for its own entries (n, candidates), sorted by ID. −1 gets NaN."""
    rotated, scores = space
    count = ids.shape[1]
    for n in range(len(ids)):
        blank = blank_rings(queries[n], rows.bands)
        first = second = as_int64(-1)
        for place in range(count):
            if ids[n, place] < 0:
                out[n, place] = np.nan
                continue
            window, step = divmod(as_int64(ids[n, place]), LANES)
            if window != first and window != second:
                later = place
                while later < count - 1 and ids[n, later] // LANES == window:
                    later += 1
                first, second = window, max(as_int64(ids[n, later]) // LANES, 0)
                score_windows(
                    queries[n], blank, rows, divmod(first, rows.cells), divmod(second, rows.cells), rotated, scores
                )
            out[n, place] = scores[(0 if window == first else 2 * LANES) + LANES - 1 - step]
