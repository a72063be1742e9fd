"""The lattice walk: a best-first search along the links between neighbouring orientations, on 8-bit codes.

A pattern's best matches form a peak in orientation space, or one for each grain that contributes to it. The walk scores
its seeds, then the links of the best entry not yet expanded, until the upper part of its beam is expanded; the
lower part borders on that. A rival peak's seed may lie below the beam, so promising seeds are also followed uphill.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.simd import dot4, prefetch
from indexsvc.dictionary.remainders import Entries, exact_dot

_VISITS_PER_BEAM_SLOT = 48  # The most that a walk may visit. It ends early only on patterns that match nothing.


@kernel
def walk(
    queries: Array,
    starts: Array,
    values: Array,
    scales: Array,
    links: Array,
    seeds: Array,
    promising: float,
    depth: int,
    ids: Array,
    scores: Array,
) -> None:
    """Fill the beams `ids` and `scores` (queries, beam), best first. Scores are in steps of each query's scale.

    Args:
        queries, starts: From `QueryCodes`.
        values, scales: The entries' `Codes`.
        seeds: int32 (queries, n): the entries to start from, padded with −1.
        promising: A seed is followed uphill if it scores this share of the beam's worst.
        depth: How many of the beam's best to expand.
    """
    width, beam_size, link_count = values.shape[1], ids.shape[1], links.shape[1]
    budget = _VISITS_PER_BEAM_SLOT * beam_size + 8 * seeds.shape[1]
    slots = 64
    while slots < 2 * (budget + link_count):
        slots *= 2
    # Visited entries live in an open-addressed hash table, and are known by their slots.
    entry_of, score_of = np.full(slots, -1, np.int32), np.empty(slots, np.float32)
    expanded, used = np.empty(slots, np.bool_), np.empty(slots, np.int32)
    beam = np.empty(beam_size + 1, np.int32)
    base = values.ctypes.data

    for q in range(len(queries)):
        query = queries.ctypes.data + q * width
        visited = scored = filled = next_seed = 0
        climber = chosen = -1
        while True:
            # Claim slots for the entries to visit: the seeds at first, then the links of the chosen entry.
            for j in range(seeds.shape[1] if chosen < 0 else link_count):
                entry = seeds[q, j] if chosen < 0 else links[entry_of[chosen], j]
                slot = _find(entry_of, entry)
                if entry >= 0 and entry_of[slot] < 0:
                    entry_of[slot], expanded[slot], used[visited] = entry, False, slot
                    visited += 1
                    prefetch(base + entry * width)
                    prefetch(base + entry * width + 64)
                    prefetch(scales.ctypes.data + entry * 4)
                    prefetch(links.ctypes.data + entry * link_count * 4)

            # Score them four at a time, and let the good ones into the beam.
            while scored < visited:
                last = visited - 1
                dots = dot4(
                    query,
                    base + entry_of[used[scored]] * width,
                    base + entry_of[used[min(scored + 1, last)]] * width,
                    base + entry_of[used[min(scored + 2, last)]] * width,
                    base + entry_of[used[min(scored + 3, last)]] * width,
                    width,
                )
                for j in range(min(4, visited - scored)):
                    slot = used[scored]
                    scored += 1
                    score_of[slot] = np.float32(dots[j] + starts[q]) * scales[entry_of[slot]]
                    at = filled
                    while at > 0 and score_of[beam[at - 1]] < score_of[slot]:
                        beam[at] = beam[at - 1]
                        at -= 1
                    beam[at] = slot
                    filled = min(filled + 1, beam_size)

            if visited >= budget:
                break

            # Choose what to expand: the beam's best, or else the highest point known above a promising seed.
            chosen = -1
            for j in range(min(filled, depth)):
                if not expanded[beam[j]]:
                    chosen = beam[j]
                    break
            while chosen < 0 and (climber >= 0 or next_seed < seeds.shape[1]):
                if climber < 0:
                    next_seed += 1
                    if seeds[q, next_seed - 1] < 0:
                        continue
                    climber = _find(entry_of, seeds[q, next_seed - 1])
                    if score_of[climber] < promising * score_of[beam[filled - 1]]:
                        climber = -1
                        continue
                higher = climber
                for j in range(link_count):
                    slot = _find(entry_of, links[entry_of[climber], j])
                    if entry_of[slot] >= 0 and score_of[slot] > score_of[higher]:
                        higher = slot
                if higher != climber:
                    climber = -1 if expanded[higher] else higher
                elif expanded[climber]:
                    climber = -1
                else:
                    chosen = climber
            if chosen < 0:
                break
            expanded[chosen] = True

        for j in range(beam_size):
            ids[q, j] = entry_of[beam[j]] if j < filled else -1
            scores[q, j] = score_of[beam[j]] if j < filled else np.nan
        for j in range(visited):
            entry_of[used[j]] = -1


@kernel
def _find(entry_of: Array, entry: int) -> int:
    """The slot that holds an entry, or the empty one where it belongs."""
    mask = len(entry_of) - 1
    slot = (entry * 2654435761 >> 12) & mask
    while entry_of[slot] >= 0 and entry_of[slot] != entry:
        slot = (slot + 1) & mask
    return slot


@kernel
def settle_first_place(vectors: Array, steps: Array, entries: Entries, ids: Array, scores: Array) -> None:
    """Where rounding could have changed the winner, rescore the contenders in full and sort the list again."""
    for q in range(len(ids)):
        # Rounding to a step s adds s / √12 to a unit dot product. This is five deviations of a difference of two.
        margin = 2 * np.hypot(steps[q], entries.scales[ids[q, 0]])
        contenders = 1
        while contenders < ids.shape[1] and scores[q, contenders] > scores[q, 0] - margin:
            contenders += 1
        if contenders == 1:
            continue
        for j in range(contenders):
            scores[q, j] = exact_dot(vectors[q], entries, ids[q, j])
        for j in range(1, ids.shape[1]):
            entry, score, at = ids[q, j], scores[q, j], j
            while at > 0 and scores[q, at - 1] < score:
                ids[q, at], scores[q, at] = ids[q, at - 1], scores[q, at - 1]
                at -= 1
            ids[q, at], scores[q, at] = entry, score
