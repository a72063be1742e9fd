"""A ring dictionary's leading principal components, in which the ivf mode holds its entries.

The entries are closed under rotation about the cap's axis, so each component has one Fourier order. It comes with a
partner, which is the same with sines for cosines, and a rotation only mixes the two.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled.vectors import LANES
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.dictionary.rings.spectra import from_pairs

#: The length of the reduced vectors, as for a fixed dictionary.
REDUCED_LENGTH = 512


class Components:
    """Reduces spectra, and a dictionary's own entries, to `REDUCED_LENGTH` values. The weakest come last."""

    def __init__(self, dictionary: RingDictionary) -> None:
        layout = dictionary.spectra
        rings = layout.cap.rings
        by_order = dictionary.arrays["moments"].transpose(0, 3, 1, 2).reshape(-1, rings, rings)
        variances, shapes = np.linalg.eigh(by_order.astype(float))
        strongest = np.argsort(-variances, axis=None, kind="stable")[: REDUCED_LENGTH // 2]
        self._orders, numbers = np.divmod(strongest, rings)

        # For each component's pair: its weight on every coefficient of a spectrum.
        basis = np.zeros((len(layout.ring_of_block), 2, LANES, len(strongest), 2), np.float32)
        for component, (order, number) in enumerate(zip(self._orders, numbers, strict=True)):
            blocks = np.flatnonzero(layout.band_of_block == order // LANES)
            for part in (0, 1):
                basis[blocks, part, order % LANES, component, part] = shapes[
                    order, layout.ring_of_block[blocks], number
                ]
        self._basis = basis.reshape(layout.length, -1)
        self._dictionary = dictionary
        self._stored = self.of_spectra(from_pairs(dictionary.arrays["spectra"])).view(np.complex64)
        angles_rad = dictionary.angle_rad(np.arange(dictionary.angles))
        self._rotations = np.exp(-1j * np.outer(angles_rad, self._orders)).astype(np.complex64)

    def of_spectra(self, spectra: Array) -> Array:
        """float32 (n, components), for spectra (n, length)."""
        return spectra @ self._basis

    def of_entries(self, ids: Array) -> Array:
        """float32 (n, components), for the compensated entries that have these IDs (n,)."""
        directions, angles = np.divmod(ids, self._dictionary.angles)
        return (self._stored[directions] * self._rotations[angles]).view(np.float32)
