"""Seeds for the walk: the best member of each of the best cells, judged by the entries' leading components."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.simd import dot4, prefetch


@kernel
def best_members(
    queries: Array,
    starts: Array,
    values: Array,
    scales: Array,
    members: Array,
    bounds: Array,
    share: float,
    seeds: Array,
    scores: Array,
) -> None:
    """Replace the cells in `seeds` (queries, n) and their descending `scores` by their best members', sorted again.

    A cell that scores less than `share` of the first is dropped, which leaves −1 at the end of the row.

    Args:
        queries, starts: `QueryCodes` of the queries in the same components, or in the first of them.
        values, scales: `Codes` of the entries in components.
        members, bounds: The `Cells`.
    """
    base, stride, width = values.ctypes.data, values.shape[1], min(values.shape[1], queries.shape[1])
    for q in range(len(seeds)):
        query, kept = queries.ctypes.data + q * queries.shape[1], 1
        while kept < seeds.shape[1] and scores[q, kept] >= share * scores[q, 0]:
            kept += 1
        for j in range(kept):
            if j + 1 < kept:
                for at in range(bounds[seeds[q, j + 1]], bounds[seeds[q, j + 1] + 1]):
                    prefetch(scales.ctypes.data + members[at] * 4)
                    for line in range(0, width, 64):
                        prefetch(base + members[at] * stride + line)
            last, best, top = bounds[seeds[q, j] + 1] - 1, -1, np.float32(-np.inf)
            for at in range(bounds[seeds[q, j]], last + 1, 4):
                four = members[at], members[min(at + 1, last)], members[min(at + 2, last)], members[min(at + 3, last)]
                a, b, c, d = four
                dots = dot4(query, base + a * stride, base + b * stride, base + c * stride, base + d * stride, width)
                for i in range(4):
                    score = np.float32(dots[i] + starts[q]) * scales[four[i]]
                    if score > top:
                        best, top = four[i], score
            at = j
            while at > 0 and scores[q, at - 1] < top:
                seeds[q, at], scores[q, at] = seeds[q, at - 1], scores[q, at - 1]
                at -= 1
            seeds[q, at], scores[q, at] = best, top
        seeds[q, kept:] = -1
