"""Telling bands from noise that is smooth, with no knowledge of the phase or the geometry.

Bands are bright along straight lines, so the sums along lines (the Radon transform) are skewed. Those of noise are not,
however its pixels are correlated.
"""

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from indexsvc.arrays import Array, spans
from indexsvc_client.preprocess.binning import bin_patterns, scaled_shape
from indexsvc_client.preprocess.masks import bin_mask

#: The lines' angles. They leave out the rows and the columns, along which a camera's own noise may run.
_ANGLES_DEG = np.array([angle for angle in range(0, 180, 2) if 3 < angle % 90 < 87])
#: A line counts if it has this fraction of the longest one's pixels.
_SHORTEST = 0.4
#: Patterns are binned to this shorter side.
_SIDE = 64
#: The skewness of noise is measured on this many images with each pattern's own spectrum.
_SURROGATES = 16
_PATTERNS_AT_ONCE = 64


def line_deviations(filtered: Array, mask: Array) -> Array:
    """How far each pattern's bright lines stand above those of noise with its own spectrum, in standard deviations.

    Args:
        filtered: High-passed patterns (n, rows, columns).
        mask: bool (rows, columns), True for the pixels to use.

    Returns:
        (n,): about 0 ± 1 for noise, and 0 for a blank pattern.
    """
    if min(mask.shape) > _SIDE:
        shape = scaled_shape((mask.shape[0], mask.shape[1]), _SIDE)
        filtered, mask = bin_patterns(filtered, shape), bin_mask(mask, shape)
    radon = _radon(mask)

    def skewness(images: Array) -> Array:
        sums = radon @ np.ascontiguousarray(images.reshape(len(images), -1).T, np.float32)
        sums /= np.maximum(np.sqrt(np.mean(sums * sums, axis=0)), 1e-30)
        return np.mean(sums * sums * sums, axis=0)

    noise = fft.rfft2(np.random.default_rng(0).standard_normal((_SURROGATES, *mask.shape), np.float32))
    deviations = np.zeros(len(filtered))
    for span in spans(len(filtered), _PATTERNS_AT_ONCE):
        spectra = fft.rfft2(filtered[span])
        by_chance = [skewness(fft.irfft2(spectra * (own / np.abs(own)), mask.shape)) for own in noise]
        deviations[span] = skewness(filtered[span]) / np.maximum(np.sqrt(np.mean(np.square(by_chance), axis=0)), 1e-9)
    return deviations


def _radon(mask: Array) -> csr_array:
    """The matrix (lines, pixels) that sums an image along lines a pixel apart, each scaled to the same noise."""
    rows, cols = np.nonzero(mask)
    angles = np.radians(_ANGLES_DEG)[:, None]
    offsets = np.rint(cols * np.cos(angles) + rows * np.sin(angles)).astype(int) + mask.shape[1]
    line = (offsets + np.arange(len(angles))[:, None] * (offsets.max() + 1)).ravel()
    lengths = np.bincount(line)
    weights = (lengths[line] ** -0.5).astype(np.float32)
    matrix = csr_array((weights, (line, np.tile(np.flatnonzero(mask), len(angles)))), shape=(len(lengths), mask.size))
    return matrix[lengths >= _SHORTEST * lengths.max()]
