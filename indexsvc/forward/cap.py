"""The cap: rings of directions about one axis, onto which a pattern from any detector can be resampled."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError

#: The range of a cap's bandwidth, and its largest radius.
MIN_BANDWIDTH = 12
MAX_BANDWIDTH = 360
_MAX_RADIUS_DEG = 80


@dataclass(frozen=True)
class Cap:
    """Directions on rings about +z, about equally far apart along each ring and between rings.

    Ring r, from 0, lies at the polar angle θ = (r + ½)·180°/L. It has 2M + 1 directions, where M = ⌊L sin θ⌋ + 1,
    at equal steps of azimuth from +x towards +y. That many values hold the ring's Fourier orders up to M exactly, so a
    ring can be rotated by any angle.

    Attributes:
        bandwidth: L. Neighbouring directions are 180°/L apart.
        rings: How many rings there are.

    Raises:
        InputError: The bandwidth is not 12 to 360, or the cap's radius is not above 0° and at most 80°.
    """

    bandwidth: int
    rings: int

    def __post_init__(self) -> None:
        if not (MIN_BANDWIDTH <= self.bandwidth <= MAX_BANDWIDTH and 0 < self.radius_deg <= _MAX_RADIUS_DEG):
            raise InputError(f"There is no cap with a bandwidth of {self.bandwidth} and {self.rings} rings.")

    @property
    def spacing_deg(self) -> float:
        """The angle between neighbouring rings, in degrees."""
        return 180 / self.bandwidth

    @property
    def radius_deg(self) -> float:
        """The angle from the axis to the cap's edge, half a spacing beyond the last ring, in degrees."""
        return self.rings * self.spacing_deg

    @functools.cached_property
    def orders(self) -> Array:
        """int64 (rings,): each ring's highest Fourier order, M."""
        return np.floor(self.bandwidth * np.sin(self._polar_angles_rad())).astype(np.int64) + 1

    @functools.cached_property
    def starts(self) -> Array:
        """int64 (rings + 1,): where each ring's values start among all the cap's. The last is their number."""
        return np.concatenate([[0], np.cumsum(2 * self.orders + 1)])

    @property
    def size(self) -> int:
        """How many directions there are."""
        return int(self.starts[-1])

    def directions(self) -> Array:
        """The directions, ring after ring.

        Returns:
            float64 unit vectors (size, 3) in the cap's frame.
        """
        counts = np.diff(self.starts)
        polar = np.repeat(self._polar_angles_rad(), counts)
        azimuth = np.concatenate([2 * math.pi * np.arange(count) / count for count in counts])
        return np.column_stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])

    def _polar_angles_rad(self) -> Array:
        return (np.arange(self.rings) + 0.5) * math.pi / self.bandwidth
