"""From values on the cap to queries: compensated, transformed ring by ring, and rounded as the dictionary is."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import inlined_kernel, inner_kernel
from indexsvc.compiled.pairs import add_pair_products, integer_zeros, paired
from indexsvc.compiled.vectors import (
    LANES,
    aligned_empty,
    aligned_zeros,
    as_bits,
    as_floats,
    backwards,
    larger,
    largest,
    load,
    load_as_floats,
    magnitude,
    repeat,
    smaller,
    store,
    store_rounded,
    total,
    zeros,
)
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.dictionary.rings.spectra import BLOCK, PAIR_UNIT, Spectra, from_pairs
from indexsvc.search.queries import Searchable

#: The transform is in 16-bit integers. A wave of length 1 is scaled by the first of these, and a query by the second,
#: so that their product fits 32 bits. A query is scaled by less if a value would exceed the third.
_WAVE_UNIT = 16_384
_QUERY_UNIT = 130_000
_LARGEST_VALUE = 16_000
#: A pattern that keeps no more than this fraction of its squared length is all background.
_MIN_RESIDUAL_SQUARE = 1e-12
_AT_ONCE = 16  # So many patterns stay in the processor's cache.
_MIN_SCORE_VARIANCE = 1e-12  # keeps a spread above zero


@dataclass(frozen=True)
class RingQueries(Searchable):
    """The usable patterns of a batch.

    Attributes:
        pairs: int32 (n, length / 2): their compensated spectra, of unit length, in the form of `as_pairs`.
    """

    pairs: Array

    def spectra(self) -> Array:
        """The spectra as float32 (n, length)."""
        return from_pairs(self.pairs.view(np.int16))


class _Transform(NamedTuple):
    """The Fourier transform of a cap's rings.

    A ring's values at the azimuths φ and −φ are first folded into their sum and difference, which halves the work.

    Attributes:
        starts: `Cap.starts`.
        folded_starts: int64 (rings + 1,): where each ring's sums start among the folded pairs. Its differences follow.
        blocks: int64 (blocks, 3): each block's number, its ring, and where its waves start. They go ring by ring.
        waves: int32, flat: for each block, the pairs of its cosines along the first half of its ring, and then its
            sines.
    """

    starts: Array
    folded_starts: Array
    blocks: Array
    waves: Array

    @classmethod
    def of(cls, layout: Spectra) -> "_Transform":
        pair_counts = layout.cap.orders // 2 + 1
        by_ring = np.argsort(layout.ring_of_block, kind="stable")
        rings = layout.ring_of_block[by_ring]
        halves = [layout.waves(block)[: 2 * pair_counts[ring]] for block, ring in zip(by_ring, rings, strict=True)]
        for half, ring in zip(halves, rings, strict=True):
            half[layout.cap.orders[ring] + 1 :] = 0
        words = np.concatenate([half.reshape(-1, 2, 2, LANES).transpose(2, 0, 3, 1) for half in halves], axis=None)
        waves = aligned_empty(len(words), dtype=np.int16)
        waves[:] = np.rint(words * _WAVE_UNIT)
        wave_starts = BLOCK * (np.cumsum(pair_counts[rings]) - pair_counts[rings])
        folded_starts = np.concatenate([[0], np.cumsum(2 * pair_counts)])
        return cls(
            layout.cap.starts, folded_starts, np.column_stack([by_ring, rings, wave_starts]), waves.view(np.int32)
        )


class RingQueryMaker:
    """Makes the queries for one ring dictionary. No query depends on the rest of its batch."""

    def __init__(self, dictionary: RingDictionary) -> None:
        self._layout = layout = dictionary.spectra
        self._transform = _Transform.of(layout)
        self._mean_length = np.float32(np.linalg.norm(dictionary.description.mean_pattern))
        # Each band's moments are symmetric, so only their lower triangle is kept, with half of the diagonal.
        triangles = []
        for moments, rings in zip(dictionary.arrays["moments"], np.diff(layout.bands), strict=True):
            row, column = np.tril_indices(rings)
            triangles.append(moments[-rings:, -rings:][row, column] * np.where(row == column, 1, 2)[:, None])
        self._moments = aligned_empty(sum(triangle.size for triangle in triangles))
        self._moments[:] = np.concatenate(triangles, axis=None) / PAIR_UNIT**2

    def __call__(self, patterns: Array) -> tuple[RingQueries, Array]:
        """The queries of patterns (n, 1, cap.size), and the mean similarity (n,) of every pattern, usable or not."""
        count = len(patterns)
        size = self._layout.cap.size
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(patterns, np.int16 if patterns.dtype == np.int16 else np.float32)
        weights = np.empty((count, 2), np.float32)
        pairs = aligned_empty(count, self._layout.length // 2, dtype=np.int32)
        spread = np.empty(count, np.float32)
        room = _Room(
            aligned_zeros(LANES * (ceil_div(size, LANES) + 2)),
            np.empty((min(count, _AT_ONCE), 2 * (self._transform.folded_starts[-1] + LANES)), np.int16),
            np.empty(_AT_ONCE, np.int64),
            np.empty((_AT_ONCE, 2), np.float32),
        )
        _make(
            values.reshape(count, size),
            self._transform,
            self._layout.bands,
            self._moments,
            room,
            weights,
            pairs,
            spread,
        )
        # The mean of all the entries is uniform, as the background is.
        mean_similarity = self._mean_length * weights[:, 1]
        rows = np.flatnonzero(weights[:, 0] > 0)
        if len(rows) < count:
            weights, spread, pairs = weights[rows], spread[rows], pairs[rows]
        return RingQueries(rows, weights, spread, pairs), mean_similarity


class _Room(NamedTuple):
    """Working space for `_AT_ONCE` patterns.

    Attributes:
        centred: float32: one pattern less its mean, after a vector of zeros.
        folded: int16 (n, words): the folded rings.
        rings: int64 (n,): how many rings are folded. The outer ones are uniform, as they are beyond a screen's edge.
        scales: float32 (n, 2): the factor from a pattern's sums to its pairs, and its uniform rings' value in their
            unit.
    """

    centred: Array
    folded: Array
    rings: Array
    scales: Array


@inner_kernel
def blank_rings(query: Array, bands: Array) -> int:
    """How many of the outermost rings of a query's pairs have no order but 0. Their other products can be skipped."""
    for blank in range(bands[1]):
        for band in range(len(bands) - 1):
            block = bands[band + 1] - 1 - blank
            if block >= bands[band] and as_bits(magnitude(as_floats(load(query, LANES * block))) > 0) >> (band == 0):
                return blank
    return int(bands[1])


@inner_kernel
def _make(
    patterns: Array,
    transform: _Transform,
    bands: Array,
    moments: Array,
    room: _Room,
    weights: Array,
    pairs: Array,
    spread: Array,
) -> None:
    for first in range(0, len(patterns), _AT_ONCE):
        stop = first + _AT_ONCE
        _compensate_and_fold(patterns[first:stop], transform, room, weights[first:stop])
        _transform(room, transform, pairs[first:stop])
        _spread(pairs[first:stop], bands, moments, spread[first:stop])


@inner_kernel
def _compensate_and_fold(patterns: Array, transform: _Transform, room: _Room, weights: Array) -> None:
    """Fill in the `room`, and `weights` as `Searchable` has them. An unusable pattern gets a first weight of 0."""
    centred, folded, rings, scales = room
    size = patterns.shape[1]
    last = size - LANES
    stop = len(centred) - LANES
    starts, folded_starts = transform.starts, transform.folded_starts
    for n in range(len(patterns)):
        pattern = patterns[n]
        low = high = load_as_floats(pattern, last)
        for at in range(0, last, LANES):
            low = smaller(load_as_floats(pattern, at), low)
            high = larger(load_as_floats(pattern, at), high)
        least, most = -np.float64(largest(0 - low)), np.float64(largest(high))

        # A power of two brings any values near 1 with no rounding. Measuring them from the least keeps the sums small.
        factor = math.ldexp(1.0, -max(math.frexp(max(most, -least))[1], -126))
        for at in range(0, last, LANES):
            store(centred, LANES + at, load_as_floats(pattern, at) * factor - least * factor)
        store(centred, LANES + last, load_as_floats(pattern, last) * factor - least * factor)
        store(centred, LANES + size, zeros())
        sums = zeros()
        for at in range(LANES, stop, LANES):
            sums += load(centred, at)
        mean: Any = np.float32(total(sums) / size)
        store(centred, LANES + size, zeros() + mean)
        squares = zeros()
        for at in range(LANES, stop, LANES):
            value = load(centred, at) - mean
            store(centred, at, value)
            squares += value * value

        residual = math.sqrt(total(squares))
        along = (least * factor + mean) * math.sqrt(size)
        length = math.sqrt(residual * residual + along * along)
        weights[n, 0] = residual / length if (residual / length) ** 2 > _MIN_RESIDUAL_SQUARE else 0
        weights[n, 1] = along / length
        rings[n] = scales[n, 1] = 0
        if not weights[n, 0] > 0:
            continue
        scale = np.float32(min(_QUERY_UNIT / residual, _LARGEST_VALUE / max((most - least) * factor - mean, mean)))
        outermost = centred[LANES + size - 1]
        scales[n, 0] = PAIR_UNIT / (_WAVE_UNIT * scale * residual)
        scales[n, 1] = PAIR_UNIT * outermost / residual
        varied = size
        while varied > 0 and not as_bits(magnitude(load(centred, varied) - outermost) > 0):
            varied -= LANES
        while starts[rings[n]] < varied:
            rings[n] += 1

        # What a vector writes beyond its part is written over by the next part, or meets a wave of 0.
        out = folded[n]
        for ring in range(rings[n]):
            first = LANES + starts[ring]
            end = LANES + starts[ring + 1]
            words = folded_starts[ring + 1] - folded_starts[ring]
            for part in range(2):
                to = 2 * folded_starts[ring] + part * words
                signed = scale if part == 0 else -scale
                for j in range(0, words - 1, LANES):
                    behind = backwards(load(centred, end - LANES - j))
                    store_rounded(out, to + 1 + j, load(centred, first + 1 + j) * scale + behind * signed)
                out[np.uint64(to)] = np.int16(np.rint(centred[np.uint64(first)] * scale))


@inlined_kernel
def _four_sums(
    folded: Array, rows: tuple[int, int, int, int], first: int, count: int, waves: Array, at: int
) -> tuple[Any, Any, Any, Any]:
    """The products with some waves of `count` folded pairs of each of four patterns, from the `first` in its row."""
    a = b = c = d = integer_zeros()
    for j in range(first, first + count):
        wave = load(waves, at)
        a = add_pair_products(a, wave, repeat(folded, rows[0] + j))
        b = add_pair_products(b, wave, repeat(folded, rows[1] + j))
        c = add_pair_products(c, wave, repeat(folded, rows[2] + j))
        d = add_pair_products(d, wave, repeat(folded, rows[3] + j))
        at += LANES
    return as_floats(a), as_floats(b), as_floats(c), as_floats(d)


@inner_kernel
def _transform(room: _Room, transform: _Transform, pairs: Array) -> None:
    """Fill `pairs` with the spectra of the folded patterns. Four patterns share each load of a wave."""
    starts, folded_starts, blocks, waves = transform
    _, folded, rings, scales = room
    last = len(pairs) - 1
    width = folded.shape[1] // 2
    values = folded.reshape(-1).view(np.int32)
    for place in range(len(blocks)):
        to, ring, at = LANES * blocks[place, 0], blocks[place, 1], blocks[place, 2]
        first = folded_starts[ring]
        count = (folded_starts[ring + 1] - first) // 2
        for a in range(0, len(pairs), 4):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            rows = a * width, b * width, c * width, d * width
            needed = count if ring < max(rings[a], rings[b], rings[c], rings[d]) else 0
            cos = _four_sums(values, rows, first, needed, waves, at)
            sin = _four_sums(values, rows, first + count, needed, waves, at + LANES * count)
            for n, cosines, sines in (
                (a, cos[0], sin[0]),
                (b, cos[1], sin[1]),
                (c, cos[2], sin[2]),
                (d, cos[3], sin[3]),
            ):
                scale = scales[np.uint64(n), 0] if ring < rings[np.uint64(n)] else np.float32(0)
                store(pairs[np.uint64(n)], to, paired(cosines * scale, sines * scale))
    for n in range(len(pairs)):
        for ring in range(rings[n], len(starts) - 1):
            pairs[n, LANES * ring] = round(scales[n, 1] * math.sqrt(starts[ring + 1] - starts[ring])) & 0xFFFF


@inner_kernel
def _spread(pairs: Array, bands: Array, moments: Array, spread: Array) -> None:
    """Fill in the root mean square of each query's scores over all the entries. Two share each load of a moment."""
    for n in range(0, len(pairs), 2):
        m = min(n + 1, len(pairs) - 1)
        first, second = pairs[n], pairs[m]
        first_sum = second_sum = zeros()
        blank = min(blank_rings(first, bands), blank_rings(second, bands))
        band_start = 0
        for band in range(len(bands) - 1):
            at = band_start
            band_start += LANES * (bands[band + 1] - bands[band]) * (bands[band + 1] - bands[band] + 1) // 2
            for own in range(LANES * bands[band], LANES * (bands[band + 1] - (blank if band else 0)), LANES):
                first_own, second_own = load(first, own), load(second, own)
                for other in range(LANES * bands[band], own + LANES, LANES):
                    moment = load(moments, at)
                    first_sum += moment * as_floats(add_pair_products(integer_zeros(), first_own, load(first, other)))
                    second_sum += moment * as_floats(
                        add_pair_products(integer_zeros(), second_own, load(second, other))
                    )
                    at += LANES
        spread[n] = math.sqrt(max(total(first_sum), _MIN_SCORE_VARIANCE))
        spread[m] = math.sqrt(max(total(second_sum), _MIN_SCORE_VARIANCE))
