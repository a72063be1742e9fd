"""An open ring dictionary, and several of them joined to be searched together."""

import functools
from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.compiled import for_spans, kernel
from indexsvc.crystal.kernels import product, row_of, smallest_equivalent
from indexsvc.crystal.rotations import quaternions_from_vectors
from indexsvc.dictionary.rings.spectra import Spectra, from_pairs
from indexsvc.dictionary.store import Dictionary
from indexsvc.forward.cap import Cap

_EXPANDED_AT_ONCE = 1024  # entries


@dataclass(frozen=True, eq=False)
class RingDictionary(Dictionary):
    """A `Dictionary` that serves any detector. Its patterns are one row of values, along the directions of its cap.

    It stores one pattern for each crystal direction that the cap's axis may point along. An entry is one of those,
    rotated about the axis by one of `angles` equal steps. Its ID is the direction's number times `angles`, plus the
    step's. `orientations` take the cap's frame to the crystal's.
    """

    @property
    def angles(self) -> int:
        """How many entries each crystal direction has."""
        return int(self.manifest["angles"])

    @functools.cached_property
    def spectra(self) -> Spectra:
        """The layout of the array "spectra"."""
        return Spectra(Cap(**self.manifest["cap"]))

    @functools.cached_property
    def coarse_spectra(self) -> Spectra:
        """The layout of the array "coarse_spectra"."""
        return Spectra(halved_cap(self.spectra.cap))

    @functools.cached_property
    def orientations(self) -> Array:
        """float64 (entries, 4): the unit quaternions (w, x, y, z) that take the cap's frame to the crystal frame."""
        turns = about_axis(self.angles)
        ends = np.cumsum(self.description.phase_entries)[:-1] // self.angles
        table = np.empty((self.description.entries, 4))
        parts = np.split(self.arrays["axes"], ends), np.split(table, ends * self.angles), self.description.phases
        for axes, own, phase in zip(*parts, strict=True):
            fill = functools.partial(_fill_span, axes, turns, np.array(phase.symmetry), own.reshape(len(axes), -1, 4))
            for_spans(fill, len(axes), _EXPANDED_AT_ONCE)
        table.flags.writeable = False
        return table

    def angle_rad(self, ids: Array) -> Array:
        """The rotation (n,) of each entry about the cap's axis. It starts half a step from 0."""
        return _angle_rad(ids, self.angles)

    def raw_weights(self, ids: slice | Array) -> Array:
        """See `Dictionary.raw_weights`."""
        return self.arrays["raw_weights"][self._rows(ids) // self.angles]

    def _unpack(self, rows: Array, factors: Array, out: Array) -> None:
        for span in spans(len(rows), _EXPANDED_AT_ONCE):
            stored = from_pairs(self.arrays["spectra"][rows[span] // self.angles])
            values = self.spectra.values(self.spectra.rotated(stored, self.angle_rad(rows[span])))
            out[span, : values.shape[1]] = values * factors[span, None]


def _angle_rad(ids: Array, angles: int) -> Array:
    return (ids % angles + 0.5) * (2 * np.pi / angles)


def about_axis(angles: int) -> Array:
    """The rotations about the cap's axis that each crystal direction has, as quaternions (angles, 4)."""
    return quaternions_from_vectors(np.outer(_angle_rad(np.arange(angles), angles), [0, 0, 1]))


def _fill_span(axes: Array, turns: Array, symmetry: Array, table: Array, span: slice) -> None:
    _fill_orientations(axes[span], turns, symmetry, table[span].reshape(-1, 4))


@kernel
def _fill_orientations(axes: Array, turns: Array, symmetry: Array, table: Array) -> None:
    for entry in range(len(table)):
        direction, angle = divmod(entry, len(turns))
        orientation = product(row_of(axes, direction), row_of(turns, angle))
        table[entry, 0], table[entry, 1], table[entry, 2], table[entry, 3] = smallest_equivalent(orientation, symmetry)


def halved_cap(cap: Cap) -> Cap:
    """The cap of the coarse level, from which the fast search starts."""
    return Cap(cap.bandwidth // 2, cap.rings // 2)
