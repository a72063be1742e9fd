"""Short summaries of the entries, for the approximate searches: principal components, and the mean of each cell."""

import math

import numpy as np

from indexsvc.arrays import Array, spread_sample, unit
from indexsvc.compiled import for_spans, kernel
from indexsvc.compiled.codes import OFFSET, Codes, QueryCodes, best_rows, encode, encode_queries, padded, products
from indexsvc.dictionary.lattice import Cells

# How many principal components are kept:
COARSE_LENGTH = 256  # of the mean of a coarse cell
FINE_LENGTH = 768  # of the mean of a fine cell
REDUCED_LENGTH = 512  # of an entry

# The size of the cells:
_COARSE_CELLS_PER_PEAK = 5.9
_FINE_CELLS_PER_PEAK = 13
_MIN_PEAK_SIZE = 32  # entries. Cells shrink no further for smaller peaks.

# Finding the components:
_MAX_TRAINING_CELLS = 8192
_MAX_TRAINING_VALUES = 1 << 26  # cells × pixels
_EXTRA_DIRECTIONS = 128  # Subspace iteration carries this many more than are kept, which makes those more accurate.
_MIN_BASIS_EIGENVALUE = 1e-10  # as a fraction of the largest. Weaker directions are left out of the basis.
_MIN_COMPONENT_EIGENVALUE = 1e-6  # as a fraction of the largest. Weaker components are not kept.
_VARIANCE_SAMPLE = 16_384  # entries

# Measuring the size of a peak:
_PROBES = 64  # entries that are searched for
_MAX_PEAK_SIZE = 1024  # how many of each one's best matches are ranked
_MAX_UNLINKED = 8  # A few separate peaks, such as pseudosymmetric variants, each get a seed of their own.

# Rows that one core takes at a time:
_MEANS_BLOCK = 256
_PROJECTION_BLOCK = 128


def cell_edges(peak_size: int) -> tuple[float, float]:
    """How many entries across the coarse and the fine cells are, for peaks of `peak_size` entries.

    A cell's mean shows a peak only if the cell fits inside the peak.
    """
    size = max(peak_size, _MIN_PEAK_SIZE)
    return math.cbrt(size / _COARSE_CELLS_PER_PEAK), math.cbrt(size / _FINE_CELLS_PER_PEAK)


def _cell_sums(entries: Codes, cells: Cells, chosen: Array) -> Array:
    """The sum of each chosen cell's members, float32 (chosen, width). At unit length it equals their mean."""
    sums = np.zeros((len(chosen), entries.values.shape[1]), np.float32)

    def add_block(span: slice) -> None:
        _add_members(*entries, cells.members, cells.bounds, chosen[span], sums[span])

    for_spans(add_block, len(chosen), _MEANS_BLOCK)
    return sums


@kernel
def _add_members(values: Array, scales: Array, members: Array, bounds: Array, chosen: Array, out: Array) -> None:
    for n in range(len(chosen)):
        total = out[n]
        for member in members[bounds[chosen[n]] : bounds[chosen[n] + 1]]:
            row = values[member]
            scale = scales[member]
            for i in range(len(row)):
                total[i] += (np.float32(row[i]) - np.float32(OFFSET)) * scale


def _gram_eigenvectors(rows: Array, min_fraction: float) -> tuple[Array, Array]:
    """The Gram matrix's eigenvalues above `min_fraction` of the largest, descending, and their vectors as rows."""
    exact = rows.astype(float)
    eigenvalues, eigenvectors = np.linalg.eigh(exact @ exact.T)
    kept = np.flatnonzero(eigenvalues > min_fraction * eigenvalues[-1])[::-1]
    return eigenvalues[kept], eigenvectors.T[kept]


def principal_components(entries: Codes, cells: Cells) -> Codes:
    """The leading principal components of the cells' means, which hold most of what neighbours have in common.

    scikit-learn's randomised SVD uses QR and SVD. Working on small Gram matrices instead takes a third of the time.

    Returns:
        At most `FINE_LENGTH` unit vectors over the pixels, strongest first, padded with zero vectors.
    """
    width = entries.values.shape[1]
    training_cells = spread_sample(len(cells), min(_MAX_TRAINING_CELLS, _MAX_TRAINING_VALUES // width))
    means = unit(_cell_sums(entries, cells, training_cells))

    # One step of subspace iteration, which starts from some of the means.
    starting_rows = spread_sample(len(means), FINE_LENGTH + _EXTRA_DIRECTIONS)
    basis = (means[starting_rows] @ means.T) @ means

    # Make that basis orthonormal.
    eigenvalues, eigenvectors = _gram_eigenvectors(basis, _MIN_BASIS_EIGENVALUE)
    basis = ((eigenvectors / np.sqrt(eigenvalues)[:, None]) @ basis).astype(np.float32)

    # Rotate it onto the principal axes of the means.
    _, axes = _gram_eigenvectors(basis @ means.T, _MIN_COMPONENT_EIGENVALUE)
    leading = axes[:FINE_LENGTH].astype(np.float32) @ basis

    components = np.zeros((padded(len(leading)), width), np.float32)
    components[: len(leading)] = leading
    return encode(components)


def summarise_cells(entries: Codes, cells: Cells, components: Codes) -> Codes:
    """The mean of each cell's entries in the components, scaled to unit length: codes (cells, components)."""
    length = len(components.scales)
    summary = Codes(np.empty((len(cells), length), np.uint8), np.empty(len(cells), np.float32))

    def summarise_block(span: slice) -> None:
        sums = encode_queries(_cell_sums(entries, cells, np.arange(span.start, span.stop)))
        summary.values[span], summary.scales[span] = encode(unit(products(sums, components)))

    for_spans(summarise_block, len(cells), _PROJECTION_BLOCK)
    return summary


def _as_queries(entries: Codes, rows: slice | Array) -> QueryCodes:
    """Stored entries, which are unsigned, in the signed form of queries."""
    values = (entries.values[rows] ^ np.uint8(OFFSET)).view(np.int8)
    return QueryCodes(values, entries.scales[rows], -OFFSET * values.sum(axis=1, dtype=np.int32))


def reduce_entries(entries: Codes, components: Codes) -> tuple[Codes, Array]:
    """Project the entries onto the components.

    Returns:
        The codes (entries, components), and each component's mean square over a sample of the entries, float32
        (components,).
    """
    count = len(entries.scales)
    length = len(components.scales)
    reduced = Codes(np.empty((count, length), np.uint8), np.empty(count, np.float32))

    def reduce_block(span: slice) -> None:
        reduced.values[span], reduced.scales[span] = encode(products(_as_queries(entries, span), components))

    for_spans(reduce_block, count, _PROJECTION_BLOCK)
    sample = spread_sample(count, _VARIANCE_SAMPLE)
    mean_squares = np.square(reduced.decoded(sample)).mean(axis=0, dtype=float)
    return reduced, mean_squares.astype(np.float32)


def peak_size(entries: Codes, links: Array) -> int:
    """How many of an entry's best matches typically form one linked peak around it.

    A walk along the links (entries, neighbours) can be trusted for this many matches. Farther down the list, and
    almost at once on a coarse grid, the matches are chance likenesses scattered over orientation space.
    """
    probes = _as_queries(entries, spread_sample(len(links), _PROBES))
    rankings = np.empty((len(probes.scales), min(_MAX_PEAK_SIZE, len(links))), np.int32)

    def rank_block(span: slice) -> None:
        rankings[span] = best_rows(probes.take(span), entries, _MAX_PEAK_SIZE)[0]

    for_spans(rank_block, len(rankings), _PROBES)
    return int(np.median([_linked_length(ranking.tolist(), links) for ranking in rankings]))


def _linked_length(ranking: list[int], links: Array) -> int:
    """How far down a list of matches, best first, all but a few are linked to a better one."""
    better = {ranking[0]}
    unlinked = 0
    for rank, entry in enumerate(ranking[1:], start=1):
        if better.isdisjoint(links[entry].tolist()):
            unlinked += 1
        if unlinked > _MAX_UNLINKED:
            return rank
        better.add(entry)
    return len(ranking)
