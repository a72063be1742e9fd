"""Near-symmetries: the rotations that bring a master pattern nearly onto itself, or onto another phase's.

They are the peaks of the two patterns' correlation over the whole sphere. A coarse scan proposes them, ring by ring as
a ring dictionary is searched. Each is then refined as an orientation is, with the sphere as the detector.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import xxhash

from indexsvc.arrays import Array, spans
from indexsvc.compiled.memo import remembered
from indexsvc.crystal import misorientation_deg, to_fundamental_zone
from indexsvc.crystal.rotations import multiply
from indexsvc.dictionary.rings.sector import axis_orientations, sector_directions
from indexsvc.forward import MasterPattern, Projector
from indexsvc.forward.cube import Cube
from indexsvc.forward.gradients import blurred
from indexsvc_client.orientation.correlation import Pixels
from indexsvc_client.orientation.gauss_newton import SMOOTH, Leaders, Starts, refine_each

#: A rotation is a near-symmetry from this correlation. A twin of nickel has 0.3.
_LEAST_CORRELATION = 0.45
#: Two phases are alike from this one. Real patterns differ from any simulation by more.
ALIKE_CORRELATION = 0.85
#: The most variants of a phase that are kept: those of a triclinic crystal that is nearly cubic, in two hands.
_MOST_VARIANTS = 47
#: Rotations that are closer than this are the same.
_DISTINCT_DEG = 4.0

#: The σ of the two blurs whose difference is compared: in the scan, and afterwards.
_COARSE_BLURS_DEG = (1.8, 6.0)
_FINE_BLURS_DEG = (0.4, 3.0)
#: The scan's directions and angles are this far apart. It proposes this many rotations, from this correlation.
_SCAN_STEP_DEG = 3.0
_PROPOSED = 48
_LEAST_PROPOSED = 0.3
_RINGS = 30
_DIRECTIONS_AT_ONCE = 512
#: The directions at which the patterns are then compared, as rows and columns.
_SPHERE_SHAPE = (100, 120)
_QUERY_PEAK = 30_000
#: This is part of the cache's key. Raise it with any change that could give other variants.
_METHOD_VERSION = 1


class Variant(NamedTuple):
    """The orientation q of one phase looks like `rotation` · q of `phase`, with this correlation over the sphere."""

    phase: int
    rotation: list[float]
    correlation: float


@dataclass(frozen=True)
class Variants:
    """The variants of each of a dictionary's phases, closest first. It is false if there are none."""

    by_phase: list[list[Variant]]

    @classmethod
    def find(cls, masters: Sequence[MasterPattern]) -> Self:
        """Find those of some master patterns. It takes about 0.2 s for each, once: the answer is cached."""
        if not masters:
            return cls([])
        digest = xxhash.xxh3_128(repr((_METHOD_VERSION, [master.phase.space_group for master in masters])).encode())
        for master in masters:
            digest.update(master.phase.symmetry.round(6).tobytes())
            digest.update(master.hemispheres.data)
        found = remembered("variants", digest.hexdigest(), functools.partial(_find_all, masters))
        return cls([[Variant(*values) for values in own] for own in found])

    def __bool__(self) -> bool:
        return any(self.by_phase)

    def of(self, phases: Array, orientations: Array) -> tuple[Array, Array]:
        """The phases (n, variants) and quaternions (n, variants, 4) of the variants of n solutions. −1 is none."""
        shape = len(self.by_phase) + 1, max(map(len, self.by_phase))  # The last row is for the phase −1.
        numbers = np.full(shape, -1, np.int32)
        rotations = np.zeros((*shape, 4))
        for row, own in enumerate(self.by_phase):
            for column, variant in enumerate(own):
                numbers[row, column] = variant.phase
                rotations[row, column] = variant.rotation
        return numbers[phases], multiply(rotations[phases], orientations[:, None])

    def alike(self) -> Array:
        """Which two different phases have nearly the same patterns, as bool (phases, phases)."""
        is_alike = np.zeros((len(self.by_phase),) * 2, bool)
        for number, own in enumerate(self.by_phase):
            is_alike[number, [variant.phase for variant in own if variant.correlation >= ALIKE_CORRELATION]] = True
        np.fill_diagonal(is_alike, False)
        return is_alike | is_alike.T


def _find_all(masters: Sequence[MasterPattern]) -> list[list[Variant]]:
    spheres = [_Sphere(master) for master in masters]
    found: list[list[Variant]] = [[] for _ in masters]
    for number, target in enumerate(spheres):
        for own, source, proposals in zip(found, spheres, target.scan(spheres), strict=True):
            own += [Variant(number, rotation.tolist(), score) for rotation, score in target.confirm(source, proposals)]
    return [sorted(own, key=lambda variant: -variant.correlation)[:_MOST_VARIANTS] for own in found]


class _Sphere:
    """One master pattern's bands, ready to be compared with others."""

    def __init__(self, master: MasterPattern) -> None:
        self._symmetry = master.phase.symmetry
        self._fine = _bands(master, *_FINE_BLURS_DEG)
        polar = np.arccos(1 - 2 * (np.arange(_RINGS) + 0.5) / _RINGS)  # Every ring has the same area.
        self._on_rings = Projector(_bands(master, *_COARSE_BLURS_DEG), _directions(polar, round(360 / _SCAN_STEP_DEG)))
        self._upright = np.conj(self._spectra(np.array([[1.0, 0, 0, 0]]))[0])

    def _spectra(self, orientations: Array) -> Array:
        """The Fourier coefficients (n, rings, orders) of the coarse pattern, scaled to a length of 1."""
        values = self._on_rings(orientations)
        values -= values.mean(axis=1, keepdims=True)
        values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)
        return np.fft.rfft(values.reshape(len(values), _RINGS, -1))

    def scan(self, sources: Sequence["_Sphere"]) -> list[Array]:
        """For each source, rotations (proposed, 4) that may bring it onto this pattern."""
        axes = axis_orientations(sector_directions(self._symmetry, _SCAN_STEP_DEG))
        uprights = np.array([source._upright for source in sources])
        parts = [
            np.fft.irfft(np.einsum("drm,srm->sdm", self._spectra(axes[span]), uprights))
            for span in spans(len(axes), _DIRECTIONS_AT_ONCE)
        ]
        return [self._peaks(scores, axes) for scores in np.concatenate(parts, axis=1)]

    def _peaks(self, scores: Array, axes: Array) -> Array:
        """The rotations of the highest separate peaks among the scores (directions, angles)."""
        is_peak = (scores >= np.roll(scores, 1, axis=1)) & (scores >= np.roll(scores, -1, axis=1))
        direction, step = np.nonzero(is_peak & (scores >= _LEAST_PROPOSED))
        order = np.argsort(-scores[direction, step], kind="stable")
        half = np.pi * step[order] / scores.shape[1]
        left = multiply(axes[direction[order]], np.column_stack([np.cos(half), 0 * half, 0 * half, np.sin(half)]))
        peaks: list[Array] = []
        while len(left) and len(peaks) < _PROPOSED:
            peaks.append(left[0])
            left = left[misorientation_deg(left, left[0], self._symmetry) > 2 * _SCAN_STEP_DEG]
        return np.reshape(peaks, (-1, 4))

    def confirm(self, source: "_Sphere", proposals: Array) -> list[tuple[Array, float]]:
        """The near-symmetries that the proposals lead to, with their correlations. The identity is not among them."""
        if not len(proposals):
            return []
        starts = Starts.of(np.zeros(len(proposals), int), np.ones(len(proposals), bool), proposals)
        leaders = Leaders.of(1, SMOOTH)
        refine_each(
            self._cube, self._cube, _sphere_pixels(), source._query, np.zeros((1, 3), np.float32), leaders, starts
        )

        known = [np.array([1.0, 0, 0, 0])] if source is self else []
        found = []
        for place in np.argsort(-starts.scores, kind="stable"):
            if starts.scores[place] >= _LEAST_CORRELATION:
                # A near-symmetry is still one after any rotation of the source.
                for rotation in multiply(starts.orientations[place], source._symmetry):
                    if not known or misorientation_deg(np.array(known), rotation, self._symmetry).min() > _DISTINCT_DEG:
                        known.append(rotation)
                        found.append((to_fundamental_zone(rotation, self._symmetry), float(starts.scores[place])))
        return found

    @functools.cached_property
    def _cube(self) -> Cube:
        return Cube.of(self._fine)

    @functools.cached_property
    def _query(self) -> Array:
        values = Projector(self._fine, _sphere_points())(np.array([[1.0, 0, 0, 0]]))
        return np.rint(values * (_QUERY_PEAK / max(np.abs(values).max(), 1e-30))).astype(np.int16)


def _bands(master: MasterPattern, narrow_deg: float, wide_deg: float) -> MasterPattern:
    """The detail of a master pattern that lies between two blurs."""
    narrow = blurred(master, narrow_deg, small=True)
    return replace(narrow, hemispheres=narrow.hemispheres - blurred(narrow, wide_deg, small=True).hemispheres)


def _directions(polar: Array, count: int, twist: Array | float = 0) -> Array:
    """Unit vectors (rings, count, 3) on rings at these polar angles, each turned by a `twist` in steps."""
    azimuth = 2 * np.pi / count * (np.arange(count) + np.reshape(twist, (-1, 1)))
    radius = np.sin(polar)[:, None]
    return np.stack(np.broadcast_arrays(radius * np.cos(azimuth), radius * np.sin(azimuth), np.cos(polar)[:, None]), -1)


@functools.cache
def _sphere_points() -> Array:
    """Directions that are spread evenly, and share no symmetry with any crystal."""
    rings, count = _SPHERE_SHAPE
    golden = (5**0.5 - 1) / 2
    return _directions(np.arccos(1 - 2 * (np.arange(rings) + 0.5) / rings), count, golden * np.arange(rings))


@functools.cache
def _sphere_pixels() -> Pixels:
    return Pixels.of(np.ones(_SPHERE_SHAPE, bool), _sphere_points())
