"""Short summaries of the entries, for the approximate searches: principal components, and the mean of each cell."""

import math

import numpy as np

from indexsvc.arrays import Array, spread_sample, unit
from indexsvc.compiled import for_spans, kernel
from indexsvc.compiled.codes import OFFSET, Codes, QueryCodes, best_rows, encode, encode_queries, padded, products
from indexsvc.dictionary.lattice import Cells

COARSE_LENGTH, FINE_LENGTH, REDUCED_LENGTH = 256, 768, 512  # components kept of coarse cells, fine cells and entries
_TRAINING_ROWS, _TRAINING_VALUES = 8192, 1 << 26
_SPARE = 128
_PROBES, _DEEPEST = 64, 1024


def cell_edges(peak_size: int) -> tuple[float, float]:
    """How many entries across the coarse and the fine cells are. A cell's mean shows a peak only if it fits inside
    one."""
    return math.cbrt(max(peak_size, 32) / 5.9), math.cbrt(max(peak_size, 32) / 13)


def _cell_means(entries: Codes, cells: Cells, chosen: Array) -> Array:
    means = np.zeros((len(chosen), entries.values.shape[1]), np.float32)
    for_spans(
        lambda span: _add_members(*entries, cells.members, cells.bounds, chosen[span], means[span]), len(chosen), 256
    )
    return means


@kernel
def _add_members(values: Array, scales: Array, members: Array, bounds: Array, chosen: Array, out: Array) -> None:
    for n in range(len(chosen)):
        total = out[n]
        for member in members[bounds[chosen[n]] : bounds[chosen[n] + 1]]:
            row, scale = values[member], scales[member]
            for i in range(len(row)):
                total[i] += (np.float32(row[i]) - np.float32(OFFSET)) * scale


def _strongest(rows: Array, least: float) -> tuple[Array, Array]:
    """The eigenvalues of the rows' Gram matrix that are above `least` of the largest, descending, and their vectors."""
    exact = rows.astype(float)
    powers, vectors = np.linalg.eigh(exact @ exact.T)
    kept = np.flatnonzero(powers > least * powers[-1])[::-1]
    return powers[kept], vectors.T[kept]


def principal_components(entries: Codes, cells: Cells) -> Codes:
    """The leading principal components of the cells' means: where the part that neighbours share is concentrated."""
    width = entries.values.shape[1]
    sample = unit(
        _cell_means(entries, cells, spread_sample(len(cells), min(_TRAINING_ROWS, _TRAINING_VALUES // width)))
    )
    # One step of subspace iteration from some of the rows. Working on small Gram matrices, and not by QR and SVD as
    # scikit-learn does, takes a third of the time.
    basis = (sample[spread_sample(len(sample), FINE_LENGTH + _SPARE)] @ sample.T) @ sample
    powers, mixes = _strongest(basis, 1e-10)
    basis = ((mixes / np.sqrt(powers)[:, None]) @ basis).astype(np.float32)
    found = _strongest(basis @ sample.T, 1e-6)[1][:FINE_LENGTH].astype(np.float32) @ basis
    components = np.zeros((padded(len(found)), width), np.float32)
    components[: len(found)] = found
    return encode(components)


def summarise_cells(entries: Codes, cells: Cells, components: Codes) -> Codes:
    """The unit mean of each cell, in components."""
    length = len(components.scales)
    summary = Codes(np.empty((len(cells), length), np.uint8), np.empty(len(cells), np.float32))

    def summarise(span: slice) -> None:
        means = encode_queries(_cell_means(entries, cells, np.arange(span.start, span.stop)))
        summary.values[span], summary.scales[span] = encode(unit(products(means, components)))

    for_spans(summarise, len(cells), 128)
    return summary


def as_queries(entries: Codes, rows: slice | Array) -> QueryCodes:
    """Stored entries in the form of queries."""
    values = (entries.values[rows] ^ np.uint8(OFFSET)).view(np.int8)
    return QueryCodes(values, entries.scales[rows], -OFFSET * values.sum(axis=1, dtype=np.int32))


def reduce_entries(entries: Codes, components: Codes) -> tuple[Codes, Array]:
    """The entries in components, and the mean square of each component."""
    count, length = len(entries.scales), len(components.scales)
    reduced = Codes(np.empty((count, length), np.uint8), np.empty(count, np.float32))

    def reduce(span: slice) -> None:
        reduced.values[span], reduced.scales[span] = encode(products(as_queries(entries, span), components))

    for_spans(reduce, count, 128)
    return reduced, np.square(reduced.decoded(spread_sample(count, 16_384))).mean(axis=0, dtype=float).astype(
        np.float32
    )


def peak_size(entries: Codes, links: Array) -> int:
    """How many of an entry's best matches typically form one linked peak around it.

    A walk along the links can be trusted for this many neighbours. Farther down the list, and almost at once on a
    coarse grid, the matches are chance likenesses scattered over orientation space.
    """
    probes = as_queries(entries, spread_sample(len(links), _PROBES))
    rankings, sizes = np.empty((len(probes.scales), min(_DEEPEST, len(links))), np.int32), []

    def rank_all(span: slice) -> None:
        rankings[span] = best_rows(probes.take(span), entries, _DEEPEST)[0]

    for_spans(rank_all, len(rankings), _PROBES)
    for ranking in rankings:
        reached, strays, size = {int(ranking[0])}, 0, len(ranking)
        for rank, entry in enumerate(ranking.tolist()):
            if rank and reached.isdisjoint(links[entry].tolist()):
                strays += 1
            reached.add(entry)
            if strays > 8:  # A few separate peaks, such as pseudosymmetric variants, each get a seed of their own.
                size = rank
                break
        sizes.append(size)
    return int(np.median(sizes))
