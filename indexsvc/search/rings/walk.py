"""Walking from direction to neighbouring direction of a ring dictionary, towards a query's best entries."""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import as_int64, inner_kernel
from indexsvc.compiled.simd import lowest_bit
from indexsvc.compiled.vectors import LANES, as_bits, larger, largest, load, store
from indexsvc.search.rings.rankings import replace_worst
from indexsvc.search.rings.scoring import Rows, score_cells, sum_rings

#: A neighbour is scored at least this many angles to either side of where the peak should lie.
_PEAK_HALF_WIDTH = 4


class Seeds(NamedTuple):
    """Where the walks of n queries start.

    Attributes:
        directions: int32 (n, count). −1 is none.
        angles: int32 (n, count): the first of the angles to score.
        width: How many angles to score.
        promising: bool (n, count): the seeds whose neighbours are scored, whatever they score themselves.
    """

    directions: Array
    angles: Array
    width: int
    promising: Array


@inner_kernel
def _angle(cell: int, following: int, lane: int) -> int:
    """The angle of one of the scores of `score_cells`."""
    return LANES * cell + LANES - 1 - lane if lane < LANES else LANES * following + lane - LANES


def walk(
    queries: Array,
    query_weights: Array,
    rows: Rows,
    weights: Array,
    links: Array,
    link_turns: Array,
    seeds: Seeds,
    reach: float,
    best_ids: Array,
    best_scores: Array,
) -> None:
    """Fill each query's ranking with the best entries near its seeds.

    Args:
        queries: From `Spectra.query_pairs`.
        query_weights: As for `best_arcs`.
        rows: The dictionary.
        weights: As for `best_arcs`.
        links: int32 (directions, neighbours). With no columns, only the seeds are scored.
        link_turns: int32, in the same shape: what to add to an entry's angle to get the neighbour's nearest one.
        seeds: Where to start.
        reach: The neighbours of any other place are scored if it reaches this fraction of the worst in the ranking.
        best_ids: int32 (n, k), for the rankings.
        best_scores: float32 (n, k), for the rankings. They start as −∞.
    """
    marks = np.full((2, len(links)), -1)
    frontier = np.empty(len(links) * rows.cells, np.int32), np.empty(len(links) * rows.cells, np.float32)
    space = rows.working_space()
    _walk(
        queries,
        query_weights,
        rows,
        weights,
        links,
        link_turns,
        seeds,
        reach,
        space,
        marks,
        frontier,
        best_ids,
        best_scores,
    )


@inner_kernel
def _walk(
    queries: Array,
    query_weights: Array,
    rows: Rows,
    weights: Array,
    links: Array,
    link_turns: Array,
    seeds: Seeds,
    reach: float,
    space: tuple[Array, Array, Array],
    marks: Array,
    frontiers: tuple[Array, Array],
    best_ids: Array,
    best_scores: Array,
) -> None:
    pairs, bands, rotations, waves, cells = rows
    sums, rotated, scores = space
    angles = LANES * cells
    last_visitor = marks[0]  # the last query to visit each direction
    scored_cells = marks[1]  # a bit for each cell that that query has scored
    frontier, frontier_scores = frontiers  # the best entry of each place that is scored, but whose neighbours are not
    for n in range(len(best_ids)):
        query = queries[0, n]
        kept_ids = best_ids[n]
        kept_scores = best_scores[n]
        waiting = 0
        origin = origin_angle = -1  # the direction and the angle whose neighbours are next; at first the seeds are
        while True:
            for place in range(seeds.directions.shape[1] if origin < 0 else links.shape[1]):
                if origin < 0:
                    direction = as_int64(seeds.directions[n, place])
                    first = seeds.angles[n, place] + angles
                    last = first + seeds.width - 1
                else:
                    direction = as_int64(links[origin, place])
                    first = origin_angle + link_turns[origin, place] - _PEAK_HALF_WIDTH + angles
                    last = first + 2 * _PEAK_HALF_WIDTH
                if direction < 0:
                    continue
                if last_visitor[direction] != n:
                    last_visitor[direction] = n
                    scored_cells[direction] = 0
                gain = query_weights[n, 0] * weights[0, direction]
                offset = query_weights[n, 1] * weights[1, direction]

                peak = -1
                peak_score = np.float32(-np.inf)
                for unwrapped in range(first // LANES, last // LANES + 1):
                    cell = unwrapped
                    while cell >= cells:
                        cell -= cells
                    if scored_cells[direction] >> cell & 1:
                        continue
                    if peak < 0:
                        sum_rings(query, pairs[direction], bands, sums)
                    score_cells(sums, rotations, waves, cell, rotated, scores)
                    following = cell + 1 if cell + 1 < cells else 0
                    before = load(scores, 0) * gain + offset
                    after = load(scores, LANES) * gain + (
                        -np.inf if scored_cells[direction] >> following & 1 else offset
                    )
                    scored_cells[direction] |= 1 << cell | 1 << following
                    store(scores, 0, before)
                    store(scores, LANES, after)

                    highest = largest(larger(before, after))
                    if highest > peak_score:
                        is_lower = as_bits(before < highest) | as_bits(after < highest) << LANES
                        peak = angles * direction + _angle(cell, following, lowest_bit(~is_lower))
                        peak_score = highest
                    better = as_bits(before > kept_scores[0]) | as_bits(after > kept_scores[0]) << LANES
                    while better:
                        lane = lowest_bit(better)
                        better &= better - 1
                        if scores[lane] > kept_scores[0]:
                            entry = angles * direction + _angle(cell, following, lane)
                            replace_worst(kept_ids, kept_scores, entry, scores[lane])

                if origin < 0 and seeds.promising[n, place]:
                    peak_score = np.float32(np.inf)
                if peak >= 0 and peak_score >= min(reach * kept_scores[0], kept_scores[0]):
                    frontier[waiting] = peak
                    frontier_scores[waiting] = peak_score
                    waiting += 1

            if not (waiting and links.shape[1]):
                break
            best = 0
            for other in range(1, waiting):
                best = other if frontier_scores[other] > frontier_scores[best] else best
            if frontier_scores[best] < min(reach * kept_scores[0], kept_scores[0]):
                break
            origin, origin_angle = divmod(as_int64(frontier[best]), angles)
            waiting -= 1
            frontier[best] = frontier[waiting]
            frontier_scores[best] = frontier_scores[waiting]
