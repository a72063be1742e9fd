"""The lattice walk: a best-first search along the links between neighbouring orientations, on 8-bit codes.

A pattern's best matches form a peak in orientation space, or one peak for each grain that contributes to it. The walk
keeps a beam, which is the list of the best entries that it has scored. To expand an entry is to score its neighbours.

The walk scores its seeds, and then expands the best entry that it has not yet expanded, until the upper part of the
beam is all expanded; the lower part borders on that. The seed of a competing peak may score too little to enter the
beam, so promising seeds are also followed uphill.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.simd import dot4, prefetch

# The most entries that a walk may visit. Only patterns that match nothing reach this limit.
_VISITS_PER_BEAM_ENTRY = 48
_VISITS_PER_SEED = 8

_MIN_SLOTS = 64  # of the hash table, whose size is a power of two
_HASH_MULTIPLIER = 2654435761  # a prime near 2³² over the golden ratio, which scatters consecutive IDs
_HASH_SHIFT = 12  # low bits of the product that are dropped

_CACHE_LINE_BYTES = 64
_SCALE_BYTES = 4  # a float32
_LINK_BYTES = 4  # an int32


@kernel
def walk(
    queries: Array,
    starts: Array,
    values: Array,
    scales: Array,
    links: Array,
    seeds: Array,
    climb_fraction: float,
    depth: int,
    ids: Array,
    scores: Array,
) -> None:
    """Find each query's best entries by walking uphill from its seeds. No bounds are checked.

    Args:
        queries: int8 (queries, width): the `values` of the queries' codes.
        starts: int32 (queries,): the `starts` of those codes.
        values: uint8 (entries, width): the `values` of the entries' codes.
        scales: float32 (entries,): the `scales` of those codes.
        links: int32 (entries, neighbours): the IDs of each entry's nearest orientations.
        seeds: int32 (queries, n): the entries to start from, padded with −1.
        climb_fraction: A seed is followed uphill if it scores this fraction of the beam's worst.
        depth: How many of the beam's best entries to expand.
        ids: int32 (queries, beam size), which receives each beam, best first and padded with −1.
        scores: float32 (queries, beam size), which receives their scores in units of the query's scale, and NaN for
            the padding.
    """
    width = values.shape[1]
    beam_size = ids.shape[1]
    link_count = links.shape[1]
    max_visits = _VISITS_PER_BEAM_ENTRY * beam_size + _VISITS_PER_SEED * seeds.shape[1]

    # Visited entries are kept in an open-addressed hash table that is at most half full, and are known by their slots.
    slots = _MIN_SLOTS
    while slots < 2 * (max_visits + link_count):
        slots *= 2
    entry_of = np.full(slots, -1, np.int32)  # −1 marks an empty slot.
    score_of = np.empty(slots, np.float32)
    is_expanded = np.empty(slots, np.bool_)
    visits = np.empty(slots, np.int32)  # the slots, in the order in which they were claimed
    beam = np.empty(beam_size + 1, np.int32)  # slots, best first, with room for the one that drops out
    entries_address = values.ctypes.data

    for q in range(len(queries)):
        query_address = queries.ctypes.data + q * width
        visited = 0  # the length of `visits`
        scored = 0  # how many of the visits have a score
        beam_length = 0
        next_seed = 0  # the first seed that has not been considered for a climb
        climber = -1  # the slot that a climb from a seed has reached; −1 between climbs
        chosen = -1  # the slot to expand; −1 at first, when the seeds are visited
        while True:
            # 1. Claim a slot for each new entry, and start to fetch it from memory. The entries are the seeds at first,
            # and afterwards the neighbours of the chosen entry.
            for j in range(seeds.shape[1] if chosen < 0 else link_count):
                entry = seeds[q, j] if chosen < 0 else links[entry_of[chosen], j]
                slot = _find_slot(entry_of, entry)
                if entry >= 0 and entry_of[slot] < 0:
                    entry_of[slot] = entry
                    is_expanded[slot] = False
                    visits[visited] = slot
                    visited += 1
                    prefetch(entries_address + entry * width)
                    prefetch(entries_address + entry * width + _CACHE_LINE_BYTES)
                    prefetch(scales.ctypes.data + entry * _SCALE_BYTES)
                    prefetch(links.ctypes.data + entry * link_count * _LINK_BYTES)

            # 2. Score them four at a time, repeating the last to fill the four, and insert each into the beam.
            while scored < visited:
                last = visited - 1
                dots = dot4(
                    query_address,
                    starts[q],
                    entries_address + entry_of[visits[scored]] * width,
                    entries_address + entry_of[visits[min(scored + 1, last)]] * width,
                    entries_address + entry_of[visits[min(scored + 2, last)]] * width,
                    entries_address + entry_of[visits[min(scored + 3, last)]] * width,
                    width,
                )
                for j in range(min(4, visited - scored)):
                    slot = visits[scored]
                    scored += 1
                    score_of[slot] = np.float32(dots[j]) * scales[entry_of[slot]]
                    rank = beam_length
                    while rank > 0 and score_of[beam[rank - 1]] < score_of[slot]:
                        beam[rank] = beam[rank - 1]
                        rank -= 1
                    beam[rank] = slot
                    beam_length = min(beam_length + 1, beam_size)

            if visited >= max_visits:
                break

            # 3. Choose the best entry in the upper part of the beam that is not yet expanded.
            chosen = -1
            for j in range(min(beam_length, depth)):
                if not is_expanded[beam[j]]:
                    chosen = beam[j]
                    break

            # 4. If there is none, climb from each promising seed, and choose the highest entry known above it.
            while chosen < 0 and (climber >= 0 or next_seed < seeds.shape[1]):
                if climber < 0:  # Start from the next seed, unless it is padding or scores too little.
                    next_seed += 1
                    if seeds[q, next_seed - 1] < 0:
                        continue
                    climber = _find_slot(entry_of, seeds[q, next_seed - 1])
                    if score_of[climber] < climb_fraction * score_of[beam[beam_length - 1]]:
                        climber = -1
                        continue
                highest = climber
                for j in range(link_count):
                    slot = _find_slot(entry_of, links[entry_of[climber], j])
                    if entry_of[slot] >= 0 and score_of[slot] > score_of[highest]:
                        highest = slot
                if highest != climber:  # Move up, unless that leads onto a slope that is already explored.
                    climber = -1 if is_expanded[highest] else highest
                elif is_expanded[climber]:  # Every neighbour is lower, so this is the summit.
                    climber = -1
                else:  # A neighbour that has no score yet may be higher.
                    chosen = climber
            if chosen < 0:
                break
            is_expanded[chosen] = True

        # Give the beam as the answer, and empty the table for the next query.
        for j in range(beam_size):
            ids[q, j] = entry_of[beam[j]] if j < beam_length else -1
            scores[q, j] = score_of[beam[j]] if j < beam_length else np.nan
        for j in range(visited):
            entry_of[visits[j]] = -1


@kernel
def _find_slot(entry_of: Array, entry: int) -> int:
    """The slot of the hash table that holds an entry, or the empty one where it belongs."""
    slot_mask = len(entry_of) - 1
    slot = (entry * _HASH_MULTIPLIER >> _HASH_SHIFT) & slot_mask
    while entry_of[slot] >= 0 and entry_of[slot] != entry:
        slot = (slot + 1) & slot_mask
    return slot
