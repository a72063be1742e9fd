"""A pattern on the cap as the Fourier coefficients of its rings, in which a rotation about the cap's axis is cheap.

The transform is orthogonal, so two spectra have the same inner product as their patterns. A spectrum is a row of
blocks. Each block is one ring's cosine coefficients for 16 consecutive orders, and then its sine coefficients. The
blocks of orders 0 to 15 come first, ring after ring, then those of orders 16 to 31, and so on. Each such group is a
band. An order that a ring lacks is 0, and a ring that lacks a whole band has no block in it.
"""

import functools

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.vectors import LANES, aligned_empty, load, paired, repeat, store, total, zeros
from indexsvc.forward.cap import Cap

#: The values in a block.
BLOCK = 2 * LANES
#: A coefficient of 1, as a 16-bit integer. Rounding to those changes a score by about 0.00001.
PAIR_UNIT = 32_760


class Spectra:
    """Converts between the values on one cap and their spectra.

    Args:
        cap: The cap.

    Attributes:
        cap: The cap.
        bands: int64 (bands + 1,): the number of each band's first block. The last is the number of blocks.
        ring_of_block: int64 (blocks,).
        band_of_block: int64 (blocks,).
        length: The values in a spectrum.
    """

    def __init__(self, cap: Cap) -> None:
        self.cap = cap
        has_band = cap.orders >= LANES * np.arange(cap.orders[-1] // LANES + 1)[:, None]
        self.band_of_block, self.ring_of_block = (np.ascontiguousarray(numbers) for numbers in np.nonzero(has_band))
        self.bands = np.concatenate([[0], np.cumsum(has_band.sum(axis=1))])
        self.length = BLOCK * len(self.ring_of_block)

    @functools.cached_property
    def orders(self) -> Array:
        """int64 (blocks, 16): the order of each coefficient."""
        return LANES * self.band_of_block[:, None] + np.arange(LANES)

    def _waves(self, block: int) -> Array:
        """float64 (the ring's directions, 2, 16): the unit cosines and sines of a block's orders along its ring."""
        highest = self.cap.orders[self.ring_of_block[block]]
        count = 2 * highest + 1
        orders = self.orders[block]
        angles = 2 * np.pi / count * np.outer(np.arange(count), orders)
        scales = np.sqrt(np.where(orders == 0, 1, 2) / count) * (orders <= highest)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1) * scales

    @functools.cached_property
    def _half_waves(self) -> tuple[Array, Array]:
        """Every block's waves along the first half of its ring, in one flat array, and where each block's begin."""
        halves = [self._waves(block)[: self.cap.orders[ring] + 1] for block, ring in enumerate(self.ring_of_block)]
        waves = aligned_empty(sum(half.size for half in halves))
        waves[:] = np.concatenate(halves, axis=None)
        return waves, np.cumsum([0, *(half.size for half in halves)])

    def of(self, values: Array) -> Array:
        """The spectra, float32 (n, length), of values (n, cap.size). No row depends on the others."""
        spectra = aligned_empty(len(values), self.length)
        folded = np.empty(values.shape, np.float32)
        _fold(np.ascontiguousarray(values, np.float32), self.cap.starts, folded)
        _transform(folded, self.cap.starts, self.ring_of_block, *self._half_waves, spectra)
        return spectra

    @functools.cached_property
    def _inverses(self) -> list[tuple[Array, Array]]:
        """For each ring, its blocks, and the matrix from their coefficients to its values."""
        blocks = [np.flatnonzero(self.ring_of_block == ring) for ring in range(self.cap.rings)]
        matrices = [np.hstack([self._waves(block).reshape(-1, BLOCK) for block in own.tolist()]).T for own in blocks]
        return [(own, matrix.astype(np.float32)) for own, matrix in zip(blocks, matrices, strict=True)]

    def values(self, spectra: Array) -> Array:
        """The values on the cap, float32 (n, cap.size), that have these spectra (n, length)."""
        blocks = spectra.reshape(len(spectra), self.length // BLOCK, BLOCK)
        rings = [blocks[:, own].reshape(len(spectra), len(matrix)) @ matrix for own, matrix in self._inverses]
        return np.concatenate(rings, axis=1)

    def rotated(self, spectra: Array, angles_rad: Array) -> Array:
        """The spectra (n, length) whose values at each azimuth φ are those that these have at φ + angle (n,)."""
        cosine_part, sine_part = np.moveaxis(spectra.reshape(len(spectra), self.length // BLOCK, 2, LANES), 2, 0)
        phases = np.outer(angles_rad, np.arange(LANES * (len(self.bands) - 1)))
        cos = np.cos(phases).astype(np.float32)[:, self.orders]
        sin = np.sin(phases).astype(np.float32)[:, self.orders]
        parts = [cosine_part * cos + sine_part * sin, sine_part * cos - cosine_part * sin]
        return np.stack(parts, axis=2).reshape(spectra.shape)

    def moments(self, spectra: Array) -> Array:
        """The second moments of spectra (n, length) and of all their rotations, which couple only like orders.

        Returns:
            float32 (bands, rings, rings, 16): for each order, the mean product of two rings' cosine coefficients. That
            of their sine coefficients is the same, except at order 0. Products of a cosine with a sine are left out:
            they average away over the crystal's directions.
        """
        blocks = spectra.reshape(len(spectra), -1, 2, LANES)
        moments = np.zeros((len(self.bands) - 1, self.cap.rings, self.cap.rings, LANES), np.float32)
        for band, (first, stop) in enumerate(zip(self.bands[:-1], self.bands[1:], strict=True)):
            by_order = np.ascontiguousarray(blocks[:, first:stop].transpose(3, 1, 0, 2)).reshape(
                LANES, stop - first, -1
            )
            inner = self.ring_of_block[first]
            moments[band, inner:, inner:] = (by_order @ by_order.swapaxes(1, 2)).transpose(1, 2, 0) / (2 * len(spectra))
        moments[0, :, :, 0] *= 2
        return moments

    def score_variance(self, spectra: Array, moments: Array) -> Array:
        """The mean square (n,) of the scores of spectra (n, length), over all the entries that have these `moments`."""
        variance = np.empty(len(spectra), np.float32)
        _score_variance(spectra, self.bands, moments, variance)
        return variance

    def halved(self, spectra: Array, coarse: "Spectra") -> Array:
        """Spectra (n, length) for a cap of half the bandwidth, each of whose rings lies between two of these."""
        blocks = spectra.reshape(len(spectra), self.length // BLOCK, 2, LANES)
        inner = self._inner_blocks(coarse)
        kept = (coarse.orders <= coarse.cap.orders[coarse.ring_of_block, None])[:, None]
        return ((blocks[:, inner] + blocks[:, inner + 1]) * kept).reshape(len(spectra), coarse.length)

    def _inner_blocks(self, coarse: "Spectra") -> Array:
        """For each coarse block, that of the ring just inside it. With twice the orders, it always has the band."""
        return self.bands[coarse.band_of_block + 1] - (self.cap.rings - 2 * coarse.ring_of_block)

    def query_pairs(self, spectra: Array, coarse: "Spectra | None" = None) -> Array:
        """Unit spectra (n, length) as the searches multiply them, for this cap or for the `coarse` one.

        Returns:
            int32 (2, n, pairs): each order's cosine and sine coefficients (c, s) as `as_pairs` has them, and (−s, c).
        """
        blocks = self._inner_blocks(coarse) if coarse else np.arange(len(self.ring_of_block))
        pairs = aligned_empty(2, len(spectra), LANES * len(blocks), dtype=np.int32)
        _pair(spectra, blocks, blocks + 1 if coarse else blocks, pairs)
        return pairs


def as_pairs(spectra: Array) -> Array:
    """Unit spectra (n, length) as they are stored: int16, with each sine coefficient next to its cosine one."""
    by_order = spectra.reshape(len(spectra), -1, 2, LANES).swapaxes(2, 3)
    return np.rint(by_order * np.float32(PAIR_UNIT)).astype(np.int16).reshape(spectra.shape)


def from_pairs(pairs: Array) -> Array:
    """The float32 spectra (n, length) that `as_pairs` stored."""
    by_part = pairs.reshape(len(pairs), pairs.shape[1] // BLOCK, LANES, 2).swapaxes(2, 3)
    return by_part.reshape(pairs.shape) / np.float32(PAIR_UNIT)


@kernel
def _fold(values: Array, starts: Array, folded: Array) -> None:
    """In the place of each ring's values at the azimuths φ and −φ, put their sum and difference. That halves the work.

    Both run forwards: the first value, the sums, and then the differences.
    """
    for n in range(len(values)):
        for ring in range(len(starts) - 1):
            own = values[n, starts[ring] : starts[ring + 1]]
            half = len(own) // 2
            sums = folded[n, starts[ring] + 1 :]
            differences = sums[half:]
            folded[n, starts[ring]] = own[0]
            for j in range(half):
                ahead = own[np.uint64(j + 1)]
                behind = own[np.uint64(2 * half - j)]
                sums[j] = ahead + behind
                differences[j] = ahead - behind


@kernel
def _transform(
    folded: Array, starts: Array, ring_of_block: Array, waves: Array, wave_starts: Array, spectra: Array
) -> None:
    """Two patterns are taken at a time, so that one sum need not wait for the last."""
    count, size = folded.shape
    length = spectra.shape[1]
    values = folded.reshape(-1)
    out = spectra.reshape(-1)
    for block, ring in enumerate(ring_of_block):
        first = starts[ring]
        half = (starts[ring + 1] - first) // 2
        for n in range(0, count, 2):
            other = min(n + 1, count - 1)
            at = wave_starts[block]
            cosines = repeat(values, n * size + first) * load(waves, at)
            other_cosines = repeat(values, other * size + first) * load(waves, at)
            sines = other_sines = zeros()
            for j in range(1, half + 1):
                at += BLOCK
                cosines += repeat(values, n * size + first + j) * load(waves, at)
                other_cosines += repeat(values, other * size + first + j) * load(waves, at)
                sines += repeat(values, n * size + first + half + j) * load(waves, at + LANES)
                other_sines += repeat(values, other * size + first + half + j) * load(waves, at + LANES)
            store(out, n * length + BLOCK * block, cosines)
            store(out, n * length + BLOCK * block + LANES, sines)
            store(out, other * length + BLOCK * block, other_cosines)
            store(out, other * length + BLOCK * block + LANES, other_sines)


@kernel
def _pair(spectra: Array, blocks: Array, others: Array, pairs: Array) -> None:
    """Fill `pairs` as `Spectra.query_pairs` does, each block from the mean of two of the spectra's."""
    for n in range(len(spectra)):
        spectrum = spectra[n]
        straight = pairs[0, n]
        crossed = pairs[1, n]
        for block in range(len(blocks)):
            first = BLOCK * blocks[block]
            second = BLOCK * others[block]
            cosines = (load(spectrum, first) + load(spectrum, second)) * (PAIR_UNIT / 2)
            sines = (load(spectrum, first + LANES) + load(spectrum, second + LANES)) * (PAIR_UNIT / 2)
            store(straight, LANES * block, paired(cosines, sines))
            store(crossed, LANES * block, paired(0 - sines, cosines))


@kernel
def _score_variance(spectra: Array, bands: Array, moments: Array, variance: Array) -> None:
    """Each band's moments are symmetric, so only their lower triangle is read, and for all the spectra in turn."""
    count, length = spectra.shape
    rings = moments.shape[1]
    values = spectra.reshape(-1)
    variance[:] = 0
    for band in range(len(bands) - 1):
        inner = rings - (bands[band + 1] - bands[band])
        table = moments[band].reshape(-1)
        for n in range(count):
            offset = n * length + BLOCK * (bands[band] - inner)
            half = zeros()
            for ring in range(inner, rings):
                own_cosines = load(values, offset + BLOCK * ring)
                own_sines = load(values, offset + BLOCK * ring + LANES)
                moment = load(table, LANES * (rings * ring + ring)) * 0.5
                cosines = moment * own_cosines
                sines = moment * own_sines
                for other in range(inner, ring):
                    moment = load(table, LANES * (rings * ring + other))
                    cosines += moment * load(values, offset + BLOCK * other)
                    sines += moment * load(values, offset + BLOCK * other + LANES)
                half += cosines * own_cosines
                half += sines * own_sines
            variance[n] += 2 * total(half)
