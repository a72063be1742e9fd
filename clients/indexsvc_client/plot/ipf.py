"""Inverse pole figure colours for every Laue class: red, green and blue at the corners of the fundamental sector."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from indexsvc.arrays import Array, spans, unit
from indexsvc.crystal import Phase, matrices_from_quaternions

_POINTS_AT_ONCE = 1 << 15  # bounds the temporary arrays
_LARGEST_INDEX = 2  # A corner is labelled if its [uvw] has no index larger than this.


class Sector:
    """The fundamental sector of a phase's Laue class: a part of the sphere with one equivalent of every direction.

    Its directions are in the sector's frame, whose z is the main symmetry axis. Outside the cubic classes the sector
    is a wedge of the upper hemisphere, between two azimuths about z.
    """

    def __init__(self, phase: Phase) -> None:
        self._phase = phase
        self._laue_class = phase.laue_class
        rotations = phase.laue_symmetry
        self._frame = _trigonal_frame(rotations) if self._laue_class in ("-3", "-3m") else np.eye(3)
        matrices = self._frame @ matrices_from_quaternions(rotations) @ self._frame.T
        self._period_rad = 2 * np.pi / np.count_nonzero(matrices[:, 2, 2] > 0.99)  # of the rotations about z
        self._start_rad = _first_mirror_azimuth(rotations, self._frame)
        self._wedge_rad = 2 * np.pi / len(rotations)

    def reduce(self, directions: Array) -> Array:
        """The equivalents (n, 3), inside the sector and in its frame, of unit crystal directions (n, 3)."""
        magnitudes = np.abs(directions)
        if self._laue_class == "m-3m":  # y ≤ x ≤ z
            return np.sort(magnitudes, axis=1)[:, [1, 0, 2]]
        if self._laue_class == "m-3":  # The components are cycled until z is the largest.
            cycled = (magnitudes.argmax(axis=1)[:, None] + [1, 2, 3]) % 3
            return np.take_along_axis(magnitudes, cycled, axis=1)
        x, y, z = (directions @ self._frame.T).T
        # The inversion brings a direction into the upper hemisphere, and the main axis into the first period.
        azimuth = np.arctan2(y, x) + np.pi * (z < -1e-12)
        azimuth = (azimuth - self._start_rad + 1e-9) % self._period_rad
        if self._period_rad > 1.5 * self._wedge_rad:  # A mirror halves the period.
            azimuth = np.minimum(azimuth, self._period_rad - azimuth)
        azimuth += self._start_rad
        radius = np.hypot(x, y)
        return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), np.abs(z)], axis=1)

    def colours(self, reduced: Array) -> Array:
        """RGB (n, 3), from 0 to 1, of directions (n, 3) inside the sector."""
        x, y, z = reduced.T
        if self._laue_class == "m-3m":
            weights = z - x, (x - y) * 2**0.5, y * 3**0.5
        elif self._laue_class == "m-3":
            weights = z - np.maximum(x, y), x, y
        else:
            # Both angles are fractions, from 0 to 1, of their range in the sector.
            polar = np.arccos(np.clip(z, 0, 1)) / (np.pi / 2)
            azimuth = np.clip((np.arctan2(y, x) - self._start_rad + 1e-6) % (2 * np.pi) / self._wedge_rad, 0, 1)
            weights = 1 - polar, polar * (1 - azimuth), polar * azimuth
        rgb = np.sqrt(np.maximum(np.stack(weights, axis=1), 0))
        return rgb / np.maximum(rgb.max(axis=1, keepdims=True), 1e-12)

    def to_crystal(self, directions: Array) -> Array:
        """Directions (..., 3) in the sector's frame, expressed in the crystal's Cartesian frame."""
        return directions @ self._frame

    def corners(self) -> list[tuple[Array, str]]:
        """The sector's corners as unit directions (3,), each with its [uvw] or [uvtw] if that has small indices."""
        if self._laue_class == "m-3m":
            points = [(0, 0, 1), (1, 0, 1), (1, 1, 1)]
        elif self._laue_class == "m-3":
            points = [(0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
        else:
            azimuths = [self._start_rad]
            if self._laue_class != "-1":  # The triclinic wedge is a full circle, so its two edges are one.
                azimuths.append(self._start_rad + self._wedge_rad)
            points = [(0, 0, 1), *((np.cos(azimuth), np.sin(azimuth), 0) for azimuth in azimuths)]
        return [(corner, self._label(corner)) for corner in unit(np.array(points, dtype=float))]

    def _label(self, corner: Array) -> str:
        basis = self._phase.basis
        small_indices = itertools.product(range(-_LARGEST_INDEX, _LARGEST_INDEX + 1), repeat=3)
        candidates = np.array(sorted(small_indices, key=lambda uvw: sum(map(abs, uvw))))
        parallel = np.flatnonzero(unit(candidates @ basis.T) @ self.to_crystal(corner) > 1 - 1e-6)
        if not len(parallel):
            return "c*" if corner[2] > 0.99 else ""
        indices = candidates[parallel[0]]
        a, b, _ = unit(basis.T)
        has_hexagonal_axes = np.isclose(a @ b, -0.5) and self._laue_class.startswith(("6/", "-3"))
        if has_hexagonal_axes:
            u, v, w = indices
            indices = np.array([2 * u - v, 2 * v - u, -u - v, 3 * w])
        lowest_terms = indices // np.gcd.reduce(indices)
        return "[" + " ".join(str(index).replace("-", "−") for index in lowest_terms) + "]"


def _trigonal_frame(rotations: Array) -> Array:
    """The rows x, y, z of a frame whose z is the threefold axis. On rhombohedral axes that is not the crystal's z."""
    threefold = rotations[np.isclose(rotations[:, 0], 0.5)][0]
    z = unit(threefold[1:])
    z *= np.sign(z[2])
    x = unit(np.array([1.0, 0, 0]) - z[0] * z)
    return np.stack([x, np.cross(z, x), z])


def _first_mirror_azimuth(rotations: Array, frame: Array) -> float:
    """The azimuth in radians of the first vertical mirror plane, where the sector starts; 0 if there is none."""
    twofold_axes = rotations[np.abs(rotations[:, 0]) < 1e-6, 1:] @ frame.T
    # Each horizontal twofold axis is normal to a vertical mirror plane.
    normals = twofold_axes[np.abs(twofold_axes[:, 2]) < 1e-6]
    if not len(normals):
        return 0.0
    azimuths = (np.arctan2(normals[:, 1], normals[:, 0]) + np.pi / 2 + 1e-9) % np.pi
    return float(azimuths.min()) - 1e-9


@functools.lru_cache(64)
def sector_of(phase: Phase) -> Sector:
    """The fundamental sector of a phase, which is worked out once."""
    return Sector(phase)


def ipf_colours(orientations: Array, phase: Array, phases: Sequence[Phase], axis: int = 2) -> Array:
    """The colour of the crystal direction that lies along a sample axis, for each point.

    Args:
        orientations: Quaternions (n, 4).
        phase: The number (n,) of each point's phase in `phases`. Points of phase −1 are black.
        phases: The phases of the map.
        axis: 0, 1 or 2 for the sample's x, y or z (its normal).

    Returns:
        float32 RGB (n, 3), from 0 to 1.
    """
    rgb = np.zeros((len(phase), 3), np.float32)
    for number, sector in enumerate(map(sector_of, phases)):
        points = np.flatnonzero(phase == number)
        for span in spans(len(points), _POINTS_AT_ONCE):
            directions = matrices_from_quaternions(orientations[points[span]])[:, :, axis]
            rgb[points[span]] = sector.colours(sector.reduce(directions))
    return rgb
