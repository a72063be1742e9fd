"""A master pattern as a sum of Kikuchi bands, which can then be widened as a lower voltage widens them.

A band's width goes with the electrons' wavelength, and its plane stays where it is. So the profile across each family
of bands is fitted by least squares, and stretched. What the bands do not explain, at the zone axes, is left as it is.
"""

import functools
import itertools
import math
import weakref
from typing import Any

import numpy as np
import xxhash

from indexsvc.arrays import Array, unit
from indexsvc.compiled import for_spans, kernel
from indexsvc.compiled.memo import remembered
from indexsvc.crystal import Phase
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.projection import sample_hemispheres

#: Planes are tried up to this Miller index, the widest spacings first, until there are this many.
_LARGEST_INDEX = 6
_TRIED_PLANES = 700
#: So many planes are fitted: those of the families with the clearest bands.
_FITTED_PLANES = 130
#: A profile reaches this far from its plane at 20 kV, as the sine of the angle, and has this many knots on the way.
_REACH = 0.1
_KNOTS = 40
#: A band is tried at this many places along it.
_PLACES_ALONG = 72
#: The profiles are fitted to this many directions for each family, within limits, in this many iterations.
_DIRECTIONS_A_FAMILY = 1500
_MOST_DIRECTIONS = 40_000
_ITERATIONS = 25
#: This is part of the cache's key. Raise it with any change that could give other profiles.
_METHOD_VERSION = 1
_USUAL_KV = 20.0
_REST_ENERGY_KEV = 511.0


def wavelength_ratio(kv: float, other_kv: float) -> float:
    """The wavelength of electrons at `kv` over that at `other_kv`."""
    return math.sqrt(other_kv * (other_kv + 2 * _REST_ENERGY_KEV) / (kv * (kv + 2 * _REST_ENERGY_KEV)))


def voltage_for_widths(kv: float, factor: float) -> float:
    """The voltage, in kV, whose bands are `factor` times as wide as those at `kv`."""
    return math.sqrt(_REST_ENERGY_KEV**2 + kv * (kv + 2 * _REST_ENERGY_KEV) / factor**2) - _REST_ENERGY_KEV


class Bands:
    """The bands of a master pattern whose phase has a known lattice. Their profiles are kept in the cache."""

    def __init__(self, master: MasterPattern) -> None:
        self._step = _REACH * wavelength_ratio(master.voltage_kv or _USUAL_KV, _USUAL_KV) / _KNOTS
        phase = master.phase
        digest = xxhash.xxh3_128(repr((_METHOD_VERSION, phase.lattice, phase.space_group, self._step)).encode())
        digest.update(np.ascontiguousarray(master.hemispheres).data)
        normals, family, profiles = remembered("bands", digest.hexdigest(), functools.partial(self._find, master))
        self._normals = np.array(normals, np.float32)
        self._family = np.array(family, np.int64)
        self._profiles = np.array(profiles, np.float32)

    def _find(self, master: MasterPattern) -> list[Any]:
        """The normals of the planes with the clearest bands, each one's family, and each family's profile."""
        families = _families(master.phase)
        families.sort(key=lambda normals: -self._clearness(master, normals[0]))
        families = families[: np.searchsorted(np.cumsum([len(normals) for normals in families]), _FITTED_PLANES) + 1]
        normals = np.concatenate(families).astype(np.float32)
        family = np.repeat(np.arange(len(families)), [len(own) for own in families])
        return [normals.tolist(), family.tolist(), self._fit(master, normals, family).tolist()]

    @classmethod
    def of(cls, master: MasterPattern) -> "Bands":
        """The bands of a master pattern. They are fitted once, and kept for as long as it is."""
        if master not in _FITTED:
            _FITTED[master] = cls(master)
        return _FITTED[master]

    def _clearness(self, master: MasterPattern, normal: Array) -> float:
        """How much of a plane's profile, averaged along its band, is edges and lines."""
        first, second = np.linalg.svd(normal[None])[2][1:]
        angles = np.arange(_PLACES_ALONG) * (2 * np.pi * 0.618034)
        along = np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)
        directions = unit(along + (self._step * np.arange(_KNOTS))[:, None, None] * normal)
        return float(np.square(np.diff(sample_hemispheres(master.hemispheres, directions).mean(axis=1))).sum())

    def _fit(self, master: MasterPattern, normals: Array, family: Array) -> Array:
        """The profiles (families, knots + 2), which fall to 0 at their reach."""
        from scipy.sparse import csr_array  # slow to import
        from scipy.sparse.linalg import LinearOperator, lsqr

        families = family[-1] + 1
        count = min(_DIRECTIONS_A_FAMILY * families, _MOST_DIRECTIONS)
        directions = unit(np.random.default_rng(0).normal(size=(count, 3))).astype(np.float32)
        places = np.abs(directions @ normals.T) / np.float32(self._step)
        rows, planes = np.nonzero(places < _KNOTS)
        knots, parts = np.divmod(places[rows, planes], 1)
        columns = family[planes] * (_KNOTS + 2) + knots.astype(int)
        design = csr_array(
            (np.concatenate([1 - parts, parts]), (np.tile(rows, 2), np.concatenate([columns, columns + 1]))),
            shape=(count, families * (_KNOTS + 2)),
        )
        values = sample_hemispheres(master.hemispheres, directions)
        # The level between the bands is one more unknown. Taking out each column's mean removes it.
        means = design.mean(axis=0)
        centred = LinearOperator(design.shape, lambda x: design @ x - means @ x, lambda y: y @ design - means * y.sum())
        profiles = lsqr(centred, values - values.mean(), iter_lim=_ITERATIONS)[0].reshape(families, -1)
        taper = np.clip((_KNOTS - np.arange(_KNOTS + 2)) / (_KNOTS / 4), 0, 1)
        return (profiles * taper).astype(np.float32)

    def change(self, factor: float, side: int) -> Array:
        """What making the bands `factor` times as wide adds to hemispheres (2, side, side)."""
        knots = np.arange(_KNOTS + 2)
        fine = np.arange(4 * math.ceil(_KNOTS * max(factor, 1)) + 2) / 4
        changes = np.array(
            [np.interp(fine / factor, knots, own) - np.interp(fine, knots, own) for own in self._profiles], np.float32
        )
        columns = np.ascontiguousarray(sphere_directions(side)[0].reshape(-1, 3).T, np.float32)
        normals = self._normals * np.float32(4 / self._step)
        total = np.zeros(columns.shape[1], np.float32)

        def add(span: slice) -> None:
            _add_bands(
                columns[0, span], columns[1, span], columns[2, span], normals, self._family, changes, total[span]
            )

        for_spans(add, len(total), 4096)
        north = total.reshape(side, side)
        return np.stack([north, north[::-1, ::-1]])  # A band is the same in opposite directions.


_FITTED: weakref.WeakKeyDictionary[MasterPattern, Bands] = weakref.WeakKeyDictionary()


def _families(phase: Phase) -> list[Array]:
    """The unit normals (planes, 3) of each family of lattice planes, with one of each opposite pair."""
    reach = range(-_LARGEST_INDEX, _LARGEST_INDEX + 1)
    indices = np.array([hkl for hkl in itertools.product(reach, repeat=3) if hkl > (0, 0, 0) and math.gcd(*hkl) == 1])
    vectors = indices @ np.linalg.inv(phase.basis)
    left = unit(vectors[np.argsort(np.linalg.norm(vectors, axis=1), kind="stable")[:_TRIED_PLANES]])
    families = []
    while len(left):
        equivalents = phase.point_operations @ left[0]
        is_repeat = np.tril(np.abs(equivalents @ equivalents.T) > 1 - 1e-8, -1).any(axis=1)
        families.append(equivalents[~is_repeat])
        left = left[np.abs(left @ equivalents.T).max(axis=1) < 1 - 1e-6]
    return families


@kernel
def _add_bands(xs: Array, ys: Array, zs: Array, normals: Array, family: Array, profiles: Array, total: Array) -> None:
    """Add each plane's profile at the directions. The normals are scaled so that a dot product counts knots."""
    last = np.float32(profiles.shape[1] - 1)
    for plane in range(len(normals)):
        a, b, c = normals[plane]
        profile = profiles[family[plane]]
        for at in range(len(total)):
            place = abs(a * xs[at] + b * ys[at] + c * zs[at])
            if place < last:
                knot = np.uint32(place)
                total[at] += profile[knot] + (place - np.float32(knot)) * (profile[knot + 1] - profile[knot])
