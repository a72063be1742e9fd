"""Inverse pole figure colours for every Laue class: red, green and blue at the corners of the fundamental sector."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from indexsvc.arrays import Array, spans, unit
from indexsvc.crystal import Phase, matrices_from_quaternions


class Sector:
    """The fundamental sector of a phase's Laue class. Its directions are in a frame whose z is the main axis."""

    def __init__(self, phase: Phase) -> None:
        self.phase, self.laue = phase, phase.laue_class
        rotations = phase.laue_symmetry
        self._frame = np.eye(3)
        if self.laue in ("-3", "-3m"):  # On rhombohedral axes the threefold axis is not z.
            main = unit(rotations[np.isclose(rotations[:, 0], 0.5)][0, 1:])
            main *= np.sign(main[2])
            first = unit(np.array([1.0, 0, 0]) - main[0] * main)
            self._frame = np.stack([first, np.cross(main, first), main])
        turns = self._frame @ matrices_from_quaternions(rotations) @ self._frame.T
        self._operations = np.concatenate([turns, -turns])
        # The sector starts at a vertical mirror, if there is one. Each horizontal twofold axis is normal to one.
        axes = rotations[np.abs(rotations[:, 0]) < 1e-6, 1:] @ self._frame.T
        axes = axes[np.abs(axes[:, 2]) < 1e-6]
        self._start = (
            float(((np.arctan2(axes[:, 1], axes[:, 0]) + np.pi / 2 + 1e-9) % np.pi).min()) - 1e-9 if len(axes) else 0.0
        )
        self._wedge = 2 * np.pi / len(rotations)

    def reduce(self, directions: Array) -> Array:
        """The equivalents, inside the sector, of unit crystal directions (n, 3)."""
        size = np.abs(directions)
        if self.laue == "m-3m":
            return np.sort(size, axis=1)[:, [1, 0, 2]]
        if self.laue == "m-3":
            return np.take_along_axis(size, (size.argmax(axis=1)[:, None] + [1, 2, 3]) % 3, axis=1)
        copies = np.einsum("mij,nj->nmi", self._operations @ self._frame, directions)
        turn = (np.arctan2(copies[..., 1], copies[..., 0]) - self._start + 1e-9) % (2 * np.pi)
        return copies[np.arange(len(copies)), np.argmin(turn + 10 * (copies[..., 2] < -1e-12), axis=1)]

    def colours(self, reduced: Array) -> Array:
        """RGB (n, 3) of directions inside the sector."""
        x, y, z = reduced.T
        if self.laue == "m-3m":
            weights = z - x, (x - y) * 2**0.5, y * 3**0.5
        elif self.laue == "m-3":
            weights = z - np.maximum(x, y), x, y
        else:
            tilt = np.arccos(np.clip(z, 0, 1)) / (np.pi / 2)
            turn = np.clip((np.arctan2(y, x) - self._start + 1e-6) % (2 * np.pi) / self._wedge, 0, 1)
            weights = 1 - tilt, tilt * (1 - turn), tilt * turn
        rgb = np.sqrt(np.maximum(np.stack(weights, axis=1), 0))
        return rgb / np.maximum(rgb.max(axis=1, keepdims=True), 1e-12)

    def to_crystal(self, reduced: Array) -> Array:
        return reduced @ self._frame

    def corners(self) -> list[tuple[Array, str]]:
        """The sector's corners, each with its [uvw] or [uvtw] if that has small indices."""
        if self.laue in ("m-3m", "m-3"):
            points = [(0, 0, 1), (1, 0, 1), (1, 1, 1), *([(0, 1, 1)] if self.laue == "m-3" else [])]
        else:
            angles = [self._start, self._start + self._wedge][: 1 if self.laue == "-1" else 2]
            points = [(0, 0, 1), *((np.cos(angle), np.sin(angle), 0) for angle in angles)]
        return [(corner, self._label(corner)) for corner in unit(np.array(points, dtype=float))]

    def _label(self, corner: Array) -> str:
        basis = self.phase.basis
        candidates = np.array(sorted(itertools.product(range(-2, 3), repeat=3), key=lambda uvw: sum(map(abs, uvw))))
        matches = np.flatnonzero(unit(candidates @ basis.T) @ self.to_crystal(corner) > 1 - 1e-6)
        if not len(matches):
            return "c*" if corner[2] > 0.99 else ""
        u, v, w = indices = candidates[matches[0]]
        if np.isclose(unit(basis.T)[0] @ unit(basis.T)[1], -0.5) and self.laue[:2] in ("6/", "-3"):
            indices = np.array([2 * u - v, 2 * v - u, -u - v, 3 * w])
        return "[" + " ".join(str(index).replace("-", "−") for index in indices // np.gcd.reduce(indices)) + "]"


@functools.lru_cache(64)
def sector_of(phase: Phase) -> Sector:
    return Sector(phase)


def ipf_colours(orientations: Array, phase: Array, phases: Sequence[Phase], axis: int = 2) -> Array:
    """RGB (n, 3) for the crystal direction along a sample axis. Points of phase −1 are black."""
    rgb = np.zeros((len(phase), 3), np.float32)
    for number, sector in enumerate(map(sector_of, phases)):
        points = np.flatnonzero(phase == number)
        for span in spans(len(points), 1 << 15):
            directions = matrices_from_quaternions(orientations[points[span]])[:, :, axis]
            rgb[points[span]] = sector.colours(sector.reduce(directions))
    return rgb
