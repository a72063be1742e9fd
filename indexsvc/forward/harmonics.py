"""Spherical harmonics summed onto the square Lambert grid, whose square rings are circles of latitude."""

import math

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.forward.lambert import grid_directions


def synthesise(coefficients: Array, side: int, shift_rad: float = 0) -> Array:
    """The hemispheres (2, side, side), for an odd side, of the real function Σ aₗᵐ Yₗᵐ.

    `coefficients[m, l]` is aₗᵐ for m ≥ 0. The harmonics are orthonormal, with the Condon-Shortley phase. With
    `shift_rad`, each ring is read that much nearer the equator, though not beyond it.
    """
    half, directions = side // 2, grid_directions(side)
    orders = np.flatnonzero(coefficients.any(axis=1))
    rings = np.zeros((2, half + 1, len(orders)), complex)
    polar = np.arccos(1 - (np.arange(half + 1) / half) ** 2)
    _sum_degrees(coefficients, orders, np.cos(np.minimum(polar + shift_rad, np.pi / 2)), rings)
    rings[:, 0, orders > 0] = 0  # A pole has one value.
    rings[..., orders > 0] *= 2  # for the negative orders
    offsets = np.abs(np.arange(side) - half)
    out = np.empty((2, side, side))
    _sum_orders(
        rings, orders, np.maximum.outer(offsets, offsets), np.arctan2(directions[..., 1], directions[..., 0]), out
    )
    return out


@kernel
def _sum_degrees(coefficients: Array, orders: Array, cosines: Array, rings: Array) -> None:
    """Σₗ aₗᵐ Pₗᵐ on each northern and southern ring, by the three-term recurrence of the normalised functions."""
    for n, m in enumerate(orders):
        start = math.sqrt(1 / (4 * math.pi))
        for step in range(1, m + 1):
            start *= -math.sqrt((2 * step + 1) / (2 * step))
        current, previous = start * (1 - cosines**2) ** (m / 2), np.zeros(len(cosines))
        for degree in range(m, coefficients.shape[1]):
            north, following = coefficients[m, degree], degree + 1
            south = -north if (degree + m) % 2 else north
            a = math.sqrt((4 * following**2 - 1) / (following**2 - m**2))
            b = math.sqrt((degree**2 - m**2) / abs(4 * degree**2 - 1))
            for ring in range(len(cosines)):
                value = current[ring]
                rings[0, ring, n] += north * value
                rings[1, ring, n] += south * value
                current[ring], previous[ring] = a * (cosines[ring] * value - b * previous[ring]), value


@kernel
def _sum_orders(rings: Array, orders: Array, ring_of: Array, azimuth: Array, out: Array) -> None:
    for row in range(len(ring_of)):
        for col in range(len(ring_of)):
            turn, wave, order = complex(math.cos(azimuth[row, col]), math.sin(azimuth[row, col])), 1 + 0j, 0
            north = south = 0.0
            for n in range(len(orders)):
                while order < orders[n]:
                    wave, order = wave * turn, order + 1
                north += (rings[0, ring_of[row, col], n] * wave).real
                south += (rings[1, ring_of[row, col], n] * wave).real
            out[0, row, col], out[1, row, col] = north, south
