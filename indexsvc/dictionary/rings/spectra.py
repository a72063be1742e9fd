"""A pattern on the cap as the Fourier coefficients of its rings, in which a rotation about the cap's axis is cheap.

The transform is orthogonal, so two spectra have the same inner product as their patterns. A spectrum is a row of
blocks. Each block is one ring's cosine coefficients for 16 consecutive orders, and then its sine coefficients. The
blocks of orders 0 to 15 come first, ring after ring, then those of orders 16 to 31, and so on. Each such group is a
band. An order that a ring lacks is 0, and a ring that lacks a whole band has no block in it.
"""

import functools

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled.vectors import LANES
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

    def waves(self, block: int) -> Array:
        """float64 (the ring's directions, 2, 16): the unit cosines and sines of a block's orders along its ring."""
        highest = self.cap.orders[self.ring_of_block[block]]
        count = 2 * highest + 1
        orders = self.orders[block]
        angles = 2 * np.pi / count * np.outer(np.arange(count), orders)
        scales = np.sqrt(np.where(orders == 0, 1, 2) / count) * (orders <= highest)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1) * scales

    @functools.cached_property
    def _inverses(self) -> list[tuple[Array, Array]]:
        """For each ring, its blocks, and the matrix from their coefficients to its values."""
        blocks = [np.flatnonzero(self.ring_of_block == ring) for ring in range(self.cap.rings)]
        matrices = [np.hstack([self.waves(block).reshape(-1, BLOCK) for block in own.tolist()]).T for own in blocks]
        return [(own, matrix.astype(np.float32)) for own, matrix in zip(blocks, matrices, strict=True)]

    def of(self, values: Array) -> Array:
        """The spectra, float32 (n, length), of values (n, cap.size)."""
        blocks = np.empty((len(values), self.length // BLOCK, BLOCK), np.float32)
        rings = np.split(np.asarray(values, np.float32), self.cap.starts[1:-1], axis=1)
        for ring, (own, matrix) in zip(rings, self._inverses, strict=True):
            blocks[:, own] = (ring @ matrix.T).reshape(len(values), len(own), BLOCK)
        return blocks.reshape(len(values), self.length)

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

    def halved(self, spectra: Array, coarse: "Spectra") -> Array:
        """Spectra (n, length) for a cap of half the bandwidth, each of whose rings lies between two of these."""
        blocks = spectra.reshape(len(spectra), self.length // BLOCK, 2, LANES)
        inner = self.inner_blocks(coarse)
        kept = (coarse.orders <= coarse.cap.orders[coarse.ring_of_block, None])[:, None]
        return ((blocks[:, inner] + blocks[:, inner + 1]) * kept).reshape(len(spectra), coarse.length)

    def inner_blocks(self, coarse: "Spectra") -> Array:
        """For each coarse block, that of the ring just inside it. With twice the orders, it always has the band."""
        return self.bands[coarse.band_of_block + 1] - (self.cap.rings - 2 * coarse.ring_of_block)


def as_pairs(spectra: Array) -> Array:
    """Unit spectra (n, length) as they are stored: int16, with each sine coefficient next to its cosine one."""
    by_order = spectra.reshape(len(spectra), -1, 2, LANES).swapaxes(2, 3)
    return np.rint(by_order * np.float32(PAIR_UNIT)).astype(np.int16).reshape(spectra.shape)


def from_pairs(pairs: Array) -> Array:
    """The float32 spectra (n, length) that `as_pairs` stored."""
    by_part = pairs.reshape(len(pairs), pairs.shape[1] // BLOCK, LANES, 2).swapaxes(2, 3)
    return by_part.reshape(pairs.shape) / np.float32(PAIR_UNIT)
