"""Seeds for the walk: the best member of each of the best cells, judged by the entries' leading components."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.simd import dot4, prefetch
from indexsvc.search.ranked import insert_ranked

_CACHE_LINE_BYTES = 64
_SCALE_BYTES = 4  # a float32


@kernel
def best_members(
    queries: Array,
    starts: Array,
    values: Array,
    scales: Array,
    members: Array,
    bounds: Array,
    min_fraction: float,
    seeds: Array,
    scores: Array,
) -> None:
    """Replace each query's best cells by the best member of each, in place. No bounds are checked.

    Args:
        queries: int8 (queries, components): the `values` of the queries' codes, in the entries' components or in the
            first of them.
        starts: int32 (queries,): the `starts` of those codes.
        values: uint8 (entries, components): the `values` of the entries' codes.
        scales: float32 (entries,): the `scales` of those codes.
        members: The `members` of the cells.
        bounds: The `bounds` of the cells.
        min_fraction: A cell that scores less than this fraction of the best cell is dropped.
        seeds: int32 (queries, n). It holds cell numbers, best first, and receives entry IDs, best first. Each dropped
            cell leaves a −1 at the end of the row.
        scores: float32 (queries, n). It holds the cells' scores, and receives the seeds', in units of the query's
            scale.
    """
    entries_address = values.ctypes.data
    stride = values.shape[1]
    width = min(values.shape[1], queries.shape[1])
    for q in range(len(seeds)):
        query_address = queries.ctypes.data + q * queries.shape[1]

        # Keep the cells that score at least `min_fraction` of the best.
        kept = 1
        while kept < seeds.shape[1] and scores[q, kept] >= min_fraction * scores[q, 0]:
            kept += 1

        for j in range(kept):
            # Start to fetch the next cell's members from memory, while this cell's are scored.
            if j + 1 < kept:
                for at in range(bounds[seeds[q, j + 1]], bounds[seeds[q, j + 1] + 1]):
                    prefetch(scales.ctypes.data + members[at] * _SCALE_BYTES)
                    for offset in range(0, width, _CACHE_LINE_BYTES):
                        prefetch(entries_address + members[at] * stride + offset)

            # Score the members four at a time. The last member is repeated to fill the last four.
            last = bounds[seeds[q, j] + 1] - 1
            best_member = -1
            best_score = np.float32(-np.inf)
            for at in range(bounds[seeds[q, j]], last + 1, 4):
                four = members[at], members[min(at + 1, last)], members[min(at + 2, last)], members[min(at + 3, last)]
                dots = dot4(
                    query_address,
                    starts[q],
                    entries_address + four[0] * stride,
                    entries_address + four[1] * stride,
                    entries_address + four[2] * stride,
                    entries_address + four[3] * stride,
                    width,
                )
                for i in range(4):
                    score = np.float32(dots[i]) * scales[four[i]]
                    if score > best_score:
                        best_member = four[i]
                        best_score = score

            # Insert the best member among the seeds found so far, which fill the row up to this cell.
            insert_ranked(seeds, scores, q, j, best_member, best_score)
        seeds[q, kept:] = -1
