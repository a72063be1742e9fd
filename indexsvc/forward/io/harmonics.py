"""Spherical harmonics summed onto the square Lambert grid, whose square rings are circles of latitude."""

import functools
import math

import numpy as np

from indexsvc.arrays import Array, ceil_div
from indexsvc.compiled import kernel


def synthesise(coefficients: Array, side: int, shift_rad: float = 0) -> Array:
    """Evaluate the real function Σ aₗᵐ Yₗᵐ on both hemispheres.

    The harmonics are orthonormal, with the Condon-Shortley phase. The sum is taken first over the degrees l, once for
    each ring, and then over the orders m, by a Fourier transform along the ring.

    Args:
        coefficients: Complex (orders, degrees). `coefficients[m, l]` is aₗᵐ, for m ≥ 0.
        side: The pixels across a hemisphere. It must be odd.
        shift_rad: Each ring is evaluated this much nearer the equator, though not beyond it.

    Returns:
        float64 (2, side, side).
    """
    half = side // 2
    orders = np.flatnonzero(coefficients.any(axis=1))
    polar_angles = np.arccos(1 - (np.arange(half + 1) / half) ** 2)
    cosines = np.cos(np.minimum(polar_angles + shift_rad, np.pi / 2))
    rings = np.zeros((2, half + 1, len(orders)), complex)
    _sum_degrees(coefficients, orders, cosines, rings)
    rings[:, 0, orders > 0] = 0  # A pole has the same value at every azimuth.
    rings[..., orders > 0] *= 2  # The order −m adds as much as m does.

    # A ring of radius r has 8r pixels at equal steps of azimuth, so an order counts as its remainder by that.
    along_rings = [rings[:, 0].real.sum(axis=1, keepdims=True)]
    for radius in range(1, half + 1):
        folded = np.zeros((2, ceil_div(len(coefficients), 8 * radius) * 8 * radius), complex)
        folded[:, orders] = rings[:, radius]
        along_rings.append(np.fft.ifft(folded.reshape(2, -1, 8 * radius).sum(axis=1), norm="forward").real)
    return np.concatenate(along_rings, axis=1).take(_places_on_rings(side), axis=1)


@functools.lru_cache(1)
def _places_on_rings(side: int) -> Array:
    """Each pixel's number (side, side), counted ring by ring from the pole, and along each from +x towards +y."""
    y, x = np.indices((side, side), np.int32) - side // 2
    radius = np.maximum(np.abs(x), np.abs(y))
    along = np.where(
        np.abs(x) >= np.abs(y), np.where(x > 0, y, 4 * radius - y), np.where(y > 0, 2 * radius - x, 6 * radius + x)
    )
    return np.where(radius > 0, 1 + 4 * radius * (radius - 1) + along % np.maximum(8 * radius, 1), 0)


@kernel
def _sum_degrees(coefficients: Array, orders: Array, cosines: Array, rings: Array) -> None:
    """Fill `rings` (2, rings, orders) with Σₗ aₗᵐ Pₗᵐ, by the recurrence of the normalised Legendre functions.

    scipy.special.sph_legendre_p_all tabulates every order, also those that symmetry removes, and is far slower.
    """
    for n, m in enumerate(orders):
        normalisation = math.sqrt(1 / (4 * math.pi))
        for step in range(1, m + 1):
            normalisation *= -math.sqrt((2 * step + 1) / (2 * step))
        current = normalisation * (1 - cosines**2) ** (m / 2)
        previous = np.zeros(len(cosines))
        sums = np.zeros((2, 2, len(cosines)))  # of the even and of the odd l + m, each in its real and imaginary parts
        for degree in range(m, coefficients.shape[1]):
            value = coefficients[m, degree]
            real, imaginary = sums[(degree + m) % 2, 0], sums[(degree + m) % 2, 1]
            next_degree = degree + 1
            a = math.sqrt((4 * next_degree**2 - 1) / (next_degree**2 - m**2))
            b = math.sqrt((degree**2 - m**2) / abs(4 * degree**2 - 1))
            for ring in range(len(cosines)):
                legendre = current[ring]
                real[ring] += value.real * legendre
                imaginary[ring] += value.imag * legendre
                current[ring] = a * (cosines[ring] * legendre - b * previous[ring])
                previous[ring] = legendre
        for ring in range(len(cosines)):
            even, odd = complex(sums[0, 0, ring], sums[0, 1, ring]), complex(sums[1, 0, ring], sums[1, 1, ring])
            rings[0, ring, n] = even + odd
            rings[1, ring, n] = even - odd
