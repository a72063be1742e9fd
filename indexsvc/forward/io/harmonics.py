"""Spherical harmonics summed onto the square Lambert grid, whose square rings are circles of latitude."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.forward.lambert import grid_directions


def synthesise(coefficients: Array, side: int, shift_rad: float = 0) -> Array:
    """Evaluate the real function Σ aₗᵐ Yₗᵐ on both hemispheres.

    The harmonics are orthonormal, with the Condon-Shortley phase. The sum is taken first over the degrees l, once for
    each ring, and then over the orders m, for each pixel.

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

    from_centre = np.abs(np.arange(side) - half)
    ring_of_pixel = np.maximum.outer(from_centre, from_centre)
    directions = grid_directions(side)
    azimuths = np.arctan2(directions[..., 1], directions[..., 0])
    hemispheres = np.empty((2, side, side))
    _sum_orders(rings, orders, ring_of_pixel, azimuths, hemispheres)
    return hemispheres


@kernel
def _sum_degrees(coefficients: Array, orders: Array, cosines: Array, rings: Array) -> None:
    """Add Σₗ aₗᵐ Pₗᵐ to `rings` (2, rings, orders), by the three-term recurrence of the normalised Legendre functions.

    scipy.special.sph_legendre_p_all tabulates every order, also those that symmetry removes, and is far slower.
    """
    for n, m in enumerate(orders):
        normalisation = math.sqrt(1 / (4 * math.pi))
        for step in range(1, m + 1):
            normalisation *= -math.sqrt((2 * step + 1) / (2 * step))
        current = normalisation * (1 - cosines**2) ** (m / 2)
        previous = np.zeros(len(cosines))
        for degree in range(m, coefficients.shape[1]):
            north = coefficients[m, degree]
            next_degree = degree + 1
            south = -north if (degree + m) % 2 else north
            a = math.sqrt((4 * next_degree**2 - 1) / (next_degree**2 - m**2))
            b = math.sqrt((degree**2 - m**2) / abs(4 * degree**2 - 1))
            for ring in range(len(cosines)):
                legendre = current[ring]
                rings[0, ring, n] += north * legendre
                rings[1, ring, n] += south * legendre
                current[ring] = a * (cosines[ring] * legendre - b * previous[ring])
                previous[ring] = legendre


@kernel
def _sum_orders(rings: Array, orders: Array, ring_of_pixel: Array, azimuths: Array, out: Array) -> None:
    """Fill `out` (2, side, side) with the real part of Σₘ rings × exp(i m × azimuth)."""
    for row in range(len(ring_of_pixel)):
        for col in range(len(ring_of_pixel)):
            phase_step = complex(math.cos(azimuths[row, col]), math.sin(azimuths[row, col]))
            phase = 1 + 0j
            order = 0
            north = 0.0
            south = 0.0
            for n in range(len(orders)):
                while order < orders[n]:
                    phase = phase * phase_step
                    order += 1
                north += (rings[0, ring_of_pixel[row, col], n] * phase).real
                south += (rings[1, ring_of_pixel[row, col], n] * phase).real
            out[0, row, col] = north
            out[1, row, col] = south
