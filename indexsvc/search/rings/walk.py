"""Walking from direction to neighbouring direction of a ring dictionary, towards a query's best entries."""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import as_int64, inlined_kernel, inner_kernel
from indexsvc.compiled.simd import lowest_bit
from indexsvc.compiled.vectors import LANES, as_bits, larger, largest, load, store
from indexsvc.search.rings.queries import blank_rings
from indexsvc.search.rings.rankings import best_first, empty_rankings, replace_worst
from indexsvc.search.rings.scoring import Rows, score_windows

#: A neighbour is scored at least this many angles to either side of where the peak should lie.
_SIDE = 4
#: The flags of a window: its second cell is scored in another one, and its neighbours are scored whatever it scores.
_HALF = 1
_URGENT = 2


class Seeds(NamedTuple):
    """Where the walks of n queries start, best first.

    Attributes:
        directions: int32 (n, count). −1 is none.
        angles: int32 (n, count): the first of the angles to score.
        width: How many angles to score.
        promise: float32 (n, count): the most that each may score, as a fraction of the best entry. With infinity, a
            seed is scored at once, and so are its neighbours, whatever it scores itself. The others wait for the walk
            to end, and are scored only if they may then enter the ranking.
    """

    directions: Array
    angles: Array
    width: int
    promise: Array


class _Trail(NamedTuple):
    """What a walk remembers.

    Attributes:
        last_visitor: int64 (directions,): the last query to visit each direction.
        claimed: int64 (directions,): a bit for each cell that is scored for that query, or is waiting to be.
        windows: int32 (most, 3): those that wait to be scored, each as its direction, its first cell and its flags.
        frontier: int32 (most, 2): the direction and the best angle of each scored window whose neighbours are not.
        frontier_scores: float32 (most,): the scores there.
    """

    last_visitor: Array
    claimed: Array
    windows: Array
    frontier: Array
    frontier_scores: Array


def walk(
    queries: Array,
    query_weights: Array,
    rows: Rows,
    weights: Array,
    links: tuple[Array, Array],
    seeds: Seeds,
    reach: float,
    count: int,
) -> tuple[Array, Array]:
    """The IDs and the scores (n, count) of the best entries near each query's seeds, best first.

    Args:
        queries: `RingQueries.pairs`.
        query_weights: As for `Scan.best_arcs`.
        rows: The dictionary.
        weights: As for `Scan.best_arcs`.
        links: Each direction's neighbours, and what to add to an entry's angle to get a neighbour's nearest one. Both
            are int32 (directions, neighbours).
        seeds: Where to start.
        reach: A window's neighbours are scored if it reaches this fraction of the worst in the ranking. With 0, only
            the seeds are scored.
        count: How many entries to keep.
    """
    most = len(rows.pairs) * rows.cells
    marks = np.full((2, len(rows.pairs)), -1)
    trail = _Trail(
        marks[0], marks[1], np.empty((most, 3), np.int32), np.empty((most, 2), np.int32), np.empty(most, np.float32)
    )
    order = np.argsort(seeds.directions[:, 0])  # Queries that start close together find the same rows in the cache.
    rankings = empty_rankings(len(queries), count)
    _walk(
        order, queries, query_weights, rows, weights, links, seeds, reach, rows.working_space(), trail, count, *rankings
    )
    return best_first(*rankings, count)


@inlined_kernel
def _claim(
    trail: _Trail, pending: int, query: int, cells: int, direction: int, first: int, width: int, flags: int
) -> int:
    """Add the windows that hold `width` angles of a direction to the `pending` ones, and return how many then wait."""
    if trail.last_visitor[direction] != query:
        trail.last_visitor[direction] = query
        trail.claimed[direction] = 0
    first += LANES * cells
    middle = (first + width // 2) // LANES
    for unwrapped in range(first // LANES, (first + width - 1) // LANES + 1):
        cell = unwrapped
        while cell >= cells:
            cell -= cells
        claimed = trail.claimed[direction]
        if not claimed >> cell & 1:
            following = cell + 1 if cell + 1 < cells else 0
            own_flags = (flags if unwrapped <= middle else 0) | _HALF * (claimed >> following & 1)
            trail.windows[pending, 0], trail.windows[pending, 1], trail.windows[pending, 2] = direction, cell, own_flags
            trail.claimed[direction] = claimed | 1 << cell | 1 << following
            pending += 1
    return pending


@inlined_kernel
def _rank(
    scores: Array, window: Array, cells: int, gain: float, offset: float, kept_ids: Array, kept_scores: Array
) -> tuple[int, float]:
    """Offer the 32 `scores` of a window to a ranking. Return its best angle, and the score there."""
    direction, cell, flags = window[0], as_int64(window[1]), window[2]
    following = cell + 1 if cell + 1 < cells else 0
    before = load(scores, 0) * gain + offset
    after = load(scores, LANES) * gain + (-np.inf if flags & _HALF else offset)
    store(scores, 0, before)
    store(scores, LANES, after)
    better = as_bits(before > kept_scores[0]) | as_bits(after > kept_scores[0]) << LANES
    while better:
        lane = lowest_bit(better)
        better &= better - 1
        entry = LANES * cells * direction + _angle(cell, following, lane)
        replace_worst(kept_ids, kept_scores, entry, scores[np.uint64(lane)])
    highest = largest(larger(before, after))
    is_lower = as_bits(before < highest) | as_bits(after < highest) << LANES
    return _angle(cell, following, lowest_bit(~is_lower)), highest


@inner_kernel
def _angle(cell: int, following: int, lane: int) -> int:
    """The angle of one of the scores of a window, given its two cells."""
    return LANES * cell + LANES - 1 - lane if lane < LANES else LANES * following + lane - LANES


@inner_kernel
def _walk(
    order: Array,
    queries: Array,
    query_weights: Array,
    rows: Rows,
    weights: Array,
    links: tuple[Array, Array],
    seeds: Seeds,
    reach: float,
    space: tuple[Array, Array],
    trail: _Trail,
    count: int,
    best_ids: Array,
    best_scores: Array,
) -> None:
    rotated, scores = space
    neighbours, turns = links
    _, _, windows, frontier, frontier_scores = trail
    cells = rows.cells
    for n in order:
        blank = blank_rings(queries[n], rows.bands)
        kept_ids = best_ids[n]
        kept_scores = best_scores[n]
        pending = waiting = seed = as_int64(0)
        while True:
            # Find two windows: of a seed that cannot wait, beside the best place so far, or else of another seed.
            while pending < 2:
                has_seed = seed < seeds.directions.shape[1] and seeds.directions[n, seed] >= 0
                is_urgent = has_seed and seeds.promise[n, seed] == np.inf
                best = 0
                for other in range(1, 0 if is_urgent else waiting):
                    best = other if frontier_scores[other] > frontier_scores[best] else best
                if not is_urgent and waiting and frontier_scores[best] >= min(reach * kept_scores[0], kept_scores[0]):
                    origin, angle = frontier[best, 0], as_int64(frontier[best, 1])
                    waiting -= 1
                    frontier[best, 0], frontier[best, 1] = frontier[waiting, 0], frontier[waiting, 1]
                    frontier_scores[best] = frontier_scores[waiting]
                    for place in range(neighbours.shape[1]):
                        direction, first = as_int64(neighbours[origin, place]), angle + turns[origin, place] - _SIDE
                        pending = _claim(trail, pending, n, cells, direction, first, 2 * _SIDE + 1, as_int64(0))
                elif is_urgent or (has_seed and not seeds.promise[n, seed] * kept_scores[count - 1] < kept_scores[0]):
                    direction, first = as_int64(seeds.directions[n, seed]), as_int64(seeds.angles[n, seed])
                    pending = _claim(trail, pending, n, cells, direction, first, seeds.width, _URGENT * is_urgent)
                    seed += 1
                else:
                    break
            if not pending:
                break

            taken = min(pending, 2)
            pending -= taken
            one, other_one = windows[pending], windows[pending + taken - 1]
            both = (as_int64(one[0]), as_int64(one[1])), (as_int64(other_one[0]), as_int64(other_one[1]))
            score_windows(queries[n], blank, rows, both[0], both[1], rotated, scores)
            for place in range(taken):
                window = windows[pending + place]
                gain = query_weights[n, 0] * weights[0, window[0]]
                offset = query_weights[n, 1] * weights[1, window[0]]
                peak, score = _rank(scores[2 * LANES * place :], window, cells, gain, offset, kept_ids, kept_scores)
                if reach and (window[2] & _URGENT or score >= min(reach * kept_scores[0], kept_scores[0])):
                    frontier[waiting, 0], frontier[waiting, 1] = window[0], peak
                    frontier_scores[waiting] = np.inf if window[2] & _URGENT else score
                    waiting += 1
